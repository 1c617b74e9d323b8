//! Keyless Sigstore: a short-lived Fulcio certificate, and a log's word that it was used while it was valid.
//!
//! Every form of such a signature is put into a bundle and given to `sigstore-verify`, which checks the chain, the
//! SCT, the log's proof and promise, timestamps, the signature, and that the entry is about this signature. What
//! it leaves out is in [`TrustedRoot::verify`]. Identities are matched here.

mod identity;
mod rekor;
mod root;
mod tuf;

use std::path::Path;
use std::sync::Arc;

use davit_base::{Error, Result, task};
use davit_remote::Client;
use jiff::Timestamp;
use sigstore_verify::types::Bundle;
use url::Url;

pub use self::identity::{Identity, IdentityOptions};
use self::root::{SignedBy, TrustedRoot, UnknownAuthority};
use self::tuf::Refresh;
pub use self::tuf::Tuf;
use crate::cosign::Evidence;
use crate::cosign::log::Log;
use crate::key::{Message, PublicKey};
use crate::signature::Proof;

/// One Sigstore instance, as a verifier sees it.
pub struct Sigstore {
    client: Client,
    roots: Roots,
    /// The log to search; by default the one that the trusted root names.
    rekor: Option<Url>,
}

enum Roots {
    File(Arc<TrustedRoot>),
    Tuf(Arc<Tuf>),
}

impl Sigstore {
    pub fn new(client: Client, trusted_root: Option<&Path>, tuf: Arc<Tuf>, rekor: Option<Url>) -> Result<Self> {
        let file = trusted_root.map(TrustedRoot::read).transpose()?;
        Ok(Self { client, roots: file.map_or(Roots::Tuf(tuf), |root| Roots::File(Arc::new(root))), rekor })
    }

    /// Proves that `identity` made the signature.
    pub async fn verify(&self, evidence: &Evidence, certificate: &[u8], identity: &Identity) -> Result<Proof> {
        // The identity is checked first, so that a stranger's signature causes no request.
        let certified = identity.check(certificate)?;
        let witnessed_at = self.verify_with_log(evidence, SignedBy::Certificate(certificate.to_vec())).await?;
        let checks = vec!["certificate chain", "certificate transparency", "identity", "transparency log"];
        Ok(Proof { key: certified.key.fingerprint(), identity: Some(certified.identity), witnessed_at, checks })
    }

    /// Proves that a log holds this signature by `key`. That does not date it: with no certificate to bound the time,
    /// anyone can enter an old signature again.
    pub async fn verify_logged(&self, evidence: &Evidence, key: &PublicKey) -> Result<()> {
        self.verify_with_log(evidence, SignedBy::Key(key.clone())).await.map(drop)
    }

    /// Returns the earliest time at which a log or a timestamp authority saw the signature.
    async fn verify_with_log(&self, evidence: &Evidence, signer: SignedBy) -> Result<Option<Timestamp>> {
        let root = match &self.roots {
            Roots::File(root) => root.clone(),
            Roots::Tuf(tuf) => tuf.root(Refresh::IfStale).await?,
        };
        let bundles = match &evidence.log {
            Log::Bundled(bundle) => vec![Bundle::clone(bundle)],
            Log::Promised(promise) => vec![rekor::bundle_of_promise(promise, evidence, &signer)?],
            Log::LookUp => {
                let url = self.rekor.clone().map_or_else(|| root.rekor_url(), Ok)?;
                rekor::look_up(&self.client, &url, evidence, &signer).await?
            }
        };

        let attempt = |root: Arc<TrustedRoot>| {
            let bundles = bundles.clone();
            let artifact = evidence.artifact.clone();
            let signer = signer.clone();
            task::blocking(move || verify_any(&root, &bundles, &artifact, &signer))
        };
        match (attempt(root).await, &self.roots) {
            (Err(error), Roots::Tuf(tuf)) if error.find::<UnknownAuthority>().is_some() => {
                attempt(tuf.root(Refresh::Always).await?).await
            }
            (outcome, _) => outcome,
        }
    }
}

/// The earliest time among the bundles that verify. If none does, the first one's error.
fn verify_any(
    root: &TrustedRoot,
    bundles: &[Bundle],
    artifact: &Message,
    signer: &SignedBy,
) -> Result<Option<Timestamp>> {
    let mut times = Vec::new();
    let mut first_error = None;
    for bundle in bundles {
        match root.verify(bundle, artifact, signer) {
            Ok(time) => times.push(time),
            Err(error) => first_error = first_error.or(Some(error)),
        }
    }
    let no_entry = || Error::verification("the log has no entry for it");
    times.into_iter().min().ok_or_else(|| first_error.unwrap_or_else(no_entry))
}
