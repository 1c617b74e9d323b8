//! A trust policy: rules by repository pattern, of which the first that matches applies.

mod notation;
mod toml;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use davit_base::{Error, Pattern, Result, text};
use serde::Deserialize;

use crate::keyless::Sigstore;
use crate::rule::Rule;

pub struct Policy {
    path: PathBuf,
    rules: Vec<ScopedRule>,
    unmatched: Unmatched,
}

struct ScopedRule {
    repositories: Vec<Pattern>,
    /// An error refuses the names in this scope, and no others.
    rule: Result<Rule>,
}

/// What becomes of a name that no rule matches.
#[derive(Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Unmatched {
    #[default]
    Refuse,
    /// As if there were no policy.
    Ignore,
}

impl Policy {
    /// Reads davit's TOML or notation's JSON. `sigstore` gives the instance for the policy's own trusted root.
    pub fn read(path: &Path, sigstore: impl FnOnce(Option<&Path>) -> Result<Arc<Sigstore>>) -> Result<Self> {
        let content = text::read(path)?;
        let is_json = content.trim_start().starts_with('{') || path.extension().is_some_and(|ending| ending == "json");
        if is_json { notation::parse(&content, path) } else { toml::parse(&content, path, sigstore) }
    }

    /// The rule for `name`: `None` if the policy has nothing to say, and an error if it refuses.
    pub fn rule_for(&self, name: &str) -> Result<Option<&Rule>> {
        let matching = self.rules.iter().find(|scoped| scoped.repositories.iter().any(|pattern| pattern.matches(name)));
        if matching.is_none() && self.unmatched == Unmatched::Refuse {
            return Err(Error::verification(format!("the policy {} has no rule for {name}", self.path.display()))
                .hint("add a rule for it to the policy; no flag overrides a policy"));
        }
        matching.map(|scoped| scoped.rule.as_ref().map_err(Error::clone)).transpose()
    }

    pub fn all_rules(&self) -> Vec<&Rule> {
        self.rules.iter().filter_map(|scoped| scoped.rule.as_ref().ok()).collect()
    }
}

#[cfg(test)]
mod tests {
    use davit_testkit::pki::Cert;
    use serde_json::json;

    use crate::testing::{Fixture, assert_fails};

    #[test]
    fn a_rule_that_is_unclear_is_an_error() {
        let fixture = Fixture::new();
        fixture.key("a");
        for (rule, message) in [
            ("", "name at least one"),
            ("allow_unsigned = true\nmax_age = '1d'", "cannot stand beside"),
            ("require = 2\nsigners = [{ key = 'a.pub' }]", "from 1 to 1"),
            ("require = 0\nsigners = [{ key = 'a.pub' }]", "from 1 to 1"),
            ("signers = [{ key = 'a.pub', identity = 'me' }]", "exactly one of"),
            ("signers = [{ key = 'a.pub', subject = 'O=Acme' }]", "go with ca"),
            ("signers = [{ identity = 'me' }]", "has no issuer"),
            ("allow_unsigned = true\nrequire_lock = true", "cannot stand beside"),
            ("allow_unsigned = true\nattestations = [{ type = 'vuln' }]", "cannot stand beside"),
            ("attestation_suffices = true\nsigners = [{ key = 'a.pub' }]", "needs at least one"),
            ("attestation_suffices = true\nattestations = [{ type = 'vuln' }]", "name at least one"),
            ("attestations = [{ type = 'vuln', signers = [{ key = 'a.pub' }] }]", "name at least one"),
            ("signers = [{ key = 'a.pub' }]\nattestations = [{ type = 'vuln', builder = '' }]", "empty side"),
            ("signers = [{ identity = 'me', issuer = 'x', github_workflow_ref = '' }]", "is empty"),
            ("signers = [{ identity_regexp = '(', issuer = 'x' }]", "is malformed"),
        ] {
            assert_fails(fixture.trust(fixture.policy(rule)), message);
        }
    }

    #[tokio::test]
    async fn the_first_matching_rule_applies_and_no_match_refuses() {
        let fixture = Fixture::new();
        fixture.key("a");
        let open = "[[rule]]\nrepositories = ['r.example/*']\nallow_unsigned = true\n";
        let closed = "[[rule]]\nrepositories = ['*']\nsigners = [{ key = 'a.pub' }]\n";
        let admit = |policy: String| {
            fixture.write("policy.toml", policy);
            fixture.admit(fixture.options("trust_policy = 'policy.toml'\nallow_unsigned = true"))
        };
        admit(format!("{open}{closed}")).await.unwrap();
        assert_fails(admit(format!("{closed}{open}")).await, "no signature was found");
        assert_fails(admit(String::new()).await, "has no rule for r.example/app");
        admit("unmatched = 'ignore'".to_owned()).await.unwrap();
    }

    #[tokio::test]
    async fn in_notations_policy_an_exact_scope_wins_over_the_global_one() {
        let fixture = Fixture::new();
        fixture.write("truststore/x509/ca/acme/root.crt", Cert::root("Root").pem());
        let admit = |skipped: &str| {
            let policies = json!([
                {"name": "all", "registryScopes": ["*"], "signatureVerification": {"level": "strict"},
                 "trustStores": ["ca:acme"], "trustedIdentities": ["*"]},
                {"name": "one", "registryScopes": [skipped], "signatureVerification": {"level": "skip"}},
            ]);
            fixture.write("policy.json", json!({"version": "1.0", "trustPolicies": policies}).to_string());
            fixture.admit(fixture.options("trust_policy = 'policy.json'"))
        };
        admit("r.example/app").await.unwrap();
        assert_fails(admit("r.example/other").await, "no signature was found");
        assert_fails(admit("*").await, "cannot apply to every repository");
    }

    #[tokio::test]
    async fn an_identity_that_needs_a_plugin_refuses_its_own_scope_only() {
        let fixture = Fixture::new();
        let admit = |skipped: &str, aws: &str| {
            let policies = json!([
                {"name": "aws", "registryScopes": [aws], "signatureVerification": {"level": "strict"},
                 "trustStores": ["signingAuthority:absent"], "trustedIdentities": ["arn:aws:signer:profile"]},
                {"name": "open", "registryScopes": [skipped], "signatureVerification": {"level": "skip"}},
            ]);
            fixture.write("policy.json", json!({"version": "1.0", "trustPolicies": policies}).to_string());
            fixture.admit(fixture.options("trust_policy = 'policy.json'"))
        };
        admit("r.example/app", "r.example/other").await.unwrap();
        assert_fails(admit("r.example/other", "r.example/app").await, "davit cannot check");
    }
}
