//! Turns the findings of a check into a report, and decides whether a refusal is the content's fault.
//!
//! Callers blocklist content whose signature is bad, and try again after any other failure. So a refusal has the kind
//! `Verification` only if nothing kept a signature from being examined. The exception is a server that answers, but
//! with nothing usable: see [`is_inconclusive`].

use std::fmt::Display;

use davit_base::{Error, ErrorKind};

use crate::check::{Check, Findings, RuleSigner, Unmet};
use crate::key::NO_KEYS_PUBLISHED;
use crate::report::{Rejected, Report, Signer};
use crate::x509::revocation::UnknownStatus;

/// The signers, if every requirement is met. `content` names what was checked in an error.
pub fn conclude(check: &Check<'_>, findings: Findings, content: impl Display) -> Report<Vec<Signer>> {
    let unmet = check.first_unmet(&findings);
    let found_any = !findings.results.is_empty();
    // A refusal explains the first requirement that is not met, and leaves the others out.
    let is_relevant = |requirement: usize| unmet.as_ref().is_none_or(|unmet| unmet.requirement == requirement);

    let mut signers = Vec::new();
    let mut rejected = Vec::new();
    let mut refusals = Vec::new();
    for result in findings.results {
        let counts = result.accepted.iter().any(|acceptance| is_relevant(check.signers[acceptance.signer].requirement));
        // One report for each signature: the first that holds its statement, or else the first.
        if let Some(acceptance) = result.accepted.into_iter().min_by_key(|one| one.report.statement.is_none()) {
            signers.push(acceptance.report);
        }
        if counts {
            continue;
        }

        let relevant = result.refusals.into_iter().filter(|refusal| refusal.requirement.is_none_or(is_relevant));
        let errors: Vec<Error> = relevant.map(|refusal| refusal.error).collect();
        let id = result.id;
        rejected.push(Rejected { format: id.format, subject: id.subject, signature: id.digest, why: join(&errors) });
        refusals.extend(errors);
    }

    let verdict = match &unmet {
        None => Ok(signers),
        Some(unmet) => Err(explain(check, unmet, found_any, &findings.gaps, &refusals).context(content)),
    };
    Report { verdict, rejected }
}

fn join(errors: &[Error]) -> String {
    if errors.is_empty() {
        return "it meets another rule only".to_owned();
    }
    let mut reasons: Vec<String> = errors.iter().map(Error::to_string).collect();
    reasons.dedup();
    reasons.join("; ")
}

fn explain(check: &Check<'_>, unmet: &Unmet, found_any: bool, gaps: &[Error], refusals: &[Error]) -> Error {
    let missing: Vec<&RuleSigner> = (check.signers.iter().enumerate())
        .filter(|(index, signer)| signer.requirement == unmet.requirement && !unmet.signed.contains(index))
        .map(|(_, signer)| signer)
        .collect();
    if let Some(error) = missing.iter().find_map(|signer| signer.keys.as_ref().err()) {
        return as_local(error.clone());
    }

    let rule = &check.requirements[unmet.requirement];
    let wanted = match rule.predicate_type() {
        Some(predicate_type) => format!("attestation of the type {predicate_type}"),
        None => "signature".to_owned(),
    };
    let names: Vec<&str> = missing.iter().map(|signer| signer.trusted.name.as_str()).collect();
    let mut message = if !found_any {
        format!("no {wanted} was found")
    } else if rule.needed == 1 {
        format!("no valid {wanted} by {} was found, and {} requires one", names.join(" or "), rule.origin)
    } else {
        format!(
            "it has {} of the {} distinct signers that {} requires; missing: {}",
            unmet.signed.len(),
            rule.needed,
            rule.origin,
            names.join(", ")
        )
    };
    for gap in gaps {
        message = format!("{message}; {gap}");
    }

    let causes: Vec<&Error> = gaps.iter().chain(refusals).collect();
    let error = classify(message, &causes, found_any);
    if rule.attestation.is_some() && error.kind() == ErrorKind::Verification {
        return error
            .hint("`davit tree` lists the attestations that it has; the publisher adds one with `davit attest`");
    }
    error
}

/// Gives a refusal the kind, the hint and the reason of its most telling cause.
fn classify(message: String, causes: &[&Error], found_any: bool) -> Error {
    let obstacle = find_obstacle(causes, found_any);
    let error = match obstacle {
        Some(cause) if cause.is_local() => as_local(
            Error::new(cause.kind(), format!("cannot check the signatures: {cause}")).with_source(cause.clone()),
        ),
        Some(cause) => Error::new(cause.kind(), message).with_source(cause.clone()),
        None => match causes.iter().find(|cause| is_inconclusive(cause)) {
            Some(&cause) => Error::verification(message).with_source(cause.clone()),
            None => Error::verification(message),
        },
    };

    let telling = obstacle.or_else(|| causes.iter().copied().find(|cause| cause.hint_text().is_some()));
    let default_hint = if obstacle.is_some_and(Error::is_local) {
        "this host failed while it read the signatures, which may be good; mend that and try again"
    } else if found_any {
        "check that this is the publisher's key or identity, and that the publisher signed this content"
    } else {
        "ask the publisher to sign it; a copy keeps its signatures if `davit copy` makes it"
    };
    let hint = telling.and_then(Error::hint_text).unwrap_or(default_hint);
    let reason = telling.filter(|cause| cause.kind() == error.kind()).map_or(error.reason(), Error::reason);
    error.hint(hint).or_reason(reason)
}

/// Whether a refusal came from a key URL that served no key, or from an OCSP or CRL server that gave no sound answer. A
/// proxy's error page does that too, so the same content may pass later.
pub fn is_inconclusive(refusal: &Error) -> bool {
    refusal.reason() == NO_KEYS_PUBLISHED || refusal.find::<UnknownStatus>().is_some()
}

/// Gives a failure of this host the kind `Storage`, whichever step it surfaced in.
pub fn as_local(error: Error) -> Error {
    if error.is_local() && error.kind() != ErrorKind::DiskFull { error.with_kind(ErrorKind::Storage) } else { error }
}

/// A failure that may have hidden a good signature, and that a later attempt may not meet.
fn find_obstacle<'a>(causes: &[&'a Error], found_any: bool) -> Option<&'a Error> {
    let is_remote = |cause: &Error| match cause.kind() {
        ErrorKind::Network | ErrorKind::Cancelled => true,
        // Some registries answer "denied" for a tag that does not exist, so a denial explains only an empty search.
        ErrorKind::Denied => !found_any,
        _ => false,
    };
    let local = causes.iter().find(|cause| cause.is_local());
    local.or_else(|| causes.iter().find(|cause| is_remote(cause))).copied()
}
