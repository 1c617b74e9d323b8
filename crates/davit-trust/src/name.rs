//! The names by which a policy knows content. Another spelling of a place must not slip past its rule.

use std::path::{Component, Path, PathBuf};

use davit_base::{Error, Pattern, Result};
use davit_oci::Location;
use url::Host;

const DOCKER_HUB: &str = "docker.io";
const DOCKER_HUB_ALIASES: [&str; 3] = ["index.docker.io", "registry-1.docker.io", "registry.hub.docker.com"];
const SCHEMES_ON_DISK: [&str; 4] = ["oci", "oci-archive", "docker-archive", "file"];

/// As many symbolic links as Linux follows in one path.
const MAX_LINKS: usize = 40;

/// An address is written as the HTTP client reads it, so `127.1` is `127.0.0.1`. A default port is left out, unless
/// it is all that tells the host from a user of Docker Hub.
fn host(spelled: &str) -> String {
    let split = spelled.rsplit_once(':').and_then(|(name, port)| Some((name, Some(port.parse::<u16>().ok()?))));
    let (name, port) = split.unwrap_or((spelled, None));
    let name = Host::parse(name).map_or_else(|_| name.to_owned(), |parsed| parsed.to_string());
    match port {
        Some(port) if !(matches!(port, 443 | 80) && reads_as_host(&name)) => format!("{name}:{port}"),
        _ if DOCKER_HUB_ALIASES.contains(&name.as_str()) => DOCKER_HUB.to_owned(),
        _ => name,
    }
}

fn reads_as_host(text: &str) -> bool {
    text.contains(['.', ':', '*']) || text == "localhost"
}

/// `host/repository`, in the one spelling that rules know.
pub fn repository(location: &Location) -> String {
    let Location::Registry { host: spelled, repository } = location else { return location.to_string() };
    match host(spelled) {
        hub if hub == DOCKER_HUB && !repository.contains('/') => format!("{hub}/library/{repository}"),
        host => format!("{host}/{repository}"),
    }
}

/// The name that rules are matched against. What is on disk goes by its real, absolute path.
pub fn of_location(location: &Location) -> String {
    match location {
        Location::Registry { .. } => repository(location),
        Location::Layout(path) => on_disk("oci", path),
        Location::OciArchive(path) => on_disk("oci-archive", path),
        Location::DockerArchive(path) => on_disk("docker-archive", path),
    }
}

pub fn on_disk(scheme: &str, path: &Path) -> String {
    // `-` is stdin. As a file name it would fall under the rule for the working folder.
    let path = if path == "-" { Path::new("/dev/stdin") } else { path };
    format!("{scheme}:{}", real(path).display())
}

/// Like `canonicalize`, but also for a path that is gone. The cache still serves its content by digest, and that must
/// stay under the same rule.
fn real(path: &Path) -> PathBuf {
    fn walk(real: &mut PathBuf, path: &Path, links: &mut usize) {
        for part in path.components().filter(|part| *part != Component::CurDir) {
            if part == Component::ParentDir {
                real.pop();
            } else if let Some(target) = real.join(part).read_link().ok().filter(|_| *links < MAX_LINKS) {
                *links += 1;
                walk(real, &target, links);
            } else {
                real.push(part);
            }
        }
    }
    let mut real = PathBuf::new();
    walk(&mut real, std::path::absolute(path).as_deref().unwrap_or(path), &mut 0);
    real
}

/// Refuses a pattern that no name can match, which would leave its repositories to a later rule unnoticed.
pub fn check_pattern(pattern: &Pattern) -> Result<()> {
    let text = pattern.as_str();
    let advice = match text.split_once(':') {
        Some((scheme, path)) if SCHEMES_ON_DISK.contains(&scheme) => path_pattern_advice(scheme, path),
        _ if is_repository_pattern(text) => None,
        _ => Some(
            "write host/path in lower case, with no scheme, tag or default port, such as docker.io/library/* or host/**"
                .to_owned(),
        ),
    };
    match advice {
        Some(advice) => Err(Error::usage(format!("`{text}` can match no repository")).hint(advice)),
        None => Ok(()),
    }
}

