//! Keeps an image's signatures, so that it can be verified again with the registry down.
//!
//! No verdict is kept, only what the registry served: the signatures that counted and the indexes that they sign, in
//! `oci/signatures/`. Every start puts them to the rules, keys and clock of that moment. If they fall short, the
//! registry is asked as if nothing had been kept.

use std::collections::{BTreeMap, HashSet};
use std::path::PathBuf;
use std::sync::{Mutex, PoisonError};

use async_trait::async_trait;
use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use davit_base::{Error, Result, task};
use davit_oci::{ByteStream, Descriptor, Digest, Manifest, Memory, Place, Reference, Selector, Source, resolve};
use davit_store::{Root, durable, files};
use davit_trust::{Admitted, NoRule, Trust, Want};
use serde::{Deserialize, Serialize};

use crate::Host;
use crate::disk::pull_failed;
use crate::metrics::Tally;

const VERSION: u32 = 1;

/// What one verification may hold in memory: over a thousand ordinary signatures. The rest is checked, but not kept.
const MOST_BYTES: u64 = 16 << 20;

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

fn path(root: &Root, image: &Digest) -> PathBuf {
    root.path().join("oci/signatures").join(image.algorithm().name()).join(image.hex())
}

/// A kept file as a repository at `place`. `None` if it is damaged.
pub(crate) fn open(bytes: &[u8], place: Place) -> Option<Memory> {
    let kept = serde_json::from_slice::<Kept>(bytes).ok().filter(|kept| kept.version == VERSION)?;
    let memory = Memory::at(place);
    for KeptManifest { tag, content } in kept.manifests {
        memory.add_manifest(&Manifest::parse(BASE64_STANDARD.decode(content).ok()?).ok()?, tag.as_deref());
    }
    for blob in kept.blobs {
        memory.add_blob("", BASE64_STANDARD.decode(blob).ok()?);
    }
    Some(memory)
}

impl Host {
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
        let recorder = Recorder { source, seen: Mutex::default() };
        let admitted = trust.admit(&recorder, reference, want, NoRule::Warn).await.map_err(pull_failed);
        match &admitted {
            Ok(admitted) if admitted.signers().is_empty() => {}
            Ok(admitted) => {
                let seen = recorder.seen.into_inner().unwrap_or_else(PoisonError::into_inner);
                if let Err(error) = seen.keep(&self.root, admitted).await {
                    tracing::warn!("the signatures are not kept for a start without the registry: {error}");
                }
            }
            Err(error) => {
                let tally = Tally::default();
                tally.failed(error);
                tally.save(&self.root).await;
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
                let top = self.blobs().manifest(top).ok()??;
                resolve::for_platform(source, top, platform).await.ok()?.pop()?.digest().clone()
            }
        };
        open(&files::read_optional(&path(&self.root, &image)).ok()??, reference.place.clone())
    }
}

#[derive(Default)]
struct Seen {
    manifests: BTreeMap<Digest, (Manifest, Option<String>)>,
    blobs: BTreeMap<Digest, Bytes>,
    bytes: u64,
}

impl Seen {
    fn has_room(&mut self, size: u64) -> bool {
        let fits = size <= MOST_BYTES - self.bytes;
        self.bytes += if fits { size } else { 0 };
        fits
    }

    async fn keep(self, root: &Root, admitted: &Admitted) -> Result<()> {
        let image = admitted.manifest().digest();
        let mut above = HashSet::from([image]);
        for _ in 0..resolve::MAX_NESTING {
            let lists = |index: &Manifest| index.manifests().iter().any(|entry| above.contains(&entry.digest));
            let indexes: Vec<_> = self.manifests.iter().filter(|(_, (index, _))| lists(index)).map(|at| at.0).collect();
            above.extend(indexes);
        }
        let counted: HashSet<&Digest> = admitted.signers().iter().map(|signer| &signer.signature).collect();
        let mut kept = Kept { version: VERSION, manifests: Vec::new(), blobs: Vec::new() };
        for (digest, (manifest, tag)) in &self.manifests {
            let signs = counted.contains(digest) || manifest.blobs().any(|blob| counted.contains(&blob.digest));
            let tag = match (signs, above.contains(digest)) {
                (true, _) => tag.clone(),
                // A signed index above an image is looked for behind tags.
                (false, true) => manifest.is_index().then(|| digest.fallback_tag()),
                (false, false) => continue,
            };
            kept.manifests.push(KeptManifest { tag, content: BASE64_STANDARD.encode(manifest.bytes()) });
            let own = manifest.blobs().filter(|blob| counted.contains(digest) || counted.contains(&blob.digest));
            kept.blobs.extend(own.filter_map(|blob| self.blobs.get(&blob.digest)).map(|b| BASE64_STANDARD.encode(b)));
        }
        let (path, bytes) = (path(root, image), serde_json::to_vec(&kept).map_err(Error::storage)?);
        task::blocking(move || match files::read_optional(&path)?.is_some_and(|before| before == bytes) {
            true => Ok(()),
            false => durable::write(&path, &bytes),
        })
        .await
    }
}

/// A source that remembers what it served.
struct Recorder<'a> {
    source: &'a dyn Source,
    seen: Mutex<Seen>,
}

impl Recorder<'_> {
    fn seen(&self) -> std::sync::MutexGuard<'_, Seen> {
        self.seen.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[async_trait]
impl Source for Recorder<'_> {
    fn place(&self) -> &Place {
        self.source.place()
    }

    async fn manifest(&self, selector: &Selector) -> Result<Manifest> {
        let manifest = self.source.manifest(selector).await?;
        let mut seen = self.seen();
        if seen.has_room(manifest.size()) {
            let entry = seen.manifests.entry(manifest.digest().clone()).or_insert_with(|| (manifest.clone(), None));
            if let Selector::Tag(tag) = selector {
                entry.1 = Some(tag.clone());
            }
        }
        Ok(manifest)
    }

    async fn blob(&self, blob: &Descriptor, offset: u64) -> Result<ByteStream> {
        if offset > 0 || !self.seen().has_room(blob.size) {
            return self.source.blob(blob, offset).await;
        }
        let bytes = davit_oci::read_blob(self.source, blob, MOST_BYTES).await?;
        self.seen().blobs.insert(blob.digest.clone(), bytes.clone());
        Ok(Box::pin(futures_util::stream::iter([Ok(bytes)])))
    }

    async fn referrers(&self, subject: &Digest) -> Result<Vec<Descriptor>> {
        self.source.referrers(subject).await
    }

    async fn config_referrers(&self, subject: &Digest) -> Result<Vec<Descriptor>> {
        self.source.config_referrers(subject).await
    }

    async fn tags(&self) -> Result<Vec<String>> {
        self.source.tags().await
    }
}
