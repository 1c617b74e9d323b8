//! Whom a Fulcio certificate must name.

use std::fmt;

use davit_base::{Error, Result};
use regex::Regex;
use serde::Deserialize;
use sigstore_verify::crypto::{FulcioCiClaims, parse_certificate_info};
use sigstore_verify::types::DerCertificate;

use crate::encoding::malformed;
use crate::key::PublicKey;
use crate::signature::CertifiedIdentity;

/// One keyless signer. It needs an identity and an issuer, each either exact or a pattern.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct IdentityOptions {
    pub identity: Option<String>,
    /// Like cosign's, a pattern matches anywhere unless it is anchored.
    pub identity_regexp: Option<String>,
    pub issuer: Option<String>,
    pub issuer_regexp: Option<String>,
    /// `owner/name`.
    pub github_workflow_repository: Option<String>,
    /// The git ref that the workflow ran on, such as `refs/heads/main`.
    pub github_workflow_ref: Option<String>,
    /// The commit that the workflow ran on.
    pub github_workflow_sha: Option<String>,
    /// The event that started the workflow, such as `push`.
    pub github_workflow_trigger: Option<String>,
}

enum Matcher {
    Exact(String),
    Pattern(Regex),
}

impl Matcher {
    fn new(what: &str, exact: Option<&str>, pattern: Option<&str>) -> Result<Self> {
        match (exact.filter(|text| !text.is_empty()), pattern.filter(|text| !text.is_empty())) {
            (Some(exact), None) => Ok(Self::Exact(exact.to_owned())),
            (None, Some(pattern)) => Regex::new(pattern).map(Self::Pattern).map_err(|cause| {
                let cause = cause.to_string();
                let cause = cause.lines().last().unwrap_or_default().trim_start_matches("error: ");
                Error::usage(format!("the {what} pattern `{pattern}` is malformed: {cause}"))
            }),
            (Some(_), Some(_)) => {
                Err(Error::usage(format!("a keyless signer has both an {what} and a pattern for it")))
            }
            (None, None) => Err(Error::usage(format!("a keyless signer has no {what}")).hint(
                "give both, as with --certificate-identity and --certificate-oidc-issuer or their -regexp forms",
            )),
        }
    }

    fn check(&self, what: &str, actual: Option<&str>) -> Result<String> {
        let actual = actual.ok_or_else(|| Error::verification(format!("its certificate names no {what}")))?;
        let matches = match self {
            Self::Exact(expected) => expected == actual,
            Self::Pattern(pattern) => pattern.is_match(actual),
        };
        if !matches {
            return Err(Error::verification(format!("its {what} is {actual:.300}, not {self}")));
        }
        Ok(actual.to_owned())
    }
}

impl fmt::Display for Matcher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Exact(text) => f.write_str(text),
            Self::Pattern(pattern) => write!(f, "/{pattern}/"),
        }
    }
}

/// What a Fulcio certificate binds together.
pub struct CertifiedKey {
    pub key: PublicKey,
    pub identity: CertifiedIdentity,
}

pub struct Identity {
    subject: Matcher,
    issuer: Matcher,
    workflow: Vec<(WorkflowClaim, Matcher)>,
}

/// What a certificate says about the GitHub workflow that asked for it.
#[derive(Clone, Copy)]
enum WorkflowClaim {
    Repository,
    Ref,
    Commit,
    Trigger,
}

impl WorkflowClaim {
    fn name(self) -> &'static str {
        match self {
            Self::Repository => "GitHub repository",
            Self::Ref => "workflow ref",
            Self::Commit => "workflow commit",
            Self::Trigger => "workflow trigger",
        }
    }

    /// Fulcio has deprecated each GitHub claim in favour of one that every CI service has.
    fn stated_in(self, claims: &FulcioCiClaims) -> Option<&str> {
        let github = &claims.deprecated_github;
        match self {
            Self::Repository => {
                let general = || claims.source_repository_uri.as_deref()?.strip_prefix("https://github.com/");
                github.workflow_repository.as_deref().or_else(general)
            }
            Self::Ref => github.workflow_ref.as_deref().or(claims.source_repository_ref.as_deref()),
            Self::Commit => github.workflow_sha.as_deref().or(claims.source_repository_digest.as_deref()),
            Self::Trigger => github.workflow_trigger.as_deref().or(claims.build_trigger.as_deref()),
        }
    }
}

impl Identity {
    pub fn new(options: &IdentityOptions) -> Result<Self> {
        let mut workflow = Vec::new();
        for (claim, expected) in [
            (WorkflowClaim::Repository, &options.github_workflow_repository),
            (WorkflowClaim::Ref, &options.github_workflow_ref),
            (WorkflowClaim::Commit, &options.github_workflow_sha),
            (WorkflowClaim::Trigger, &options.github_workflow_trigger),
        ] {
            let Some(expected) = expected else { continue };
            // Most likely a variable that was not set, and that must not switch the check off.
            if expected.is_empty() {
                let message = format!("a keyless signer's {} is empty", claim.name());
                return Err(Error::usage(message).hint("give it a value, or leave it out"));
            }
            workflow.push((claim, Matcher::Exact(expected.clone())));
        }
        Ok(Self {
            subject: Matcher::new("identity", options.identity.as_deref(), options.identity_regexp.as_deref())?,
            issuer: Matcher::new("issuer", options.issuer.as_deref(), options.issuer_regexp.as_deref())?,
            workflow,
        })
    }

    /// Checks that a certificate, which is not verified yet, names this identity.
    pub fn check(&self, certificate: &[u8]) -> Result<CertifiedKey> {
        let info = parse_certificate_info(&DerCertificate::new(certificate.to_vec()));
        let info = info.map_err(|cause| malformed("its certificate", cause))?;
        let subject = self.subject.check("identity", info.identity.as_ref().map(|name| name.as_str()))?;
        // GitHub's certificates for releases name no issuer. As in sigstore-go, a pattern may match that emptiness.
        let may_be_absent = matches!(&self.issuer, Matcher::Pattern(pattern) if pattern.is_match(""));
        let issuer = self.issuer.check("issuer", info.issuer.as_deref().or(may_be_absent.then_some("")))?;
        for (claim, matcher) in &self.workflow {
            matcher.check(claim.name(), claim.stated_in(&info.ci_claims))?;
        }
        let key = PublicKey::from_der(info.public_key.as_bytes())?;
        Ok(CertifiedKey { key, identity: CertifiedIdentity { subject, issuer } })
    }
}

impl fmt::Display for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} from {}", self.subject, self.issuer)
    }
}

#[cfg(test)]
mod tests {
    use davit_testkit::pki::{self, Cert};

    use super::*;

    #[test]
    fn a_certificate_with_no_issuer_needs_a_pattern_that_matches_the_empty_text() {
        let leaf = Cert::root("CA").issue("Leaf", vec![pki::named("https://releases.example")]);
        for (pattern, passes) in [("^$", true), (".", false), ("^https://id$", false)] {
            let identity = Some("https://releases.example".to_owned());
            let options = IdentityOptions { identity, issuer_regexp: Some(pattern.to_owned()), ..Default::default() };
            assert_eq!(Identity::new(&options).unwrap().check(&leaf.der).is_ok(), passes, "{pattern}");
        }
    }
}
