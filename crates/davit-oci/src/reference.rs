//! References: where content is, and which of it is meant.

use std::path::{Path, PathBuf};
use std::{fmt, str::FromStr};

use davit_base::{Error, Result};

use crate::{Digest, hide_password, local};

/// A repository, or something on disk that stands for one.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Location {
    /// `host` may carry a port. Docker Hub is always `docker.io`.
    Registry {
        host: String,
        repository: String,
    },
    Layout(PathBuf),
    OciArchive(PathBuf),
    DockerArchive(PathBuf),
}

impl Location {
    /// Whether writing to this location writes an archive to stdout.
    pub fn is_stdout(&self) -> bool {
        matches!(self, Self::OciArchive(path) | Self::DockerArchive(path) if path == "-" || path == "/dev/stdout")
    }

    /// The name in messages of content that is only in memory.
    pub(crate) fn memory() -> Self {
        Self::Layout("(memory)".into())
    }
}

/// One manifest of a location.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Selector {
    Tag(String),
    Digest(Digest),
    /// None was named: `latest`, or the only image of a layout or an archive.
    Default,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Reference {
    pub location: Location,
    /// In a layout or an archive, this may be a whole image name such as `localhost/app:1`.
    pub tag: Option<String>,
    pub digest: Option<Digest>,
}

impl Reference {
    /// The digest wins over a tag.
    pub fn selector(&self) -> Selector {
        match (&self.digest, &self.tag) {
            (Some(digest), _) => Selector::Digest(digest.clone()),
            (None, Some(tag)) => Selector::Tag(tag.clone()),
            (None, None) => Selector::Default,
        }
    }

    /// The reference as a target. In a `docker save` file, a lone word names a repository and not a tag, as in skopeo.
    pub fn for_writing(&self) -> Self {
        let mut reference = self.clone();
        if let (Location::DockerArchive(_), Some(name)) = (&self.location, &mut reference.tag)
            && is_tag(name)
            && is_repository(name)
        {
            name.push_str(":latest");
        }
        reference
    }

    /// The same location, by this digest alone.
    pub fn at_digest(&self, digest: &Digest) -> Self {
        Self { location: self.location.clone(), tag: None, digest: Some(digest.clone()) }
    }

    /// The same location, by this tag alone.
    pub fn at_tag(&self, tag: &str) -> Self {
        Self { location: self.location.clone(), tag: Some(tag.to_owned()), digest: None }
    }
}

/// distribution-spec, "Pulling manifests": the grammar of a tag.
pub fn is_tag(text: &str) -> bool {
    (1..=128).contains(&text.len())
        && !text.starts_with(['.', '-'])
        && text.bytes().all(|b| b.is_ascii_alphanumeric() || b"._-".contains(&b))
}

/// distribution-spec, "Pulling manifests": the grammar of a repository name.
pub fn is_repository(text: &str) -> bool {
    let letter = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit();
    let separator = |run: &str| matches!(run, "." | "_" | "__") || run.bytes().all(|b| b == b'-');
    text.len() <= 255
        && text
            .split('/')
            .all(|part| part.starts_with(letter) && part.ends_with(letter) && part.split(letter).all(separator))
}

/// Whether `text` is a host name or an address, with an optional port.
pub fn is_host(text: &str) -> bool {
    let (name, port) = match text.rsplit_once(':') {
        Some((name, port)) if !port.ends_with(']') => (name, Some(port)),
        _ => (text, None),
    };
    let label =
        |label: &str| !label.is_empty() && label.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_".contains(&b));
    let name_fits = match name.strip_prefix('[').and_then(|name| name.strip_suffix(']')) {
        Some(address) => address.parse::<std::net::Ipv6Addr>().is_ok(),
        None => name.split('.').all(label),
    };
    name_fits && port.is_none_or(|port| !port.starts_with('+') && port.parse::<u16>().is_ok())
}

