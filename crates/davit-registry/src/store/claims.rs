//! How writers and the collector keep out of each other's way, across processes and with no lock.
//!
//! A writer stores a claim on the digests that it relies on, *then* reads the collector's notice, and waits while the
//! notice names one of them. The collector puts the digests that it is about to delete in its notice, *then* reads the
//! claims, and spares what they name. Each writes before it reads, so at least one sees the other.
//!
//! A writer that ends while a collection runs leaves its claim for that collection, whose scan may have missed the new
//! links. The claim of a dead writer, and the notice of a dead collector, expire.

use std::collections::HashSet;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use davit_base::{Error, Result, retry::Backoff};
use davit_oci::Digest;
use serde::{Deserialize, Serialize};

use super::{Store, layout, warn_only};

/// A claim that is older belongs to a dead writer. A live one writes its claim again several times within this.
pub const MAX_CLAIM_AGE: Duration = Duration::from_secs(3600);
const CLAIM_RENEWAL: Duration = Duration::from_secs(600);

#[derive(Serialize, Deserialize)]
pub struct Claim {
    pub digests: Vec<Digest>,
    /// The collection during which the writer ended. To any later one, the claim means nothing.
    pub ended_during: Option<String>,
}

/// What a running collector is about to delete. It is also the lease that keeps other collectors out.
#[derive(Serialize, Deserialize)]
pub struct CollectorNotice {
    pub collection: String,
    pub expires: SystemTime,
    pub deleting: HashSet<Digest>,
}

impl CollectorNotice {
    /// Parses a notice. `None` if it has expired, or a power cut has damaged it.
    pub fn current(content: &[u8]) -> Option<Self> {
        serde_json::from_slice(content).ok().filter(|notice: &Self| notice.expires > SystemTime::now())
    }
}

pub fn encode(value: &impl Serialize) -> Result<Bytes> {
    serde_json::to_vec(value).map(Bytes::from).map_err(Error::storage)
}

/// Runs `work` while the collector deletes none of `digests`, nor anything that they list.
pub async fn with_claim<T>(store: &Store, digests: Vec<Digest>, work: impl Future<Output = Result<T>>) -> Result<T> {
    let key = format!("{}/{}", layout::CLAIMS, uuid::Uuid::new_v4());
    let mut claim = Claim { digests, ended_during: None };
    store.storage.write(&key, encode(&claim)?).await?;
    let when_clear = async {
        let mut backoff = Backoff::new(Duration::from_millis(5), Duration::from_millis(500));
        let conflicts = |notice: CollectorNotice| claim.digests.iter().any(|digest| notice.deleting.contains(digest));
        while current_notice(store).await?.is_some_and(conflicts) {
            backoff.wait().await;
        }
        work.await
    };

    let renew = async {
        loop {
            tokio::time::sleep(CLAIM_RENEWAL).await;
            store.storage.write(&key, encode(&claim)?).await?;
        }
    };

    let result = tokio::select! {
        result = when_clear => result,
        failed = renew => failed,
    };

    let release = async {
        claim.ended_during = current_notice(store).await?.map(|notice| notice.collection);
        match claim.ended_during {
            Some(_) => store.storage.write(&key, encode(&claim)?).await,
            None => store.storage.remove(&key).await,
        }
    };

    warn_only(release.await);
    result
}

async fn current_notice(store: &Store) -> Result<Option<CollectorNotice>> {
    Ok(store.storage.read(layout::COLLECTOR).await?.and_then(|content| CollectorNotice::current(&content)))
}
