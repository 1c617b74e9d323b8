//! References: where content is, and which of it is meant.

use std::{fmt, path::PathBuf, str::FromStr};

use davit_base::{Error, Result};

use crate::Digest;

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

/// One manifest of a place.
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

    /// The same place, by this digest alone.
    pub fn at_digest(&self, digest: &Digest) -> Self {
        Self { location: self.location.clone(), tag: None, digest: Some(digest.clone()) }
    }

    /// The same place, by this tag alone.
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

fn is_host(text: &str) -> bool {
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

fn registry_place(name: &str) -> Result<Location, &'static str> {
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
    match is_repository(&repository) {
        true => Ok(Location::Registry { host, repository }),
        false => Err("a repository has up to 255 lower-case letters and digits, joined by . _ - or /"),
    }
}

type Local = fn(PathBuf) -> Location;

const SCHEMES: [(&str, Local); 3] =
    [("oci:", Location::Layout), ("oci-archive:", Location::OciArchive), ("docker-archive:", Location::DockerArchive)];

/// Splits off what stands where a tag would.
fn split_tag(text: &str) -> Option<(&str, &str)> {
    text.rsplit_once(':').filter(|(_, tag)| !tag.contains('/'))
}

fn parse(text: &str) -> Result<Reference, &'static str> {
    let local = SCHEMES.into_iter().find_map(|(scheme, location)| Some((location, text.strip_prefix(scheme)?)));
    let rest = match local {
        Some((_, rest)) => rest,
        None => text.strip_prefix("docker://").or(text.strip_prefix("oci://")).unwrap_or(text),
    };
    // `oci://host/repo` names a registry, as it does in Helm and Flux.
    let (local, rest) = match text.strip_prefix("oci://").filter(|rest| !rest.starts_with('/')) {
        Some(rest) => (None, rest),
        None => (local.map(|(location, _)| location), rest),
    };
    if local.is_none() && rest.contains("://") {
        return Err("leave out the URL scheme");
    }
    let (rest, digest) = match rest.rsplit_once('@') {
        // A folder may have `@` in its name.
        Some((_, after)) if local.is_some() && !after.starts_with("sha256:") && !after.starts_with("sha512:") => {
            (rest, None)
        }
        Some((rest, digest)) => {
            (rest, Some(digest.parse().map_err(|_| "a digest is sha256: and 64 lower-case hex digits")?))
        }
        None => (rest, None),
    };
    // A `docker save` file names its images in full, as in `docker-archive:FILE:repo/name:tag`.
    if let Some((path, name)) = rest.split_once(':').filter(|_| text.starts_with("docker-archive:")) {
        if path.is_empty() || name.is_empty() {
            return Err("the path or the image's name is empty");
        }
        return Ok(Reference { location: Location::DockerArchive(path.into()), tag: Some(name.to_owned()), digest });
    }
    let (name, tag) = match split_tag(rest) {
        // `oci-archive:app:1.tar:` is the file `app:1.tar`, with no tag.
        Some((path, "")) if local.is_some() && split_tag(path).is_some() => (path, None),
        Some((name, tag)) => (name, Some(tag.to_owned())),
        None => (rest, None),
    };
    if tag.as_deref().is_some_and(|tag| !is_tag(tag)) {
        return Err("a tag has up to 128 letters, digits, dots, dashes and underscores");
    }
    let location = match local {
        Some(_) if name.is_empty() => return Err("the path is empty"),
        Some(location) => location(name.into()),
        None => registry_place(name)?,
    };
    Ok(Reference { location, tag, digest })
}

impl FromStr for Reference {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        parse(text.trim()).map_err(|cause| {
            // What stands before an `@` may be a password.
            let shown = match text.split_once('@') {
                Some((_, after)) if after.contains('/') => format!("…@{after}"),
                _ => text.to_owned(),
            };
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
            Location::Registry { host, .. } if SCHEMES.iter().any(|(scheme, _)| host.starts_with(scheme)) => {
                write!(f, "docker://{}", self.location)
            }
            Location::Layout(path) | Location::OciArchive(path)
                if self.tag.is_none() && split_tag(&path.to_string_lossy()).is_some() =>
            {
                write!(f, "{}:", self.location)
            }
            location => write!(f, "{location}"),
        }?;
        self.tag.iter().try_for_each(|tag| write!(f, ":{tag}"))?;
        self.digest.iter().try_for_each(|digest| write!(f, "@{digest}"))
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
    fn normalises() {
        let digest = Digest::of(b"");
        for (text, full) in [
            ("debian", "docker.io/library/debian"),
            ("index.docker.io/a/b:1", "docker.io/a/b:1"),
            ("docker://localhost:5000/a__b/c--d:v1.0", "localhost:5000/a__b/c--d:v1.0"),
            ("oci://Reg.Example/a:1", "reg.example/a:1"),
            ("[::1]:5000/a", "[::1]:5000/a"),
            ("oci:/x:y/a@b:t", "oci:/x:y/a@b:t"),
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
    fn refuses() {
        for text in
            ["", "A/b", "a/../b", "a//b", "a:-x", "a@sha256:12", "https://r.example/a", "r.example:x/a", "oci:", "a._b"]
        {
            assert!(text.parse::<Reference>().is_err(), "{text}");
        }
        assert!(!"me:secret@r.example/a".parse::<Reference>().unwrap_err().to_string().contains("secret"));
    }
}