/// How to mend the pattern of a path, if it needs that.
fn path_pattern_advice(scheme: &str, path: &str) -> Option<String> {
    if !path.starts_with(['/', '*']) {
        return Some("write an absolute path".to_owned());
    }
    let fixed_folders = match path.split_once('*') {
        Some((before_star, _)) => before_star.rsplit_once('/').map_or("", |(folders, _)| folders),
        None => path,
    };
    if fixed_folders.is_empty() || real(fixed_folders.as_ref()).as_os_str() == fixed_folders {
        return None;
    }
    Some(format!("write the real path, which starts with {}", on_disk(scheme, fixed_folders.as_ref())))
}

fn is_repository_pattern(text: &str) -> bool {
    let (spelled, path) = text.split_once('/').unwrap_or((text, ""));
    let lacks_library = spelled == DOCKER_HUB && !path.contains('/') && !path.contains("**");
    let is_host = reads_as_host(spelled) && host(spelled) == spelled && !spelled.ends_with('.') && !lacks_library;
    let is_path = if path.is_empty() { text == "*" || spelled.ends_with("**") } else { !path.contains([':', '@']) };
    let is_clean = !text.contains(|c: char| c.is_uppercase() || c.is_whitespace()) && !text.contains("//");
    is_host && is_path && is_clean && !text.ends_with('/')
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use davit_oci::Reference;

    use super::*;

    #[test]
    fn every_spelling_of_a_host_has_one_name_and_a_pattern_must_use_it() {
        let cases: [(&str, &[&str]); 6] = [
            ("example.com/app", &["Example.COM/app", "example.com:443/app", "example.com:0443/app"]),
            ("example.com:5000/app", &["example.com:05000/app"]),
            ("intranet:443/app", &["intranet:0443/app"]),
            ("127.0.0.1:5000/app", &["127.1:5000/app", "0x7f.0.0.1:5000/app", "2130706433:5000/app"]),
            ("[::1]/app", &["[0:0:0:0:0:0:0:1]/app", "[::01]:80/app"]),
            (
                "docker.io/library/app",
                &["app", "docker.io:443/app", "registry-1.docker.io:443/library/app", "registry.hub.docker.com/app"],
            ),
        ];
        for (name, spellings) in cases {
            for spelling in spellings.iter().chain([&name]) {
                assert_eq!(of_location(&spelling.parse::<Reference>().unwrap().location), name);
                assert_eq!(check_pattern(&Pattern::new(*spelling)).is_ok(), *spelling == name, "{spelling}");
            }
        }
        for pattern in ["*", "**", "*.example.com/**", "localhost:*/a", "10.0.0.*/**", "oci:/**", "oci:/a*", "file:*"] {
            check_pattern(&Pattern::new(pattern)).unwrap();
        }
    }

    #[test]
    fn a_path_has_one_name_whether_or_not_it_exists() {
        let dir = tempfile::tempdir().unwrap();
        let base = dir.path().canonicalize().unwrap();
        symlink("./mount/images", base.join("link")).unwrap();
        symlink("loop/loop", base.join("loop")).unwrap();
        let check = |path: &str| check_pattern(&Pattern::new(format!("oci:{}/{path}", base.display())));
        for _ in 0..2 {
            for spelling in ["mount/images/app", "link/app/", "link/../images/./app"] {
                assert_eq!(real(&base.join(spelling)), base.join("mount/images/app"), "{spelling}");
            }
            assert!(check("mount/images/a*").is_ok() && check("mount/images/app/").is_err());
            assert!(check("link/**").unwrap_err().hint_text().unwrap().ends_with("/mount/images"));
            std::fs::create_dir_all(base.join("mount/images/app")).unwrap();
        }
        assert!(real(&base.join("loop")).starts_with(&base));
    }
}
