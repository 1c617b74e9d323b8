//! Keyless Sigstore: a short-lived Fulcio certificate, and a log's word that it was used while it was valid.
//!
//! Every form of such a signature is put into a bundle and given to `sigstore-verify`, which checks the chain, the
//! SCT, the log's proof and promise, timestamps, the signature, and that the entry is about this signature. What
//! it leaves out is in [`TrustedRoot::verify`]. Identities are matched here.

mod identity;
pub mod rekor;
mod root;
mod tuf;

use std::path::Path;
use std::sync::Arc;

use davit_base::{Error, Result, task};
use davit_remote::Client;
use sigstore_verify::types::Bundle;
use url::Url;

pub use self::identity::{Identity, IdentityOptions};
pub use self::root::{LogEntry, SignedBy};
use self::root::{TrustedRoot, UnknownAuthority, Witnessed};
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
    /// A signature must verify against one of them alone.
    File(Vec<Arc<TrustedRoot>>),
    Tuf(Arc<Tuf>),
}

impl Sigstore {
    pub fn new(client: Client, trusted_root: Option<&Path>, tuf: Arc<Tuf>, rekor: Option<Url>) -> Result<Self> {
        let roots = match trusted_root {
            Some(path) => Roots::File(TrustedRoot::read_all(path)?.into_iter().map(Arc::new).collect()),
            None => Roots::Tuf(tuf),
        };
        Ok(Self { client, roots, rekor })
    }

    pub async fn prefetch(&self) -> Result<()> {
        self.roots(Refresh::IfStale).await.map(drop)
    }

    /// At least one.
    async fn roots(&self, refresh: Refresh) -> Result<Vec<Arc<TrustedRoot>>> {
        match &self.roots {
            Roots::File(roots) => Ok(roots.clone()),
            // Boxed, because this future is so deep that its callers' would pass the compiler's recursion limit.
            Roots::Tuf(tuf) => Ok(vec![futures_util::FutureExt::boxed(tuf.root(refresh)).await?]),
        }
    }

    /// Proves that `identity` made the signature.
    pub async fn verify(
        &self,
        evidence: &Evidence,
        certificate: &[u8],
        identity: &Identity,
        log_entry: LogEntry,
    ) -> Result<Proof> {
        // These checks come first, so that neither a stranger's signature nor junk beside a copied certificate causes a request.
        let certified = identity.check(certificate)?;
        if matches!(evidence.log, Log::LookUp)
            && matches!(evidence.signing_key(std::slice::from_ref(&certified.key)).await, Ok(None))
        {
            return Err(Error::verification("it does not verify with its certificate's key"));
        }
        let witnessed = self.witness(evidence, SignedBy::Certificate(certificate.to_vec()), log_entry).await?;

        let mut checks = vec!["certificate chain"];
        if witnessed.checked_sct {
            checks.push("certificate transparency");
        }
        checks.extend(["identity", if witnessed.is_logged { "transparency log" } else { "timestamp" }]);
        let identity = Some(certified.identity);
        Ok(Proof { key: certified.key.fingerprint(), identity, witnessed_at: witnessed.earliest, checks })
    }

    /// Proves that a log holds this signature by `key`. That does not date it: with no certificate to bound the time,
    /// anyone can enter an old signature again.
    pub async fn verify_logged(&self, evidence: &Evidence, key: &PublicKey) -> Result<()> {
        self.witness(evidence, SignedBy::Key(key.clone()), LogEntry::Required).await.map(drop)
    }

    /// Verifies what a log and a timestamp authority say about the signature.
    async fn witness(&self, evidence: &Evidence, signer: SignedBy, log_entry: LogEntry) -> Result<Witnessed> {
        let roots = self.roots(Refresh::IfStale).await?;
        let bundles = match (&evidence.log, &evidence.timestamp) {
            (Log::Bundled(bundle), _) => vec![Bundle::clone(bundle)],
            (Log::Promised(promise), Some(timestamp)) if log_entry == LogEntry::Optional => vec![
                rekor::bundle_of_promise(promise, evidence, &signer)?,
                rekor::bundle_of_timestamp(timestamp, evidence, &signer)?,
            ],
            (Log::Promised(promise), _) => vec![rekor::bundle_of_promise(promise, evidence, &signer)?],
            (Log::LookUp, Some(timestamp)) if log_entry == LogEntry::Optional => {
                vec![rekor::bundle_of_timestamp(timestamp, evidence, &signer)?]
            }
            (Log::LookUp, _) => {
                let with_log = roots.iter().find(|root| root.has_log()).unwrap_or(&roots[0]);
                let url = self.rekor.clone().map_or_else(|| with_log.rekor_url(), Ok)?;
                rekor::look_up(&self.client, &url, evidence, &signer).await?
            }
        };

        let attempt = |roots: Vec<Arc<TrustedRoot>>| {
            let bundles = bundles.clone();
            let artifact = evidence.artifact.clone();
            let signer = signer.clone();
            task::blocking(move || verify_any(&roots, &bundles, &artifact, &signer, log_entry))
        };
        match attempt(roots).await {
            Err(error) if matches!(self.roots, Roots::Tuf(_)) && error.find::<UnknownAuthority>().is_some() => {
                attempt(self.roots(Refresh::Always).await?).await
            }
            outcome => outcome,
        }
    }
}

/// The earliest of the bundles that verify against any root. If none does, the error that says most.
fn verify_any(
    roots: &[Arc<TrustedRoot>],
    bundles: &[Bundle],
    artifact: &Message,
    signer: &SignedBy,
    log_entry: LogEntry,
) -> Result<Witnessed> {
    let mut verified = Vec::new();
    let mut errors = Vec::new();
    for root in roots {
        for bundle in bundles {
            match root.verify(bundle, artifact, signer, log_entry) {
                Ok(witnessed) => verified.push(witnessed),
                Err(error) => errors.push(error),
            }
        }
    }

    let telling =
        errors.into_iter().min_by_key(|error| (!error.is_local(), error.find::<UnknownAuthority>().is_some()));
    let no_entry = || Error::verification("the log has no entry for it");
    verified.into_iter().min_by_key(|one| one.earliest).ok_or_else(|| telling.unwrap_or_else(no_entry))
}
