//! Splits a reference to a layout or an archive into its path and the image's name.
//!
//! As in skopeo (containers-transports(5)), the first colon ends the path, and the name may be a tag or a whole image
//! name: `oci-archive:app.tar:localhost/app:1`. A path can still have colons of its own if it exists, if it is an
//! archive whose name ends in `.tar` only after them, or if one more colon ends the reference.

use crate::is_tag;

const ARCHIVE_EXTENSIONS: [&str; 6] = [".tar", ".tgz", ".tar.gz", ".tar.zst", ".tar.xz", ".tar.bz2"];

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct LocalName<'a> {
    pub path: &'a str,
    pub name: Option<&'a str>,
}

/// `exists` says whether a path exists. It is asked only about paths that have a colon.
pub(crate) fn split(text: &str, exists: impl Fn(&str) -> bool) -> Result<LocalName<'_>, &'static str> {
    if let Some(path) = text.strip_suffix(':').filter(|path| path.contains(':')) {
        return Ok(LocalName { path, name: None });
    }

    let by_last_colon = match text.rsplit_once(':') {
        Some((path, tag)) if !tag.contains('/') => LocalName { path, name: Some(tag) },
        _ => LocalName { path: text, name: None },
    };
    let path_end = known_path_length(by_last_colon.path, exists);
    let split = match text[path_end..].split_once(':') {
        Some((_, name)) if is_image_name(name) => {
            LocalName { path: &text[..text.len() - name.len() - 1], name: Some(name) }
        }
        _ => by_last_colon,
    };

    if split.path.is_empty() || text.starts_with(':') {
        return Err("the path is empty");
    }
    if split.name.is_some_and(|name| !is_image_name(name)) {
        return Err("an image's name has letters and digits, joined by . _ - : @ + or /");
    }
    Ok(split)
}

/// The length of the longest start of `path` that is known to be a path, colons included.
fn known_path_length(path: &str, exists: impl Fn(&str) -> bool) -> usize {
    let Some(first_colon) = path.find(':') else { return 0 };
    let mut ends: Vec<usize> = path.match_indices(['/', ':']).map(|(end, _)| end).collect();
    ends.push(path.len());

    let is_archive = |end: &usize| ARCHIVE_EXTENSIONS.iter().any(|extension| path[..*end].ends_with(extension));
    let longest_existing = ends.iter().rev().find(|end| **end > first_colon && exists(&path[..**end]));
    let first_archive = ends.iter().find(|end| is_archive(end));
    longest_existing.or(first_archive).copied().unwrap_or(0)
}

/// A tag, skopeo's `@N`, or the grammar of `org.opencontainers.image.ref.name` (image-spec, "Annotations") with `__`
/// added, which repository names can have.
fn is_image_name(name: &str) -> bool {
    let is_letter = |c: char| c.is_ascii_alphanumeric();
    let is_separator =
        |run: &str| matches!(run, "" | "." | "_" | "__" | ":" | "@" | "+") || run.bytes().all(|b| b == b'-');
    let is_component = |part: &str| {
        part.starts_with(is_letter) && part.ends_with(is_letter) && part.split(is_letter).all(is_separator)
    };
    let is_position = name.strip_prefix('@').is_some_and(|number| number.parse::<u32>().is_ok());
    // A tag may have runs of separators that the grammar does not allow.
    let before_tag = name.rsplit_once(':').filter(|(_, tag)| is_tag(tag)).map_or(name, |(before, _)| before);
    is_tag(name) || is_position || before_tag.split('/').all(is_component)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_colon_ends_the_path_unless_the_path_is_known_to_go_on() {
        let exists = |path: &str| matches!(path, "backups/12:30" | "a:b");
        for (text, path, name) in [
            ("dir", "dir", None),
            ("dir:v1", "dir", Some("v1")),
            ("dir:1.0.0+build", "dir", Some("1.0.0+build")),
            ("dir:@0", "dir", Some("@0")),
            ("dir:app:1", "dir", Some("app:1")),
            ("out/app.tar:localhost/app", "out/app.tar", Some("localhost/app")),
            ("app.tar:localhost:5000/a__b:1._x", "app.tar", Some("localhost:5000/a__b:1._x")),
            ("app:1.tar:v1", "app:1.tar", Some("v1")),
            ("app:1.tar:", "app:1.tar", None),
            ("backups/12:30/new", "backups/12:30/new", None),
            ("backups/12:30/new:team/app:1", "backups/12:30/new", Some("team/app:1")),
            ("a:b:v1", "a:b", Some("v1")),
            ("a:b", "a", Some("b")),
            ("my: files/dir:v1", "my: files/dir", Some("v1")),
        ] {
            assert_eq!(split(text, exists), Ok(LocalName { path, name }), "{text}");
        }
        for text in ["", ":v1", "dir:", "dir:-x", "dir:a b"] {
            assert!(split(text, exists).is_err(), "{text}");
        }
    }
}
