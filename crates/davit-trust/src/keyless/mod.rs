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
use davit_oci::Digest;
use davit_remote::Client;
use jiff::Timestamp;
use sigstore_verify::types::Bundle;
use url::Url;

pub use self::identity::{Identity, IdentityOptions};
pub use self::rekor::Promise;
use self::root::{Refusal, Signed, TrustedRoot};
pub use self::tuf::Tuf;
use crate::cosign::{Evidence, Log};
use crate::key::PublicKey;
use crate::signature::Proof;

/// One Sigstore instance, as a verifier sees it.
pub struct Sigstore {
    client: Client,
    roots: Roots,
    /// Else the log that the trusted root names.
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
        // First, so that a stranger's signature causes no request. The certificate is verified next.
        let (key, names): (Digest, _) = identity.claimed_by(certificate)?;
        let witnessed_at = self.logged(evidence, Signed::Certificate(certificate.to_vec())).await?;
        let checks = vec!["certificate chain", "certificate transparency", "identity", "transparency log"];
        Ok(Proof { key, identity: Some(names), witnessed_at, checks })
    }

    /// Proves that a log holds this signature by `key`. That does not date it: with no certificate to bound the time,
    /// anyone can enter an old signature again.
    pub async fn verify_logged(&self, evidence: &Evidence, key: &PublicKey) -> Result<()> {
        self.logged(evidence, Signed::Key(key.clone())).await.map(drop)
    }

    async fn logged(&self, evidence: &Evidence, signed: Signed) -> Result<Option<Timestamp>> {
        let root = match &self.roots {
            Roots::File(root) => root.clone(),
            Roots::Tuf(tuf) => tuf.root(false).await?,
        };
        let bundles = match &evidence.log {
            Log::Bundled(bundle) => vec![Bundle::clone(bundle)],
            Log::Promised(promise) => vec![promise.bundle(evidence, &signed)?],
            Log::LookUp => {
                let url = self.rekor.clone().map_or_else(|| root.rekor_url(), Ok)?;
                rekor::look_up(&self.client, &url, evidence, &signed).await?
            }
        };
        let attempt = |root: Arc<TrustedRoot>| {
            let (bundles, artifact, signed) = (bundles.clone(), evidence.artifact.clone(), signed.clone());
            task::blocking(move || {
                let (times, refusals): (Vec<_>, Vec<_>) =
                    bundles.iter().map(|bundle| root.verify(bundle, &artifact, &signed)).partition(Result::is_ok);
                let earliest = times.into_iter().flatten().min().map(Ok);
                earliest
                    .or(refusals.into_iter().next())
                    .ok_or_else(|| Error::verification("the log has no entry for it"))
            })
        };
        let outcome = match (attempt(root).await?, &self.roots) {
            (Err(Refusal { unknown_authority: true, .. }), Roots::Tuf(tuf)) => attempt(tuf.root(true).await?).await?,
            (outcome, _) => outcome,
        };
        outcome.map_err(|refusal| refusal.error)
    }
}
