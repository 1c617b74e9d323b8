//! The pages' paths. Below `/r/` comes a reference without its host: `/r/team/app`, `/r/team/app:v1`,
//! `/r/team/app@sha256:…`.

use davit_oci::{Digest, is_repository, is_tag};
use http::{header, request::Parts};

/// How health checkers name themselves. Those that were set up for registry:2 ask for `/`, and must not depend on the
/// storage or cause a listing of it.
const HEALTH_CHECKERS: [&str; 5] =
    ["kube-probe/", "ELB-HealthChecker/", "GoogleHC/", "Envoy/HC", "Consul Health Check"];

#[derive(Debug, PartialEq, Eq)]
pub enum Page {
    Repositories,
    Tags(String),
    /// It has a tag, a digest or both. With both, the digest is shown, and the tag names an index above it.
    Image {
        repository: String,
        tag: Option<String>,
        digest: Option<Digest>,
    },
    Login,
    Asset {
        media_type: &'static str,
        content: &'static str,
    },
    Unknown,
}

impl Page {
    /// `None` for a request that is the API's.
    pub fn of(head: &Parts) -> Option<Self> {
        Some(match head.uri.path() {
            "/" if is_health_check(head) => return None,
            "/" => Self::Repositories,
            "/login" => Self::Login,
            "/assets/style.css" => {
                Self::Asset { media_type: "text/css; charset=utf-8", content: include_str!("../../assets/style.css") }
            }
            "/assets/icon.svg" => {
                Self::Asset { media_type: "image/svg+xml", content: include_str!("../../assets/icon.svg") }
            }
            path => Self::of_reference(path.strip_prefix("/r/")?).unwrap_or(Self::Unknown),
        })
    }

    fn of_reference(escaped: &str) -> Option<Self> {
        let text = percent_encoding::percent_decode_str(escaped.trim_end_matches('/')).decode_utf8().ok()?;
        let (name, digest) = match text.split_once('@') {
            Some((name, digest)) => (name, Some(digest.parse().ok()?)),
            None => (&*text, None),
        };
        let (repository, tag) = match name.split_once(':') {
            Some((repository, tag)) => (repository.to_owned(), Some(tag.to_owned())),
            None => (name.to_owned(), None),
        };

        if !is_repository(&repository) || tag.as_ref().is_some_and(|tag| !is_tag(tag)) {
            return None;
        }
        Some(if tag.is_none() && digest.is_none() {
            Self::Tags(repository)
        } else {
            Self::Image { repository, tag, digest }
        })
    }
}

fn is_health_check(head: &Parts) -> bool {
    let agent = head.headers.get(header::USER_AGENT).and_then(|agent| agent.to_str().ok()).unwrap_or_default();
    HEALTH_CHECKERS.iter().any(|checker| agent.starts_with(checker))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_holds_a_valid_reference_or_no_page() {
        let digest = Digest::of(b"");
        let image = Page::Image { repository: "a/b".into(), tag: Some("v1".into()), digest: Some(digest.clone()) };
        assert_eq!(Page::of_reference(&format!("a/b%3Av1%40{digest}")), Some(image));
        assert_eq!(Page::of_reference("a/b/"), Some(Page::Tags("a/b".into())));
        for path in ["", "..", "a/%2e%2e/b", "a:../b", "a:", "a@sha256:0", "a/_layers", "%ff"] {
            assert_eq!(Page::of_reference(path), None, "{path}");
        }
    }
}
