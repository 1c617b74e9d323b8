//! Cosign keeps all signatures of an image as the layers of one manifest under one tag. Copying that tag must add to
//! the target's own signatures, not replace them.

use std::sync::{Mutex, PoisonError};

use davit_base::{Error, Result};
use serde_json::json;

use crate::{Descriptor, Manifest, Target, media};

/// Each round beyond the second means that another writer changed the tag meanwhile.
const MAX_ROUNDS: usize = 32;

/// Makes `tag` hold all the layers of `incoming`, whose blobs are there already. Unless both sides have entries of
/// their own, the manifest keeps its digest.
pub(super) async fn merge(target: &dyn Target, tag: &str, incoming: &Manifest) -> Result<()> {
    // A merged manifest needs a config blob of its own, which cannot be stored from inside `update_tag`.
    let mut stored_config = None;
    for _ in 0..MAX_ROUNDS {
        let needed_config = Mutex::new(None);
        let change = |current: Option<&Manifest>| {
            let Some(current) = current else { return Ok(Some(incoming.clone())) };
            if missing_layers(incoming, current).next().is_none() {
                return Ok(None);
            }
            if missing_layers(current, incoming).next().is_none() {
                return Ok(Some(incoming.clone()));
            }

            let layers: Vec<&Descriptor> = current.layers().iter().chain(missing_layers(incoming, current)).collect();
            let config = config_of(&layers);
            let descriptor = Descriptor::of(media::CONFIG, config.as_bytes());
            if stored_config.as_ref() != Some(&descriptor) {
                *needed_config.lock().unwrap_or_else(PoisonError::into_inner) = Some(config);
                return Ok(None);
            }
            let merged =
                json!({"schemaVersion": 2, "mediaType": media::MANIFEST, "config": descriptor, "layers": layers});
            Manifest::from_json(&merged).map(Some)
        };

        target.update_tag(tag, &change).await?;
        let Some(config) = needed_config.into_inner().unwrap_or_else(PoisonError::into_inner) else { return Ok(()) };
        stored_config = Some(target.put_bytes(media::CONFIG, config.into()).await?);
    }
    Err(Error::network(format!("{}:{tag} changed under each of {MAX_ROUNDS} merges", target.location())))
}

/// The layers of `from` that `within` lacks. Two signatures of one payload differ only in their annotations.
fn missing_layers<'a>(from: &'a Manifest, within: &'a Manifest) -> impl Iterator<Item = &'a Descriptor> {
    from.layers().iter().filter(|layer| !within.layers().contains(layer))
}

/// A config like the one that cosign writes. The layers are not compressed, so each is its own diff ID.
fn config_of(layers: &[&Descriptor]) -> String {
    let diff_ids: Vec<_> = layers.iter().map(|layer| &layer.digest).collect();
    json!({"architecture": "", "os": "", "config": {}, "rootfs": {"type": "layers", "diff_ids": diff_ids}}).to_string()
}
