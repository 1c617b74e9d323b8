//! The `[serve.mirror]` table, and which upstream stands behind a repository's name.

use std::str::FromStr;
use std::time::Duration;

use davit_base::units::{HumanDuration, Size};
use davit_base::{Error, Result};
use davit_oci::{Location, Reference, is_repository};
use serde::Deserialize;

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct MirrorConfig {
    pub upstreams: Vec<Upstream>,
    pub max_bytes: Option<Size>,
    /// How long an upstream's answer about a tag or referrers is cached, and also a verdict of the trust policy.
    pub ttl: HumanDuration,
}

impl Default for MirrorConfig {
    fn default() -> Self {
        Self { upstreams: Vec::new(), max_bytes: None, ttl: HumanDuration(Duration::from_secs(30)) }
    }
}

/// `NAME=HOST`, which stands behind the repositories under `NAME/`, or `HOST`, which stands behind all others.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct Upstream {
    name: Option<String>,
    host: String,
}

impl FromStr for Upstream {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let (name, host) = text.split_once('=').map_or((None, text), |(name, host)| (Some(name.trim()), host));
        let host = host.trim().trim_start_matches("https://").trim_end_matches('/');
        // The text stays out of the message, as it may hold a password.
        match format!("{host}/a/b").parse::<Reference>().map(|reference| reference.location) {
            Ok(Location::Registry { host, repository }) if repository == "a/b" && name.is_none_or(is_repository) => {
                Ok(Self { name: name.map(str::to_owned), host })
            }
            _ => Err(Error::usage("an upstream is HOST or NAME=HOST, such as docker.io or quay=quay.io")),
        }
    }
}

impl TryFrom<String> for Upstream {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        text.parse()
    }
}

impl MirrorConfig {
    pub(crate) fn check(&self) -> Result<()> {
        let mut names: Vec<_> = self.upstreams.iter().map(|upstream| upstream.name.as_deref()).collect();
        names.sort();
        match names.windows(2).find(|pair| pair[0] == pair[1]).map(|pair| pair[0]) {
            Some(Some(name)) => Err(Error::usage(format!("two upstreams are named {name}"))),
            Some(None) => Err(Error::usage("two upstreams have no name").hint("name them, as in quay=quay.io")),
            None => Ok(()),
        }
    }

    /// The upstream repository that a local one is a copy of. The upstream with the longest name wins.
    pub(crate) fn origin(&self, repository: &str) -> Option<Reference> {
        let behind = self.upstreams.iter().filter_map(|upstream| match &upstream.name {
            Some(name) => Some((&upstream.host, repository.strip_prefix(name.as_str())?.strip_prefix('/')?)),
            None => Some((&upstream.host, repository)),
        });
        let (host, rest) = behind.min_by_key(|(_, rest)| rest.len())?;
        let library = if host == "docker.io" && !rest.contains('/') { "library/" } else { "" };
        let location = Location::Registry { host: host.clone(), repository: format!("{library}{rest}") };
        Some(Reference { location, tag: None, digest: None })
    }

    /// The repository that stands for `repository` of `host`, which containerd names in the parameter `ns`. `None` if
    /// that would be a copy of something else.
    pub(crate) fn local_name(&self, host: &str, repository: &str) -> Option<String> {
        let name = match self.upstreams.iter().find(|upstream| upstream.host == host) {
            Some(Upstream { name: Some(name), .. }) => format!("{name}/{repository}"),
            _ => repository.to_owned(),
        };
        let is_of_host =
            |origin: Reference| matches!(origin.location, Location::Registry { host: of, .. } if of == host);
        (is_repository(&name) && self.origin(&name).is_none_or(is_of_host)).then_some(name)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_leads_to_one_upstream() {
        let upstreams = ["https://registry-1.docker.io", "q=q.example", "q/x = x.example:5000"];
        let config = MirrorConfig { upstreams: upstreams.map(|u| u.parse().unwrap()).into(), ..Default::default() };
        for (name, origin) in [
            ("debian", "docker.io/library/debian"),
            ("qa/b", "docker.io/qa/b"),
            ("q/a/b", "q.example/a/b"),
            ("q/x/b", "x.example:5000/b"),
        ] {
            assert_eq!(config.origin(name).unwrap().to_string(), origin);
        }

        assert_eq!(config.local_name("q.example", "a").as_deref(), Some("q/a"));
        assert_eq!([config.local_name("other.example", "a"), config.local_name("docker.io", "q/a")], [None, None]);
        for wrong in ["", "hub", "A=a.example", "a.example/path", "me:secret@a.example", "oci:dir"] {
            assert!(wrong.parse::<Upstream>().is_err(), "{wrong}");
        }
    }
}
