//! The attributes that a certificate's subject must have, written as in RFC 4514: `C=US, ST=WA, O=Acme\, Inc.`

use std::str::FromStr;

use davit_base::{Error, Result};
use der::asn1::BmpString;
use der::oid::ObjectIdentifier;
use der::{Any, Tag, Tagged};

use super::Certificate;

const NAMES: [(&str, &str); 14] = [
    ("CN", "2.5.4.3"),
    ("SERIALNUMBER", "2.5.4.5"),
    ("C", "2.5.4.6"),
    ("L", "2.5.4.7"),
    ("ST", "2.5.4.8"),
    ("S", "2.5.4.8"),
    ("STREET", "2.5.4.9"),
    ("O", "2.5.4.10"),
    ("OU", "2.5.4.11"),
    ("POSTALCODE", "2.5.4.17"),
    ("DC", "0.9.2342.19200300.100.1.25"),
    ("UID", "0.9.2342.19200300.100.1.1"),
    ("E", "1.2.840.113549.1.9.1"),
    ("EMAILADDRESS", "1.2.840.113549.1.9.1"),
];

#[derive(Clone, Debug)]
pub struct Subject(Vec<(ObjectIdentifier, String)>);

fn attribute(name: &str) -> Option<ObjectIdentifier> {
    let known = NAMES.iter().find(|(known, _)| known.eq_ignore_ascii_case(name));
    ObjectIdentifier::new(known.map_or(name, |(_, oid)| oid)).ok()
}

/// Undoes `\,` and `\2C`, and drops the spaces around a value unless they are escaped.
fn unescape(value: &str) -> Option<String> {
    let mut rest = value.trim_start().as_bytes();
    let mut bytes = Vec::new();
    // The length of `bytes` without the unescaped spaces at its end.
    let mut kept = 0;
    while let Some((first, after)) = rest.split_first() {
        let pair = after.get(..2).and_then(|pair| hex::decode(pair).ok());
        let (byte, length) = match (first, pair) {
            (b'\\', Some(pair)) => (pair[0], 3),
            (b'\\', None) => (*after.first()?, 2),
            _ => (*first, 1),
        };
        bytes.push(byte);
        rest = &rest[length..];
        kept = if *first == b' ' { kept } else { bytes.len() };
    }
    bytes.truncate(kept);
    String::from_utf8(bytes).ok().filter(|value| !value.is_empty())
}

impl FromStr for Subject {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let mut escaped = false;
        let separator = |c: char| {
            let separates = c == ',' && !escaped;
            escaped = c == '\\' && !escaped;
            separates
        };
        let mut attributes = Vec::new();
        for part in text.split(separator) {
            let pair = part.split_once('=').and_then(|(name, value)| attribute(name.trim()).zip(unescape(value)));
            let pair = pair.filter(|(oid, _)| attributes.iter().all(|(seen, _)| seen != oid)).ok_or_else(|| {
                Error::usage(format!("`{}` in the subject `{text}` is unknown, empty or there twice", part.trim()))
                    .hint("write it as C=US, ST=WA, O=Acme, with a backslash before a comma in a value")
            })?;
            attributes.push(pair);
        }
        Ok(Self(attributes))
    }
}

fn text_of(value: &Any) -> Option<String> {
    match value.tag() {
        Tag::BmpString => BmpString::from_ucs2(value.value()).ok().map(|text| text.to_string()),
        _ => String::from_utf8(value.value().to_vec()).ok(),
    }
}

/// The Common Name of a certificate's subject, if it has exactly one.
pub fn common_name(certificate: &Certificate) -> Option<String> {
    let stated = certificate.content().subject.0.iter().flat_map(|part| part.0.iter());
    let names: Vec<_> = stated.filter(|one| Some(one.oid) == attribute("CN")).collect();
    let [name] = names[..] else { return None };
    text_of(&name.value)
}

impl Subject {
    pub fn has(&self, name: &str) -> bool {
        self.0.iter().any(|(oid, _)| Some(*oid) == attribute(name))
    }

    /// Each attribute must be there exactly once: `O=Acme, O=Other` is not Acme. Others may stand beside them.
    pub fn matches(&self, certificate: &Certificate) -> bool {
        self.0.iter().all(|(oid, wanted)| {
            let stated = certificate.content().subject.0.iter().flat_map(|part| part.0.iter());
            stated.filter(|one| one.oid == *oid).map(|one| text_of(&one.value)).eq([Some(wanted.clone())])
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_escapes_and_refuses_what_is_unclear() {
        let values = |text: &str| text.parse().map(|Subject(all)| all.into_iter().map(|one| one.1).collect::<Vec<_>>());
        assert_eq!(values(r"C=US,  s = WA , O=Acme\, Inc.").unwrap(), ["US", "WA", "Acme, Inc."]);
        assert_eq!(values(r"O=a\\,CN=\ b\ ,2.5.4.11=\C3\A9").unwrap(), [r"a\", " b ", "é"]);
        for wrong in ["", "O=", "O=a, O=b", "O=Acme, Inc.", "Colour=red", r"O=a\"] {
            assert!(values(wrong).is_err(), "{wrong}");
        }
    }
}
