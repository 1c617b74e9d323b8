//! `agent.package`: what an upgrade holds, and who must have signed it.

use std::time::Duration;

use davit_base::Result;
use davit_base::units::{HumanDuration, Size};
use davit_oci::{Location, Reference};
use serde::{Deserialize, Deserializer, de};

use super::source::SourceFile;
use super::values::{ConfigPath, Interval, Text, WebUrl, optional, or_default, resolve_unless_url};

/// Ten times the largest collector.
const DEFAULT_MAX_SIZE: Size = Size(4 << 30);
const DEFAULT_FOLLOW_INTERVAL: Duration = Duration::from_secs(300);

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Package {
    pub agent_binary: Text,
    archive: Text,
    /// For the download, and again for what it unpacks to.
    #[serde(deserialize_with = "max_size")]
    pub max_size: Size,
    #[serde(deserialize_with = "or_default")]
    pub refuse_downgrade: bool,
    #[serde(deserialize_with = "optional")]
    pub follow: Option<Follow>,
    #[serde(deserialize_with = "optional")]
    keep_previous: Option<bool>,
    #[serde(deserialize_with = "or_default")]
    verifier: Verifier,
}

impl Default for Package {
    fn default() -> Self {
        Self {
            agent_binary: Text("otelcol-contrib".into()),
            archive: Text("tar.gz".into()),
            max_size: DEFAULT_MAX_SIZE,
            follow: None,
            keep_previous: None,
            refuse_downgrade: false,
            verifier: Verifier::default(),
        }
    }
}

fn max_size<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Size, D::Error> {
    Ok(optional(deserializer)?.unwrap_or(DEFAULT_MAX_SIZE))
}

/// A tag whose signed releases the host installs.
#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Follow {
    #[serde(deserialize_with = "registry_tag")]
    pub reference: Reference,
    #[serde(default, deserialize_with = "optional")]
    interval: Option<Interval>,
    #[serde(default, deserialize_with = "optional")]
    spread: Option<HumanDuration>,
}

impl Follow {
    pub fn interval(&self) -> Duration {
        self.interval.map_or(DEFAULT_FOLLOW_INTERVAL, |interval| interval.0)
    }

    /// The period over which a fleet takes up a release.
    pub fn spread(&self) -> Duration {
        self.spread.map_or(Duration::ZERO, |spread| spread.0)
    }
}

fn registry_tag<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Reference, D::Error> {
    let reference: Reference = Text::deserialize(deserializer)?.parse().map_err(de::Error::custom)?;
    if reference.digest.is_some() || !matches!(reference.location, Location::Registry { .. }) {
        return Err(de::Error::custom("it must be a tag in a registry, such as registry.example/agent:stable"));
    }
    Ok(reference)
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
    /// Whether the executable that an upgrade replaces is kept, so that the operator can go back to it.
    pub fn keeps_previous(&self) -> bool {
        self.keep_previous.unwrap_or(self.follow.is_some())
    }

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

        let Some(cosign) = cosign else { return Ok(()) };
        for key in cosign.keys.iter_mut().flatten() {
            resolve_unless_url(key);
        }
        cosign.check(key, file)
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
