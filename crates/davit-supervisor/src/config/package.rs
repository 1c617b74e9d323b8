//! `agent.package`: what an upgrade holds, and who must have signed it.

use std::path::Path;

use davit_base::{Result, units::Size};
use serde::Deserialize;

use super::source::SourceFile;
use super::values::{ConfigPath, Text, WebUrl, or_default, resolve_unless_url};

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Package {
    pub agent_binary: Text,
    archive: Text,
    /// For the download, and again for what it unpacks to.
    pub max_size: Size,
    pub refuse_downgrade: bool,
    #[serde(deserialize_with = "or_default")]
    verifier: Verifier,
}

impl Default for Package {
    fn default() -> Self {
        Self {
            agent_binary: Text("otelcol-contrib".into()),
            archive: Text("tar.gz".into()),
            // Ten times the largest collector.
            max_size: Size(4 << 30),
            refuse_downgrade: false,
            verifier: Verifier::default(),
        }
    }
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Verifier {
    #[serde(rename = "type")]
    kind: Option<Text>,
    cosign: Option<Cosign>,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Cosign {
    /// If empty, the repository is not checked.
    pub github_workflow_repository: Option<Text>,
    pub identities: Option<Vec<Identity>>,
    /// Files or URLs.
    pub keys: Option<Vec<Text>>,
    pub trusted_root: Option<ConfigPath>,
    pub rekor_url: Option<WebUrl<false>>,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Identity {
    pub issuer: Text,
    pub issuer_regex: Text,
    pub subject: Text,
    pub subject_regex: Text,
}

impl Package {
    pub fn cosign(&self) -> Option<&Cosign> {
        self.verifier.cosign.as_ref()
    }

    /// `old_spelling` is `agent.signature`.
    pub(super) fn validate(&mut self, old_spelling: Option<Cosign>, file: &SourceFile<'_>) -> Result<()> {
        let Verifier { kind, cosign } = &mut self.verifier;
        let key = if old_spelling.is_some() { "agent.signature" } else { "agent.package.verifier.cosign" };
        if old_spelling.is_some() && cosign.is_some() {
            return Err(file.error(key, "agent.package.verifier.cosign is set too"));
        }
        *cosign = cosign.take().or(old_spelling);

        if let Some(kind) = kind.as_deref().filter(|kind| *kind != "cosign") {
            let cause = format!("it is `{kind}`, and davit installs nothing unsigned");
            let error = file.error("agent.package.verifier.type", cause);
            return Err(error.hint("set it to `cosign`, with `keys` or `identities`"));
        }
        if !matches!(&*self.archive, "tar.gz" | "") {
            return Err(file.error("agent.package.archive", "it must be `tar.gz`"));
        }
        if self.agent_binary.split('/').any(|part| matches!(part, "" | "..")) {
            return Err(file.error("agent.package.agent_binary", "it must be a name or a relative path in the package"));
        }
        cosign.as_ref().map_or(Ok(()), |cosign| cosign.check(key, file))
    }

    pub(super) fn resolve_paths(&mut self, base: &Path) {
        let Some(cosign) = &mut self.verifier.cosign else { return };
        for key in cosign.keys.iter_mut().flatten() {
            resolve_unless_url(key, base);
        }
        if let Some(trusted_root) = &mut cosign.trusted_root {
            trusted_root.0 = base.join(&trusted_root.0);
        }
    }
}

impl Cosign {
    fn check(&self, key: &str, file: &SourceFile<'_>) -> Result<()> {
        let keys = self.keys.as_ref().map(Vec::len);
        let identities = self.identities.as_ref().map(Vec::len);
        match (keys.unwrap_or(0), identities.unwrap_or(0)) {
            (1.., 1..) => {
                return Err(file.error(key, "`keys` and `identities` are both set").hint("keep one of them"));
            }
            (0, 0) if keys.or(identities).is_some() => {
                return Err(file
                    .error(key, "no signer is trusted")
                    .hint("list a key or an identity, or leave both out to trust the collector's releases"));
            }
            _ => {}
        }
        for (index, identity) in self.identities.iter().flatten().enumerate() {
            let Identity { issuer, issuer_regex, subject, subject_regex } = identity;
            for (name, exact, pattern) in [("issuer", issuer, issuer_regex), ("subject", subject, subject_regex)] {
                if exact.is_empty() == pattern.is_empty() {
                    let cause = format!("it needs one of `{name}` and `{name}_regex`");
                    return Err(file.error(&format!("{key}.identities.{index}"), cause));
                }
            }
        }
        Ok(())
    }
}
