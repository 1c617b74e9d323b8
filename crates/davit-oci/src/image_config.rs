//! What an image's config says about its platform and the process to start (image-spec, "Image Configuration").

use davit_base::{Error, Result};
use serde::{Deserialize, Deserializer};

use crate::json::{self, null_as_default};
use crate::{Descriptor, Manifest, Platform, media};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ImageConfig {
    pub platform: Platform,
    pub execution: Execution,
}

/// The config's `config` object.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "PascalCase", default)]
pub struct Execution {
    #[serde(deserialize_with = "string_or_list")]
    pub entrypoint: Vec<String>,
    #[serde(deserialize_with = "string_or_list")]
    pub cmd: Vec<String>,
    #[serde(deserialize_with = "null_as_default")]
    pub env: Vec<String>,
    #[serde(deserialize_with = "null_as_default")]
    pub user: String,
    #[serde(deserialize_with = "null_as_default")]
    pub working_dir: String,
    pub stop_signal: Option<String>,
}

#[derive(Deserialize)]
struct Fields {
    architecture: Option<String>,
    os: Option<String>,
    variant: Option<String>,
    config: Option<Execution>,
}

impl ImageConfig {
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let fields: Fields = json::from_slice(bytes).map_err(|cause| Error::invalid(&cause).with_source(cause))?;
        let platform = Platform {
            architecture: fields.architecture.unwrap_or_default(),
            os: fields.os.unwrap_or_default(),
            variant: fields.variant,
        };
        Ok(Self { platform, execution: fields.config.unwrap_or_default() })
    }

    /// The descriptor of the config, if its media type is that of a container image's.
    pub fn descriptor_in(manifest: &Manifest) -> Option<&Descriptor> {
        let config = manifest.config().filter(|_| !manifest.is_index())?;
        let is_image = match config.media_type.as_str() {
            media::CONFIG | media::DOCKER_CONFIG => true,
            // Registries of 2016 gave Docker the type of any blob for a config, and Docker wrote that down.
            "application/octet-stream" | "application/json" | "text/html" | "" => {
                manifest.media_type() == media::DOCKER_MANIFEST
            }
            _ => false,
        };
        is_image.then_some(config)
    }
}

/// Docker takes a lone string as a list of one.
fn string_or_list<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<String>, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "a command that is a string or a list of strings")]
    enum Command {
        One(String),
        List(Vec<String>),
    }
    Ok(match Option::deserialize(from)? {
        Some(Command::One(program)) => vec![program],
        Some(Command::List(words)) => words,
        None => Vec::new(),
    })
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn reads_keys_in_any_case_nulls_and_a_lone_command() {
        let text = r#"{"OS": "linux", "Architecture": "arm", "Config":
            {"cmd": "bash", "ENV": ["A=b"], "user": "1000", "Entrypoint": null, "workingdir": "/w"}}"#;
        let config = ImageConfig::parse(text.as_bytes()).unwrap();

        assert_eq!(config.platform.to_string(), "linux/arm");
        let expected = Execution {
            entrypoint: Vec::new(),
            cmd: vec!["bash".into()],
            env: vec!["A=b".into()],
            user: "1000".into(),
            working_dir: "/w".into(),
            stop_signal: None,
        };
        assert_eq!(config.execution, expected);
        assert!(ImageConfig::parse(br#"{"config": {"User": "1000", "user": "0"}}"#).is_err());
    }

    #[test]
    fn only_a_docker_manifest_may_have_an_untyped_config() {
        let config = Descriptor::of("application/octet-stream", b"{}");
        for (media_type, is_image) in [(media::DOCKER_MANIFEST, true), (media::MANIFEST, false)] {
            let manifest = Manifest::from_json(&json!({"schemaVersion": 2, "mediaType": media_type, "config": config}));
            assert_eq!(ImageConfig::descriptor_in(&manifest.unwrap()).is_some(), is_image);
        }
    }
}
