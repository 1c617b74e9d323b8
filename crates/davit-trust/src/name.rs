//! The names by which a policy knows content. Another spelling of a place must not slip past its rule.

use std::path::Path;

use davit_oci::Place;

/// `host/repository`, without what does not change the host: a default port, or a final dot.
pub fn repository(place: &Place) -> String {
    let Place::Registry { host, repository } = place else { return place.to_string() };
    let (name, port) = match host.rsplit_once(':').map(|(name, port)| (name, port.parse::<u16>())) {
        Some((name, Ok(443 | 80))) => (name, String::new()),
        Some((name, Ok(port))) => (name, format!(":{port}")),
        _ => (host.as_str(), String::new()),
    };
    format!("{}{port}/{repository}", name.trim_end_matches('.'))
}

/// The name that rules are matched against. What is on disk goes by its real, absolute path.
pub fn of_place(place: &Place) -> String {
    match place {
        Place::Registry { .. } => repository(place),
        Place::Layout(path) => on_disk("oci", path),
        Place::OciArchive(path) => on_disk("oci-archive", path),
        Place::DockerArchive(path) => on_disk("docker-archive", path),
    }
}

pub fn on_disk(scheme: &str, path: &Path) -> String {
    format!("{scheme}:{}", path.canonicalize().as_deref().unwrap_or(path).display())
}
