//! Any bytes as a manifest or an index, beside a reader that knows only JSON.

use std::path::Path;

use davit_base::ErrorKind;
use davit_oci::{Descriptor, Digest, Manifest, Platform, media};
use serde_json::{Value, json};

use crate::{Target, accepted};

pub struct Manifests;

impl Target for Manifests {
    fn open(_: &Path) -> Self {
        Self
    }

    fn seeds(&self) -> Vec<Vec<u8>> {
        let plain = Descriptor::of(media::EMPTY, b"{}");
        let full = Descriptor {
            artifact_type: Some("a/b".into()),
            platform: Some(Platform::new("linux", "arm", Some("v7"))),
            annotations: [(media::annotation::TITLE.into(), "a".into())].into(),
            urls: vec!["https://example.test/a".into()],
            ..plain.clone()
        };
        let seeds = [
            json!({"schemaVersion": 2, "config": plain, "layers": null, "annotations": null}),
            json!({"schemaVersion": 2, "mediaType": media::MANIFEST, "artifactType": "a/b", "config": plain,
                "layers": [full], "subject": plain, "annotations": {"a": "b"}}),
            json!({"schemaVersion": 2, "mediaType": media::DOCKER_LIST, "manifests": [full, plain]}),
            json!({"schemaVersion": 2, "mediaType": media::NV2_INDEX, "config": plain, "manifests": [plain]}),
        ];
        seeds.map(|seed| seed.to_string().into()).into()
    }

    fn check(&self, input: &[u8]) -> bool {
        let Some(manifest) = accepted(Manifest::parse(input.to_vec()), ErrorKind::InvalidContent) else { return false };
        assert_eq!((&manifest.bytes()[..], manifest.digest()), (input, &Digest::of(input)));
        assert!(if manifest.is_index() { manifest.layers() } else { manifest.manifests() }.is_empty());
        assert!(manifest.is_index() || manifest.config().is_some());

        // A field that davit passes over may hold what `Value` cannot, such as a number of any size.
        if let Ok(document) = serde_json::from_slice::<Value>(input) {
            let field = |object: &Value, name: &str| davit_oci::json::field(object, name).unwrap().clone();
            let list = |name: &str| field(&document, name).as_array().cloned().unwrap_or_default();
            let one = |name: &str| Vec::from_iter(Some(field(&document, name)).filter(|one| !one.is_null()));
            let stated = [one("config"), list("layers"), list("manifests"), one("subject")].concat();
            let stated: Vec<_> = stated.iter().map(|one| (field(one, "digest"), field(one, "size"))).collect();
            let read = manifest.blobs().chain(manifest.manifests()).chain(manifest.subject());
            assert_eq!(read.map(|one| (json!(one.digest), json!(one.size))).collect::<Vec<_>>(), stated);
            assert_eq!(field(&document, "schemaVersion"), 2);
        }
        for descriptor in manifest.blobs().chain(manifest.manifests()).chain([&manifest.referrer_descriptor()]) {
            assert_eq!(serde_json::from_value::<Descriptor>(json!(descriptor)).unwrap(), *descriptor);
            if let Some(offered) = &descriptor.platform {
                assert!(Platform::new("linux", "arm", None).rank(offered).is_none() || offered.os == "linux");
                assert!(!offered.to_string().contains(char::is_control));
            }
        }
        true
    }
}
