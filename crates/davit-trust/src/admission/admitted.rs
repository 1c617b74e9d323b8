//! The values that prove that content passed the trust check. Only admission can make them.

use std::collections::BTreeSet;

use davit_base::{Error, Result};
use davit_oci::{Descriptor, Digest, MAX_MANIFEST, Manifest, Platform, Reference, Source, read_blob};

use crate::report::Signer;
use crate::sidecar::chain::Chain;

/// A manifest that passed the trust check. Materialising requires one.
#[derive(Clone, Debug)]
pub struct Admitted {
    pub(super) reference: Reference,
    /// From what the reference named down to the wanted manifest; never empty.
    pub(super) path: Vec<Manifest>,
    /// How many manifests at the start of `path` the signatures do not cover.
    pub(super) unsigned_indexes: usize,
    pub(super) signers: Vec<Signer>,
    pub(super) chain: Option<Chain>,
}

impl Admitted {
    /// The reference as the user gave it.
    pub fn reference(&self) -> &Reference {
        &self.reference
    }

    /// What the reference named: an index, which may be unsigned, or [`Admitted::manifest`] itself.
    pub fn top(&self) -> &Manifest {
        &self.path[0]
    }

    pub fn manifest(&self) -> &Manifest {
        &self.path[self.path.len() - 1]
    }

    /// The signatures and the required attestations that counted. Empty if no signature was checked.
    pub fn signers(&self) -> &[Signer] {
        &self.signers
    }

    /// The sidecar chain, if a rule required one.
    pub fn chain(&self) -> Option<&Chain> {
        self.chain.as_ref()
    }

    /// An annotation of the manifest, or else of an index above it. If signatures were checked, an index that they do
    /// not cover has no say.
    pub fn annotation(&self, key: &str) -> Option<&str> {
        self.path[self.unsigned_indexes..].iter().rev().find_map(|manifest| manifest.annotation(key))
    }

    /// The blobs that the verdict rests on: signatures, attestations, sidecars and the sidecars' signatures.
    pub fn evidence(&self) -> BTreeSet<&Digest> {
        let mut blobs: BTreeSet<&Digest> = self.signers.iter().map(|signer| &signer.signature).collect();
        if let Some(chain) = &self.chain {
            blobs.extend(chain.sidecars.iter().flat_map(|sidecar| &sidecar.signers).map(|signer| &signer.signature));
            blobs.extend(&chain.blobs);
        }
        blobs
    }

    /// Refuses signed content whose own config names a platform that does not suit `wanted`, unless a signed index
    /// chose it. For a consumer that will run the content.
    pub async fn check_platform(&self, source: &dyn Source, wanted: &Platform) -> Result<()> {
        let chosen_by_signed_index = self.path.len() > 1 && self.unsigned_indexes == 0;
        let is_json = |config: &&Descriptor| config.media_type.ends_with("+json") && config.size > "{}".len() as u64;
        let Some(config) = self.manifest().config().filter(is_json) else { return Ok(()) };
        if self.signers.is_empty() || chosen_by_signed_index {
            return Ok(());
        }

        let stated = serde_json::from_slice::<Platform>(&read_blob(source, config, MAX_MANIFEST).await?).ok();
        match stated.filter(|stated| !stated.os.is_empty() && !stated.architecture.is_empty()) {
            Some(stated) if wanted.rank(&stated).is_none() => Err(Error::verification(format!(
                "{}: what is signed is for {stated}, not for {wanted}",
                self.reference
            ))
            .hint("choose another with --platform, or ask the publisher for a signed index")),
            _ => Ok(()),
        }
    }
}

/// A file that passed the trust check.
#[derive(Clone, Debug)]
pub struct AdmittedBlob {
    pub(super) digest: Digest,
    pub(super) signers: Vec<Signer>,
}

impl AdmittedBlob {
    pub fn digest(&self) -> &Digest {
        &self.digest
    }

    /// Empty if no signature was checked.
    pub fn signers(&self) -> &[Signer] {
        &self.signers
    }
}