fn parse_repository(name: &str) -> Result<Location, &'static str> {
    let (host, repository) = match name.split_once('/') {
        Some((host, rest)) if host.contains(['.', ':']) || host == "localhost" => (host.to_ascii_lowercase(), rest),
        _ => ("docker.io".to_owned(), name),
    };
    if !is_host(&host) {
        return Err("the registry is not a host name with an optional port");
    }
    let (host, repository) = match host.as_str() {
        "docker.io" | "index.docker.io" | "registry-1.docker.io" => {
            let prefix = if repository.contains('/') { "" } else { "library/" };
            ("docker.io".to_owned(), format!("{prefix}{repository}"))
        }
        _ => (host, repository.to_owned()),
    };
    if !is_repository(&repository) {
        return Err("a repository has up to 255 lower-case letters and digits, joined by . _ - or /");
    }
    Ok(Location::Registry { host, repository })
}

const SCHEMES: [&str; 3] = ["oci:", "oci-archive:", "docker-archive:"];

/// Splits at the last `:`, if no `/` follows it.
fn split_tag(text: &str) -> Option<(&str, &str)> {
    text.rsplit_once(':').filter(|(_, tag)| !tag.contains('/'))
}

fn parse_tag(text: &str) -> Result<String, &'static str> {
    if !is_tag(text) {
        return Err("a tag has up to 128 letters, digits, dots, dashes and underscores");
    }
    Ok(text.to_owned())
}

fn parse_digest(text: &str) -> Result<Digest, &'static str> {
    text.parse().map_err(|_| "a digest is sha256: and 64 lower-case hex digits")
}

fn parse(text: &str) -> Result<Reference, &'static str> {
    // `oci://host/repo` names a registry, as it does in Helm and Flux.
    if let Some(rest) = text.strip_prefix("oci://").filter(|rest| !rest.starts_with('/')) {
        return parse_remote(rest);
    }
    match text.split_once(':') {
        Some(("oci", rest)) => parse_local(rest, Location::Layout),
        Some(("oci-archive", rest)) => parse_local(rest, Location::OciArchive),
        Some(("docker-archive", rest)) => parse_local(rest, Location::DockerArchive),
        // skopeo's other transports. A port after the colon means that the word is a host's name.
        Some(("docker-daemon" | "containers-storage", rest)) if !starts_with_port(rest) => {
            Err("davit reaches a container engine only through docker-archive:FILE")
        }
        Some(("dir", rest)) if !starts_with_port(rest) => Err("davit has no dir: format; for a folder, write oci:DIR"),
        _ => parse_remote(text.strip_prefix("docker://").unwrap_or(text)),
    }
}

fn starts_with_port(text: &str) -> bool {
    text.split('/').next().is_some_and(|port| port.parse::<u16>().is_ok())
}

/// `[HOST/]REPOSITORY[:TAG][@DIGEST]`
fn parse_remote(text: &str) -> Result<Reference, &'static str> {
    if text.contains("://") {
        return Err("leave out the URL scheme");
    }
    if text.split_once('@').is_some_and(|(_, after)| after.contains('/')) {
        return Err("it takes no user name or password, which `davit login` stores");
    }
    let (rest, digest) = match text.rsplit_once('@') {
        Some((rest, digest)) => (rest, Some(parse_digest(digest)?)),
        None => (text, None),
    };
    let (name, tag) = match split_tag(rest) {
        Some((name, tag)) => (name, Some(parse_tag(tag)?)),
        None => (rest, None),
    };
    Ok(Reference { location: parse_repository(name)?, tag, digest })
}

/// Splits a digest off a path. A folder may have `@` in its name, so only a known algorithm starts a digest.
fn split_local_digest(text: &str) -> Result<(&str, Option<Digest>), &'static str> {
    match text.rsplit_once('@') {
        Some((rest, digest)) if digest.starts_with("sha256:") || digest.starts_with("sha512:") => {
            Ok((rest, Some(parse_digest(digest)?)))
        }
        _ => Ok((text, None)),
    }
}

/// `PATH[:NAME][@DIGEST]`
fn parse_local(text: &str, location: fn(PathBuf) -> Location) -> Result<Reference, &'static str> {
    let (rest, digest) = split_local_digest(text)?;
    let split = local::split(rest, |path| Path::new(path).exists())?;
    let location = location(split.path.into());
    if location == Location::Layout("-".into()) {
        return Err("a layout is a folder, so only an archive can be stdin or stdout");
    }
    Ok(Reference { location, tag: split.name.map(str::to_owned), digest })
}

