//! An image's config, as far as the pages show it.

use davit_base::Result;
use davit_oci::{ImageConfig, Manifest, Source, read_blob};
use jiff::Timestamp;
use serde_json::Value;

/// Far above a usual config. A page of tags reads one for each row.
const MAX_CONFIG_BYTES: u64 = 1 << 20;

pub struct Config {
    pub parsed: ImageConfig,
    pub json: Value,
}

impl Config {
    /// `None` if the manifest is no image, or its config is absent, too large or malformed.
    pub async fn read(source: &dyn Source, manifest: &Manifest) -> Result<Option<Self>> {
        let Some(descriptor) = ImageConfig::descriptor_in(manifest) else { return Ok(None) };
        let bytes = match read_blob(source, descriptor, MAX_CONFIG_BYTES).await {
            Ok(bytes) => bytes,
            Err(error) if error.is_local() => return Err(error),
            Err(_) => return Ok(None),
        };
        let (Ok(parsed), Ok(json)) = (ImageConfig::parse(&bytes), serde_json::from_slice(&bytes)) else {
            return Ok(None);
        };
        Ok(Some(Self { parsed, json }))
    }

    pub fn platform(&self) -> Option<String> {
        let platform = &self.parsed.platform;
        (!platform.os.is_empty() && !platform.architecture.is_empty()).then(|| platform.to_string())
    }

    /// `None` also for the start of 1970, which reproducible builds write.
    pub fn created(&self) -> Option<Timestamp> {
        self.json["created"].as_str()?.parse().ok().filter(|time: &Timestamp| time.as_second() > 0)
    }

    /// The build step of each layer, lowest first. A step that is not stated is empty.
    pub fn layer_steps(&self) -> Vec<&str> {
        let history = self.json["history"].as_array().map(Vec::as_slice).unwrap_or_default();
        let with_layers = history.iter().filter(|step| step["empty_layer"] != true);
        with_layers.map(|step| build_step(step["created_by"].as_str().unwrap_or_default())).collect()
    }

    /// The keys of an object under `config`, such as `ExposedPorts`.
    pub fn keys(&self, field: &str) -> Vec<&str> {
        self.json["config"][field].as_object().map(|map| map.keys().map(String::as_str).collect()).unwrap_or_default()
    }

    pub fn labels(&self) -> impl Iterator<Item = (&str, &str)> {
        let labels = self.json["config"]["Labels"].as_object().into_iter().flatten();
        labels.filter_map(|(key, value)| Some((key.as_str(), value.as_str()?)))
    }
}

/// A step without what Docker's builders add to it.
fn build_step(created_by: &str) -> &str {
    created_by.trim_start_matches("/bin/sh -c #(nop)").trim_end_matches("# buildkit").trim()
}
