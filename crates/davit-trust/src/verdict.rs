//! Turns the findings of a check into a report, and decides whether a refusal is the content's fault.
//!
//! Callers blocklist content whose signature is bad, and try again after any other failure. So a refusal has the kind
//! `Verification` only if nothing kept a signature from being examined.

use std::fmt::Display;

use davit_base::{Error, ErrorKind};

use crate::check::{Check, Findings, RuleSigner, UnmetRule};
use crate::report::{Rejected, Report, Signer};

/// The signers, if every rule is met. `content` names what was checked in an error.
pub fn conclude(check: &Check<'_>, findings: Findings, content: impl Display) -> Report<Vec<Signer>> {
    let unmet = check.first_unmet(&findings);
    let found_any = !findings.results.is_empty();
    // A refusal explains the first rule that is not met, and leaves the other rules out.
    let is_relevant = |rule: usize| unmet.as_ref().is_none_or(|unmet| unmet.rule == rule);

    let mut signers = Vec::new();
    let mut rejected = Vec::new();
    let mut refusals = Vec::new();
    for result in findings.results {
        let counts = result.accepted.iter().any(|acceptance| is_relevant(check.signers[acceptance.signer].rule));
        if let Some(acceptance) = result.accepted.into_iter().next() {
            signers.push(acceptance.report);
        }
        if counts {
            continue;
        }

        let relevant = result.refusals.into_iter().filter(|refusal| refusal.rule.is_none_or(is_relevant));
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

fn explain(check: &Check<'_>, unmet: &UnmetRule, found_any: bool, gaps: &[Error], refusals: &[Error]) -> Error {
    let missing: Vec<&RuleSigner> = (check.signers.iter().enumerate())
        .filter(|(index, signer)| signer.rule == unmet.rule && !unmet.signed.contains(index))
        .map(|(_, signer)| signer)
        .collect();
    if let Some(error) = missing.iter().find_map(|signer| signer.keys.as_ref().err()) {
        return error.clone();
    }

    let rule = check.rules[unmet.rule];
    let names: Vec<&str> = missing.iter().map(|signer| signer.trusted.name.as_str()).collect();
    let mut message = if !found_any {
        "no signature was found".to_owned()
    } else if rule.needed == 1 {
        format!("no signature by {} counts, as {} requires", names.join(" or "), rule.origin)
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
    classify(message, &causes, found_any)
}

/// Gives a refusal the kind, the hint and the reason of its most telling cause.
fn classify(message: String, causes: &[&Error], found_any: bool) -> Error {
    let obstacle = find_obstacle(causes, found_any);
    let error = match obstacle {
        // Running out of descriptors or threads can surface under any kind.
        Some(cause) if cause.is_local() && cause.kind() == ErrorKind::Verification => {
            Error::storage(message).with_source(cause.clone())
        }
        Some(cause) => Error::new(cause.kind(), message).with_source(cause.clone()),
        None => Error::verification(message),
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
