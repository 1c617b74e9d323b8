//! The one reader of files that people write: config, policy, spec, agent type, lock, key and certificate.
//!
//! A byte-order mark, UTF-16, UTF-32 and any kind of line end read the same as a clean file. A mistake is
//! reported as `FILE:LINE: KEY: cause`.

mod seek;
mod syntax;
mod wording;

use std::{fmt::Display, io::Read, path::Path};

use serde::de::DeserializeOwned;

pub use self::syntax::{Syntax, parse_json, parse_toml, parse_yaml};
use crate::{Error, Result, pipe::Input, units::Size};

/// Far above any hand-written file or CA bundle, and low enough that a wrong path such as `/dev/zero` fails at once.
pub const MAX_FILE: u64 = 16 << 20;

/// The bytes of a file that the user named, for content that may be binary, such as a DER certificate.
pub fn read_bytes(path: &Path) -> Result<Vec<u8>> {
    if path.as_os_str().is_empty() {
        return Err(Error::usage("the name of a file is empty").hint("a variable in the command may be unset"));
    }
    let mut bytes = Vec::new();
    Input::open(path)
        .and_then(|file| file.take(MAX_FILE + 1).read_to_end(&mut bytes))
        .map_err(|cause| Error::unreadable_input(path.display(), cause))?;
    if bytes.len() as u64 > MAX_FILE {
        return Err(Error::usage(format!("{} is larger than {}", path.display(), Size(MAX_FILE))));
    }
    Ok(bytes)
}

/// The text of a file that the user named, with `\n` line ends.
pub fn read(path: &Path) -> Result<String> {
    decode(&read_bytes(path)?, path.display())
}

/// Decodes `bytes`, which came from `origin`.
pub fn decode(bytes: &[u8], origin: impl Display) -> Result<String> {
    // Without a mark, the zero half of the first character gives a wide encoding away: these formats start in ASCII.
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [1..=0x7f, 0, 0, 0, ..] => utf32(bytes, u32::from_le_bytes),
        [0, 0, 0xfe, 0xff, ..] | [0, 0, 0, 1..=0x7f, ..] => utf32(bytes, u32::from_be_bytes),
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(bytes, u16::from_be_bytes),
        _ => Some(String::from(std::str::from_utf8(bytes).map_err(|cause| {
            let line = line_at(bytes, cause.valid_up_to());
            Error::usage(format!("{origin}:{line}: the text is not UTF-8 or UTF-16")).hint("save the file as UTF-8")
        })?)),
    };
    let text = text.ok_or_else(|| {
        Error::usage(format!("{origin}: the UTF-16 or UTF-32 text is damaged")).hint("save the file as UTF-8")
    })?;
    // DOS editors end a file with Ctrl-Z.
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\x1a');
    let text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n");
    // Joining files, as for a certificate chain, leaves the later ones' marks at the start of a line.
    Ok(text.replace("\n\u{feff}", "\n"))
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Option<String> {
    let (units, []) = bytes.as_chunks() else { return None };
    char::decode_utf16(units.iter().copied().map(unit)).map(|c| c.ok()).collect()
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> Option<String> {
    let (units, []) = bytes.as_chunks() else { return None };
    units.iter().copied().map(unit).map(char::from_u32).collect()
}

fn line_at(bytes: &[u8], offset: usize) -> u64 {
    1 + bytes.iter().take(offset).filter(|byte| **byte == b'\n').count() as u64
}

pub fn read_json<T: DeserializeOwned>(path: &Path) -> Result<T> {
    parse_json(&read(path)?, path.display())
}

pub fn read_toml<T: DeserializeOwned>(path: &Path) -> Result<T> {
    parse_toml(&read(path)?, path.display())
}

pub fn read_yaml<T: DeserializeOwned>(path: &Path) -> Result<T> {
    parse_yaml(&read(path)?, path.display())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_saved_form_reads_the_same() {
        let wide = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect::<Vec<_>>();
        for saved in [
            "\u{feff}a = é\r\nb\r\n".as_bytes().to_vec(),
            "\u{feff}a = é\r\n\u{feff}b\r\n".as_bytes().to_vec(),
            "a = é\rb\r".as_bytes().to_vec(),
            wide("\u{feff}a = é\r\nb\r\n", u16::to_le_bytes),
            wide("\u{feff}a = é\nb\n", u16::to_be_bytes),
            wide("a = é\nb\n", u16::to_le_bytes),
            "\u{feff}a = é\nb\n".chars().flat_map(|c| u32::from(c).to_le_bytes()).collect(),
        ] {
            assert_eq!(decode(&saved, "f").unwrap(), "a = é\nb\n");
        }
        assert_eq!(decode(b"a\n\xe9", "f").unwrap_err().to_string(), "f:2: the text is not UTF-8 or UTF-16");
    }
}
