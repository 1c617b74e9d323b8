//! Keeps an image's signatures, so that it can be verified again with the registry down.
//!
//! No verdict is kept, only what the registry served: the signatures that counted and the indexes that they sign, in
//! `oci/signatures/`. Every start puts them to the rules, keys and clock of that moment. If they fall short, the
//! registry is asked as if nothing had been kept.

mod recorder;

use std::collections::{BTreeSet, HashSet};
use std::path::PathBuf;

use base64::prelude::{BASE64_STANDARD, Engine};
use davit_base::{Error, Result, task};
use davit_oci::{Digest, Location, Manifest, Memory, Reference, Source, resolve};
use davit_store::{StateDir, durable, files};
use davit_trust::{Admitted, NoRule, Trust, Want};
use serde::{Deserialize, Serialize};

use self::recorder::{Recorder, Seen};
use crate::Node;
use crate::disk::pull_failed;
use crate::metrics::Tally;

const VERSION: u32 = 1;

/// The stored form. Content is in base64, since a manifest's bytes must not change.
#[derive(Serialize, Deserialize)]
struct Kept {
    version: u32,
    manifests: Vec<KeptManifest>,
    blobs: Vec<String>,
}

#[derive(Serialize, Deserialize)]
struct KeptManifest {
    tag: Option<String>,
    content: String,
}

fn path(root: &StateDir, image: &Digest) -> PathBuf {
    root.signatures(image)
}

/// A kept file as a repository at `location`. `None` if it is damaged.
pub(crate) fn open(bytes: &[u8], location: Location) -> Option<Memory> {
    let kept = serde_json::from_slice::<Kept>(bytes).ok().filter(|kept| kept.version == VERSION)?;
    let memory = Memory::at(location);
    for KeptManifest { tag, content } in kept.manifests {
        memory.add_manifest(&Manifest::parse(BASE64_STANDARD.decode(content).ok()?).ok()?, tag.as_deref());
    }
    for blob in kept.blobs {
        memory.add_blob("", BASE64_STANDARD.decode(blob).ok()?);
    }
    Some(memory)
}

impl Node {
    /// [`Trust::admit`] for an image that is to become a disk: by the kept signatures if they suffice, else by `source`.
    pub async fn admit_image(
        &self,
        trust: &Trust,
        source: &dyn Source,
        reference: &Reference,
        want: &Want,
    ) -> Result<Admitted> {
        if trust.has_rule(reference)
            && let Some(kept) = self.kept(source, reference, want).await
        {
            match trust.admit(&kept, reference, want, NoRule::Warn).await {
                Ok(admitted) => return Ok(admitted),
                Err(error) => tracing::debug!("the kept signatures fall short: {error}"),
            }
        }
        let recorder = Recorder::new(source);
        let admitted = trust.admit(&recorder, reference, want, NoRule::Warn).await.map_err(pull_failed);
        match &admitted {
            Ok(admitted) if admitted.signers().is_empty() => {}
            Ok(admitted) => {
                if let Err(error) = keep(&self.host.state_dir, &recorder.finish(), admitted).await {
                    tracing::warn!("the signatures are not kept for a start without the registry: {error}");
                }
            }
            Err(error) => {
                let tally = Tally::default();
                tally.failed(error);
                tally.save(&self.host.state_dir).await;
            }
        }
        admitted
    }

    /// Only for a reference by digest: a tag means what the registry says now.
    async fn kept(&self, source: &dyn Source, reference: &Reference, want: &Want) -> Option<Memory> {
        let top = reference.digest.as_ref()?;
        let image = match want {
            Want::Top => top.clone(),
            Want::Digest(image) => image.clone(),
            Want::Platform(platform) => {
                let top = self.host.blobs().manifest(top).ok()??;
                resolve::for_platform(source, top, platform).await.ok()?.pop()?.digest().clone()
            }
        };
        open(&files::read_optional(&path(&self.host.state_dir, &image)).ok()??, reference.location.clone())
    }
}

/// Stores the signatures that counted, with the manifests that lead to them, in place of those kept before.
async fn keep(root: &StateDir, seen: &Seen, admitted: &Admitted) -> Result<()> {
    let image = admitted.manifest().digest();
    let mut above = HashSet::from([image]);
    for _ in 0..resolve::MAX_NESTING {
        let lists = |index: &Manifest| index.manifests().iter().any(|entry| above.contains(&entry.digest));
        let indexes: Vec<_> = seen.manifests.iter().filter(|(_, (index, _))| lists(index)).map(|at| at.0).collect();
        above.extend(indexes);
    }
    let counted: BTreeSet<&Digest> = admitted.signers().iter().map(|signer| &signer.signature).collect();
    let (mut kept, mut held) = (Kept { version: VERSION, manifests: Vec::new(), blobs: Vec::new() }, BTreeSet::new());
    for (digest, (manifest, tag)) in &seen.manifests {
        let own: Vec<&Digest> = manifest.blobs().map(|blob| &blob.digest).filter(|one| counted.contains(one)).collect();
        let tag = match (own.is_empty(), above.contains(digest)) {
            (false, _) => tag.clone(),
            // A signed index above an image is looked for behind tags.
            (true, true) => manifest.is_index().then(|| digest.fallback_tag()),
            (true, false) => continue,
        };
        kept.manifests.push(KeptManifest { tag, content: BASE64_STANDARD.encode(manifest.bytes()) });
        held.extend(own);
    }
    kept.blobs.extend(held.into_iter().filter_map(|digest| seen.blobs.get(digest)).map(|b| BASE64_STANDARD.encode(b)));
    if kept.blobs.len() < counted.len() {
        return Err(Error::invalid("too much else is attached to the image"));
    }
    let (path, bytes) = (path(root, image), serde_json::to_vec(&kept).map_err(Error::storage)?);
    task::blocking(move || match files::read_optional(&path)?.is_some_and(|before| before == bytes) {
        true => Ok(()),
        false => durable::write(&path, &bytes),
    })
    .await
}
