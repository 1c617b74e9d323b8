//! The values that prove that content passed the trust check. Only admission can make them.

use std::collections::BTreeSet;

use davit_base::{Error, Result};
use davit_oci::{Digest, ImageConfig, Manifest, Platform, Reference, Source, json, read_blob};
use serde::Deserialize;

use crate::report::Signer;
use crate::sidecar::chain::Chain;

/// As for a root disk. An image's config holds its whole history.
const MAX_CONFIG_BYTES: u64 = 8 << 20;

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
        self.check_stated_platform(source, wanted, |stated| suits(stated, wanted)).await
    }

    /// Like [`Self::check_platform`], for a package. If no index chose it, its publisher has only this build, so any
    /// that the host [may run](Platform::may_run) will do.
    pub async fn check_package_platform(&self, source: &dyn Source, host: &Platform) -> Result<()> {
        let is_only_build = self.path.len() == 1;
        self.check_stated_platform(source, host, |stated| suits(stated, host) || is_only_build && host.may_run(stated))
            .await
    }

    async fn check_stated_platform(
        &self,
        source: &dyn Source,
        wanted: &Platform,
        accepts: impl Fn(&Platform) -> bool,
    ) -> Result<()> {
        let chosen_by_signed_index = self.path.len() > 1 && self.unsigned_indexes == 0;
        if self.signers.is_empty() || chosen_by_signed_index {
            return Ok(());
        }

        match config_platform(source, self.manifest()).await.map_err(|error| error.context(&self.reference))? {
            Some(stated) if !accepts(&stated) => Err(Error::verification(format!(
                "{}: what is signed is for {stated}, not for {wanted}",
                self.reference
            ))
            .hint("choose another with --platform, or ask the publisher for a signed index")),
            _ => Ok(()),
        }
    }
}

/// A config often leaves out the variant that its index entry has.
fn suits(stated: &Platform, wanted: &Platform) -> bool {
    let variant = stated.variant.clone().or_else(|| wanted.variant.clone());
    wanted.rank(&Platform { variant, ..stated.clone() }).is_some()
}

/// The platform that a manifest's config names, read as Go reads it. An image's config must be readable.
async fn config_platform(source: &dyn Source, manifest: &Manifest) -> Result<Option<Platform>> {
    #[derive(Deserialize)]
    struct Stated {
        os: Option<String>,
        architecture: Option<String>,
        variant: Option<String>,
    }

    let is_image = ImageConfig::descriptor_in(manifest).is_some();
    let Some(config) = manifest.config().filter(|config| config.size > "{}".len() as u64) else { return Ok(None) };
    if !is_image && !config.media_type.ends_with("+json") {
        return Ok(None);
    }

    match json::from_slice(&read_blob(source, config, MAX_CONFIG_BYTES).await?) {
        Ok(Stated { os: Some(os), architecture: Some(architecture), variant }) => {
            Ok((!os.is_empty() && !architecture.is_empty()).then_some(Platform { os, architecture, variant }))
        }
        Err(cause) if is_image => Err(Error::invalid(format!("its config is malformed: {:.200}", cause.to_string()))),
        _ => Ok(None),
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
