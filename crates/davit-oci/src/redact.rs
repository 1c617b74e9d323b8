//! Keeps a password that was written into a reference or a URL out of messages.

use std::borrow::Cow;

/// `text` with `…` in place of a `USER:PASSWORD` before an `@`. A password may itself hold `@`, `/` and `:`.
pub fn hide_password(text: &str) -> Cow<'_, str> {
    let starts_digest = |at: &usize| text[at + 1..].starts_with("sha256:") || text[at + 1..].starts_with("sha512:");
    let Some(at) = text.rmatch_indices('@').map(|(at, _)| at).find(|at| !starts_digest(at)) else {
        return Cow::Borrowed(text);
    };
    let is_scheme = |scheme: &str| scheme.bytes().all(|letter| letter.is_ascii_lowercase());
    let start = match text[..at].split_once("://") {
        Some((scheme, _)) if is_scheme(scheme) => scheme.len() + "://".len(),
        _ => 0,
    };
    Cow::Owned(format!("{}…{}", &text[..start], &text[at..]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hides_all_before_the_host_and_keeps_a_digest() {
        for (text, shown) in [
            ("ci:hunter2@r.example/a:1", "…@r.example/a:1"),
            ("ci:hunter2@r.example", "…@r.example"),
            ("https://ci:a@b/c:d@r.example/a@sha256:00", "https://…@r.example/a@sha256:00"),
            ("r.example/a:1@sha256:00", "r.example/a:1@sha256:00"),
        ] {
            assert_eq!(hide_password(text), shown);
        }
    }
}
