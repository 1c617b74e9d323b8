//! Parsers for the values of flags that several commands share.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use clap::builder::{PathBufValueParser, TypedValueParser};

/// A parser for the path of something that cannot be stdout. Taken as a name, `-` would surprise.
pub fn path_not_stdout() -> impl TypedValueParser<Value = PathBuf> {
    PathBufValueParser::new().try_map(|path| {
        if path == Path::new("-") {
            Err("this cannot go to stdout; for a file of that name, write ./-")
        } else {
            Ok(path)
        }
    })
}

/// Takes the type off each path that is written as oras's `PATH:MEDIA-TYPE`, and returns the types by path.
pub fn split_media_types(paths: &mut [PathBuf]) -> HashMap<PathBuf, String> {
    let mut types = HashMap::new();
    for path in paths.iter_mut().filter(|path| !path.exists()) {
        let Some((file, suffix)) = path.to_str().and_then(|text| text.rsplit_once(':')) else { continue };
        if let Ok(media_type) = media_type(suffix) {
            *path = PathBuf::from(file);
            types.insert(path.clone(), media_type);
        }
    }
    types
}

/// Reads `KEY=VALUE`.
pub fn key_value(text: &str) -> Result<(String, String), &'static str> {
    match text.split_once('=') {
        Some((key, value)) if !key.is_empty() => Ok((key.to_owned(), value.to_owned())),
        _ => Err("write KEY=VALUE"),
    }
}

/// Reads a media type (RFC 6838, 4.2).
pub fn media_type(text: &str) -> Result<String, &'static str> {
    let is_name = |name: &str| {
        name.starts_with(|c: char| c.is_ascii_alphanumeric())
            && name.len() < 128
            && name.chars().all(|c| c.is_ascii_alphanumeric() || "!#$&-^_.+".contains(c))
    };
    match text.split_once('/') {
        Some((kind, subtype)) if is_name(kind) && is_name(subtype) => Ok(text.to_owned()),
        _ => Err("write a media type such as application/vnd.example.report.v1+json"),
    }
}
