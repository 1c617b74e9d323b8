//! PAX extended headers (POSIX pax, "pax Extended Header"), with the vendor keys of GNU tar, star and bsdtar.

use std::str::FromStr;

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use davit_base::{Error, Result};

use crate::{Entry, Time, shown};

/// What the headers before an entry say about it.
#[derive(Default)]
pub struct Extensions {
    pub long_name: Option<Vec<u8>>,
    pub long_link: Option<Vec<u8>>,
    pub records: Vec<u8>,
}

/// What the records say about the entry's data.
#[derive(Default)]
pub struct Layout {
    pub stored: Option<u64>,
    pub link: Option<Vec<u8>>,
    /// The length with holes, which marks a sparse file.
    pub real_size: Option<u64>,
    /// Offset, length, offset, length and so on. Empty in format 1.0, which has the map before the data.
    pub map: Vec<u64>,
    pub map_in_data: bool,
}

pub fn decimal<T: FromStr>(digits: &[u8]) -> Option<T> {
    std::str::from_utf8(digits).ok()?.parse().ok()
}

struct Record<'a> {
    key: &'a [u8],
    value: &'a [u8],
}

/// Splits off `LENGTH KEY=VALUE\n`. Only the length ends a record: a value may hold any bytes.
fn split_record(bytes: &[u8]) -> Option<(Record<'_>, &[u8])> {
    let space = bytes.iter().position(|byte| *byte == b' ')?;
    let (record, rest) = bytes.split_at_checked(decimal(&bytes[..space])?)?;
    let pair = record.get(space + 1..)?.strip_suffix(b"\n")?;
    let equals = pair.iter().position(|byte| *byte == b'=')?;
    Some((Record { key: &pair[..equals], value: &pair[equals + 1..] }, rest))
}

fn time(value: &[u8]) -> Option<Time> {
    let text = std::str::from_utf8(value).ok()?;
    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    if !fraction.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    let seconds: i64 = whole.parse().ok()?;
    let nanos: u32 = format!("{fraction:0<9.9}").parse().ok()?;
    if text.starts_with('-') && nanos > 0 {
        return Some(Time { seconds: seconds.checked_sub(1)?, nanos: 1_000_000_000 - nanos });
    }
    Some(Time { seconds, nanos })
}

/// bsdtar escapes the bytes of an attribute's name as a URL does.
fn unescape(name: &[u8]) -> Option<Vec<u8>> {
    let mut parts = name.split(|byte| *byte == b'%');
    let mut plain = parts.next()?.to_vec();
    for part in parts {
        let (code, rest) = part.split_at_checked(2)?;
        plain.push(u8::from_str_radix(std::str::from_utf8(code).ok()?, 16).ok()?);
        plain.extend(rest);
    }
    Some(plain)
}

/// Lays the records over what the plain header gave. Unknown keys are passed over, as the standard asks.
pub fn apply(mut records: &[u8], entry: &mut Entry) -> Result<Layout> {
    let mut layout = Layout::default();
    let mut sparse_name = None;
    while records.first().is_some_and(|byte| *byte != 0) {
        let (Record { key, value }, rest) =
            split_record(records).ok_or_else(|| Error::invalid("a PAX record is malformed"))?;
        records = rest;
        let mut set = || {
            match key {
                _ if let Some(name) = key.strip_prefix(b"SCHILY.xattr.") => {
                    entry.xattrs.push((name.into(), value.into()))
                }
                _ if let Some(name) = key.strip_prefix(b"LIBARCHIVE.xattr.") => {
                    let unpadded = value.split(|byte| *byte == b'=').next()?;
                    entry.xattrs.push((unescape(name)?, STANDARD_NO_PAD.decode(unpadded).ok()?));
                }
                _ if value.is_empty() => {}
                b"path" => entry.path = value.into(),
                b"linkpath" => layout.link = Some(value.into()),
                b"size" => layout.stored = Some(decimal(value)?),
                b"uid" => entry.uid = decimal(value)?,
                b"gid" => entry.gid = decimal(value)?,
                b"mtime" => entry.mtime = time(value)?,
                b"atime" => entry.atime = Some(time(value)?),
                b"ctime" => entry.ctime = Some(time(value)?),
                b"SCHILY.acl.access" => entry.access_acl = Some(value.into()),
                b"SCHILY.acl.default" => entry.default_acl = Some(value.into()),
                b"GNU.sparse.name" => sparse_name = Some(value.into()),
                b"GNU.sparse.size" | b"GNU.sparse.realsize" => layout.real_size = Some(decimal(value)?),
                b"GNU.sparse.major" => layout.map_in_data = decimal::<u8>(value).filter(|major| *major <= 1)? == 1,
                b"GNU.sparse.offset" | b"GNU.sparse.numbytes" | b"GNU.sparse.map" => {
                    for number in value.split(|byte| *byte == b',') {
                        layout.map.push(decimal(number)?);
                    }
                }
                _ => {}
            }
            Some(())
        };
        set().ok_or_else(|| {
            Error::invalid(format!("the PAX record {} has the bad value {}", shown(key), shown(value)))
        })?;
    }
    if let Some(name) = sparse_name {
        entry.path = name;
    }
    Ok(layout)
}
