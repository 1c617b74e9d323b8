//! Builds the manifests and the index of a push.

use davit_base::Result;
use davit_oci::{Annotations, Descriptor, Manifest, media};
use serde_json::{Value, json};

/// What one kind of push makes of one platform's paths.
pub struct ManifestDraft {
    pub artifact_type: Option<String>,
    pub config: Descriptor,
    pub layers: Vec<Descriptor>,
    pub annotations: Annotations,
}

impl ManifestDraft {
    /// The user's `annotations` win over the draft's.
    pub fn build(mut self, annotations: &Annotations, subject: Option<&Descriptor>) -> Result<Manifest> {
        let mut content = json!({"mediaType": media::MANIFEST, "config": self.config, "layers": self.layers});
        if let Some(artifact_type) = self.artifact_type {
            content["artifactType"] = artifact_type.into();
        }
        if let Some(subject) = subject {
            content["subject"] = json!(subject);
        }
        self.annotations.extend(annotations.clone());
        finish(content, &self.annotations)
    }
}

pub fn index(entries: &[Descriptor], annotations: &Annotations) -> Result<Manifest> {
    finish(json!({"mediaType": media::INDEX, "manifests": entries}), annotations)
}

fn finish(mut content: Value, annotations: &Annotations) -> Result<Manifest> {
    content["schemaVersion"] = 2.into();
    if !annotations.is_empty() {
        content["annotations"] = json!(annotations);
    }
    Manifest::from_json(&content)
}
