//! Predicate types, with cosign's short names for them, and the predicate of a new attestation.

use std::fmt;
use std::str::FromStr;

use davit_base::{Error, Result, text};
use jiff::Timestamp;
use serde::Deserialize;
use serde_json::{Value, json};

use super::statement::SIGN_PREDICATE;

const CUSTOM: &str = "https://cosign.sigstore.dev/attestation/v1";
const SPDX: &str = "https://spdx.dev/Document";

const SHORT_NAMES: [(&str, &str); 10] = [
    ("slsaprovenance", "https://slsa.dev/provenance/v0.2"),
    ("slsaprovenance02", "https://slsa.dev/provenance/v0.2"),
    ("slsaprovenance1", "https://slsa.dev/provenance/v1"),
    ("link", "https://in-toto.io/Link/v1"),
    ("spdx", SPDX),
    ("spdxjson", SPDX),
    ("cyclonedx", "https://cyclonedx.org/bom"),
    ("vuln", "https://cosign.sigstore.dev/attestation/vuln/v1"),
    ("openvex", "https://openvex.dev/ns"),
    ("custom", CUSTOM),
];

/// The URI that says what an attestation is about. It is never the type of a signature.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct PredicateType(String);

impl PredicateType {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for PredicateType {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        if let Some((_, uri)) = SHORT_NAMES.iter().find(|(name, _)| *name == text) {
            return Ok(Self((*uri).to_owned()));
        }
        if text == SIGN_PREDICATE {
            return Err(Error::usage(format!("{text} is the type of a signature, not of an attestation")));
        }
        if url::Url::parse(text).is_err() || text.contains(char::is_whitespace) {
            let names = SHORT_NAMES.map(|(name, _)| name).join(", ");
            return Err(Error::usage(format!("`{text}` is no predicate type; write a URI or one of {names}")));
        }
        Ok(Self(text.to_owned()))
    }
}

impl TryFrom<String> for PredicateType {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        text.parse()
    }
}

impl fmt::Display for PredicateType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// What a new attestation states.
#[derive(Clone, Debug)]
pub struct Predicate {
    pub(crate) predicate_type: PredicateType,
    pub(crate) content: Value,
}

impl Predicate {
    /// Reads a user's file as cosign does: any text for `custom`, and a JSON object for every other type.
    pub fn parse(predicate_type: PredicateType, bytes: &[u8], origin: impl fmt::Display) -> Result<Self> {
        let text = text::decode(bytes, &origin)?;
        if predicate_type.0 == CUSTOM {
            let content = json!({"Data": text, "Timestamp": format!("{:.0}", Timestamp::now())});
            return Ok(Self { predicate_type, content });
        }
        if predicate_type.0 == SPDX && text.contains("SPDXVersion:") && !text.trim_start().starts_with('{') {
            return Ok(Self { predicate_type, content: text.into() });
        }

        let content: Value = text::parse_json(&text, &origin)?;
        if !content.is_object() {
            return Err(Error::usage(format!("{origin}: a predicate is a JSON object")));
        }
        if content.get("predicateType").is_some() && content.get("subject").is_some() {
            return Err(Error::usage(format!("{origin} is a whole in-toto statement, not a predicate"))
                .hint("give its `predicate` alone, as `jq .predicate` prints it"));
        }
        Ok(Self { predicate_type, content })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::assert_fails;

    #[test]
    fn a_type_is_a_short_name_or_a_uri_and_never_a_signatures() {
        assert_eq!("slsaprovenance1".parse::<PredicateType>().unwrap().as_str(), "https://slsa.dev/provenance/v1");
        assert!("urn:example:scan".parse::<PredicateType>().is_ok());
        for wrong in ["", "provenance", "https://example.com/a b", SIGN_PREDICATE] {
            assert!(wrong.parse::<PredicateType>().is_err(), "{wrong}");
        }
    }

    #[test]
    fn a_predicate_is_an_object_unless_its_type_takes_text() {
        let parse = |name: &str, text: &str| Predicate::parse(name.parse().unwrap(), text.as_bytes(), "file");
        assert_eq!(parse("custom", "any text").unwrap().content["Data"], "any text");
        assert!(parse("spdx", "SPDXVersion: SPDX-2.3").unwrap().content.is_string());
        assert_fails(parse("vuln", "[]"), "a JSON object");
        assert_fails(parse("vuln", r#"{"subject": [], "predicateType": ""}"#), "whole in-toto statement");
        assert!(parse("spdxjson", "{").is_err());
    }
}