impl FromStr for Reference {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        parse(text.trim()).map_err(|cause| {
            let shown = hide_password(text);
            Error::usage(format!("`{shown}` is not a reference: {cause}")).hint(
                "write host/repo:tag, host/repo@sha256:…, oci:DIR[:tag], oci-archive:FILE[:tag] or docker-archive:FILE",
            )
        })
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Registry { host, repository } => write!(f, "{host}/{repository}"),
            Self::Layout(path) => write!(f, "oci:{}", path.display()),
            Self::OciArchive(path) => write!(f, "oci-archive:{}", path.display()),
            Self::DockerArchive(path) => write!(f, "docker-archive:{}", path.display()),
        }
    }
}

/// Text that reads back as the same reference, also where a host looks like a scheme or a file's name like a tag.
impl fmt::Display for Reference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.location {
            Location::Registry { host, .. } if SCHEMES.iter().any(|scheme| host.starts_with(scheme)) => {
                write!(f, "docker://{}", self.location)
            }
            Location::Layout(path) | Location::OciArchive(path) | Location::DockerArchive(path)
                if self.tag.is_none() && path.to_string_lossy().contains(':') =>
            {
                write!(f, "{}:", self.location)
            }
            location => write!(f, "{location}"),
        }?;
        if let Some(tag) = &self.tag {
            write!(f, ":{tag}")?;
        }
        if let Some(digest) = &self.digest {
            write!(f, "@{digest}")?;
        }
        Ok(())
    }
}

/// The tag or the digest, as a registry's URL has it.
impl fmt::Display for Selector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Tag(tag) => tag,
            Self::Digest(digest) => digest.as_str(),
            Self::Default => "latest",
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn short_forms_are_normalised() {
        let digest = Digest::of(b"");
        for (text, full) in [
            ("debian", "docker.io/library/debian"),
            ("index.docker.io/a/b:1", "docker.io/a/b:1"),
            ("docker://localhost:5000/a__b/c--d:v1.0", "localhost:5000/a__b/c--d:v1.0"),
            ("oci://Reg.Example/a:1", "reg.example/a:1"),
            ("[::1]:5000/a", "[::1]:5000/a"),
            ("oci:/x/a@b:t", "oci:/x/a@b:t"),
            ("docker-archive:f.tar:a/b:1", "docker-archive:f.tar:a/b:1"),
            (&format!("r.example/a:1@{digest}"), &format!("r.example/a:1@{digest}")),
        ] {
            assert_eq!(text.parse::<Reference>().unwrap().to_string(), full);
        }
        let both: Reference = format!("oci:dir:t@{digest}").parse().unwrap();
        assert_eq!((both.selector(), both.location), (Selector::Digest(digest), Location::Layout("dir".into())));
    }

    #[test]
    fn reads_back_from_its_own_text() {
        for text in ["oci-archive:app:1.tar:t", "oci:a::t", "oci:a:b:", "oci://oci:5000/a", "Docker-Archive:1/a:t"] {
            let given: Reference = text.parse().unwrap();
            for reference in [given.at_digest(&Digest::of(b"")), given] {
                assert_eq!(reference.to_string().parse::<Reference>().unwrap(), reference);
            }
        }
        for text in ["oci:dir:", "docker-archive::a", "docker-archive:f:", &"a".repeat(248)] {
            assert!(text.parse::<Reference>().is_err(), "{text}");
        }
    }

    #[test]
    fn malformed_references_are_refused() {
        for text in [
            "",
            "A/b",
            "a/../b",
            "a//b",
            "a:-x",
            "a@sha256:12",
            "https://r.example/a",
            "r.example:x/a",
            "oci:",
            "a._b",
            "docker-daemon:app",
            "oci:-",
        ] {
            assert!(text.parse::<Reference>().is_err(), "{text}");
        }
        assert!(!"me:secret@r.example/a".parse::<Reference>().unwrap_err().to_string().contains("secret"));
    }
}
