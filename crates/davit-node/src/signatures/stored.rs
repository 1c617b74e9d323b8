//! The file under `oci/signatures/` that keeps one image's signatures.

use std::collections::{BTreeSet, HashSet};

use base64::prelude::{BASE64_STANDARD, Engine};
use davit_base::{Error, Result, task};
use davit_oci::{Digest, Location, Manifest, Memory, resolve};
use davit_store::{StateDir, durable, files};
use davit_trust::Admitted;
use serde::{Deserialize, Serialize};

use super::recorder::{RecordedManifest, Recording};

const VERSION: u32 = 1;

/// Content is in base64, since a manifest's bytes must not change.
#[derive(Serialize, Deserialize)]
struct SignatureFile {
    version: u32,
    manifests: Vec<StoredManifest>,
    blobs: Vec<String>,
}

#[derive(Serialize, Deserialize)]
struct StoredManifest {
    tag: Option<String>,
    content: String,
}

/// Reads the file as a repository at `location`. Returns `None` if it is damaged.
pub fn parse(bytes: &[u8], location: Location) -> Option<Memory> {
    let file = serde_json::from_slice::<SignatureFile>(bytes).ok().filter(|file| file.version == VERSION)?;
    let repository = Memory::at(location);
    for StoredManifest { tag, content } in file.manifests {
        let manifest = Manifest::parse(BASE64_STANDARD.decode(content).ok()?).ok()?;
        repository.add_manifest(&manifest, tag.as_deref());
    }
    for blob in file.blobs {
        repository.add_blob("", BASE64_STANDARD.decode(blob).ok()?);
    }
    Some(repository)
}

/// Stores the signatures, attestations and sidecars that counted, with the manifests that lead to them, in place of those kept before.
pub async fn write(state_dir: &StateDir, recording: &Recording, admitted: &Admitted) -> Result<()> {
    let bytes = serde_json::to_vec(&select(recording, admitted)?).map_err(Error::storage)?;
    let path = state_dir.signatures(admitted.manifest().digest());
    task::blocking(move || {
        let is_unchanged = files::read_optional(&path)?.is_some_and(|before| before == bytes);
        if is_unchanged { Ok(()) } else { durable::write(&path, &bytes) }
    })
    .await
}

fn select(recording: &Recording, admitted: &Admitted) -> Result<SignatureFile> {
    let subjects = image_and_its_indexes(recording, admitted.manifest().digest());
    let counted = admitted.evidence();

    let mut manifests = Vec::new();
    let mut signatures = BTreeSet::new();
    for (digest, RecordedManifest { manifest, tag }) in &recording.manifests {
        let own: Vec<&Digest> = manifest.blobs().map(|blob| &blob.digest).filter(|it| counted.contains(it)).collect();
        let tag = if !own.is_empty() {
            tag.clone()
        } else if subjects.contains(digest) {
            // Verification looks for a signed index above an image by listing tags, so an index needs one.
            manifest.is_index().then(|| digest.fallback_tag())
        } else {
            continue;
        };
        manifests.push(StoredManifest { tag, content: BASE64_STANDARD.encode(manifest.bytes()) });
        signatures.extend(own);
    }

    let recorded = signatures.into_iter().filter_map(|digest| recording.blobs.get(digest));
    let blobs: Vec<String> = recorded.map(|bytes| BASE64_STANDARD.encode(bytes)).collect();
    if blobs.len() < counted.len() {
        return Err(Error::invalid("too much else is attached to the image"));
    }
    Ok(SignatureFile { version: VERSION, manifests, blobs })
}

/// The image's digest, and those of the recorded indexes that list it, directly or through one another.
fn image_and_its_indexes<'a>(recording: &'a Recording, image: &'a Digest) -> HashSet<&'a Digest> {
    let mut found = HashSet::from([image]);
    for _ in 0..resolve::MAX_NESTING {
        for (digest, recorded) in &recording.manifests {
            if recorded.manifest.manifests().iter().any(|entry| found.contains(&entry.digest)) {
                found.insert(digest);
            }
        }
    }
    found
}
