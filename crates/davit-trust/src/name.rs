//! The names by which a policy knows content. Another spelling of a place must not slip past its rule.

use std::path::Path;

use davit_oci::Place;

/// `host/repository`, without a default port.
pub fn repository(place: &Place) -> String {
    let Place::Registry { host, repository } = place else { return place.to_string() };
    let (name, port) = match host.rsplit_once(':').map(|(name, port)| (name, port.parse::<u16>())) {
        Some((name, Ok(443 | 80))) => (name, String::new()),
        Some((name, Ok(port))) => (name, format!(":{port}")),
        _ => (host.as_str(), String::new()),
    };
    format!("{name}{port}/{repository}")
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

#[cfg(test)]
mod tests {
    use davit_oci::Reference;

    use super::*;

    #[test]
    fn every_spelling_of_a_host_has_one_name() {
        let name = |text: &str| of_place(&text.parse::<Reference>().unwrap().place);
        for spelling in ["Example.COM/app:v1", "example.com:443/app", "example.com:0443/app", "example.com:80/app"] {
            assert_eq!(name(spelling), "example.com/app");
        }
        assert_eq!(name("example.com:05000/app"), "example.com:5000/app");
        assert_eq!(name("[::1]/app"), "[::1]/app");
        assert_eq!(name("alpine"), "docker.io/library/alpine");
    }
}
