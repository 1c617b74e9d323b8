//! The collector's side of `store::claims`: its notice, which is also the lease that keeps other collectors out.

use std::collections::HashSet;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use davit_base::{Error, Result};
use davit_oci::Digest;
use tokio::sync::Mutex;

use crate::store::claims::{CLAIM_LIFE, Claim, Notice, encode};
use crate::store::{Store, each, layout, warn_only};

/// How long a notice counts. A collector stops deleting when half has passed, which leaves the other half for a slow
/// request and for clocks that differ.
const LEASE: Duration = Duration::from_secs(60);
const RENEWAL: Duration = Duration::from_secs(10);

/// Digests deleted under one notice. A writer that needs one of them waits for all.
pub const BATCH: usize = 128;

pub struct Collector<'a> {
    pub store: &'a Store,
    /// `None` in a dry run, which writes nothing.
    lease: Option<Mutex<Lease>>,
    claims: Mutex<Claims>,
}

struct Lease {
    notice: Notice,
    stored: Option<Bytes>,
}

#[derive(Default)]
struct Claims {
    read: HashSet<String>,
    digests: HashSet<Digest>,
}

fn lost() -> Error {
    Error::storage("the collection was held up for too long, and has stopped").hint("nothing is lost; run it again")
}

impl Lease {
    async fn write(&mut self, store: &Store) -> Result<bool> {
        self.notice.expires = SystemTime::now() + LEASE;
        let content = encode(&self.notice)?;
        let written = store.storage.swap(layout::COLLECTOR, self.stored.as_deref(), content.clone()).await?;
        self.stored = Some(content);
        Ok(written)
    }

    fn check(&self) -> Result<()> {
        if SystemTime::now() + LEASE / 2 < self.notice.expires { Ok(()) } else { Err(lost()) }
    }

    /// Writers ignore a notice that has expired, so one that may have is never brought back.
    async fn renew(&mut self, store: &Store) -> Result<()> {
        let before = self.notice.expires;
        self.check()?;
        if self.write(store).await? && SystemTime::now() + LEASE / 4 < before { Ok(()) } else { Err(lost()) }
    }
}

impl<'a> Collector<'a> {
    pub fn dry(store: &'a Store) -> Self {
        Self { store, lease: None, claims: Mutex::default() }
    }

    /// `None` if another collection is running.
    pub async fn start(store: &'a Store) -> Result<Option<Self>> {
        let stored = store.storage.read(layout::COLLECTOR).await?;
        if stored.as_deref().and_then(Notice::current).is_some() {
            return Ok(None);
        }
        let collection = uuid::Uuid::new_v4().to_string();
        let notice = Notice { collection, expires: SystemTime::now(), deleting: HashSet::new() };
        let mut lease = Lease { notice, stored };
        Ok(lease.write(store).await?.then(|| Self { store, lease: Some(Mutex::new(lease)), claims: Mutex::default() }))
    }

    /// Keeps the lease for as long as `work` runs, and then gives it up.
    pub async fn during<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let Some(lease) = &self.lease else { return work.await };
        let renew = async {
            loop {
                tokio::time::sleep(RENEWAL).await;
                lease.lock().await.renew(self.store).await?;
            }
        };
        let result = tokio::select! {
            result = work => result,
            failed = renew => failed,
        };
        let lease = lease.lock().await;
        let release = async {
            let now = self.store.storage.read(layout::COLLECTOR).await?.as_deref().and_then(Notice::current);
            if lease.check().is_ok() && now.is_some_and(|now| now.collection == lease.notice.collection) {
                self.store.storage.remove(layout::COLLECTOR).await?;
            }
            Ok(())
        };
        warn_only(release.await);
        result
    }

    /// Gives notice that `digests` are about to go, and returns all that writers have claimed since the start. Until the
    /// next call, those of `digests` that are not claimed are safe to delete.
    pub async fn announce(&self, digests: HashSet<Digest>) -> Result<HashSet<Digest>> {
        let Some(lease) = &self.lease else { return Ok(HashSet::new()) };
        let collection = {
            let mut lease = lease.lock().await;
            lease.notice.deleting = digests;
            lease.renew(self.store).await?;
            lease.notice.collection.clone()
        };
        let (storage, mut claims) = (&self.store.storage, self.claims.lock().await);
        let mut fresh = storage.walk(layout::CLAIMS).await?;
        fresh.retain(|object| claims.read.insert(object.key.clone()));
        let collection = &collection;
        let read = each(fresh, |object| async move {
            let claim = storage.read(&object.key).await?.and_then(|content| serde_json::from_slice(&content).ok());
            let counts = |claim: &Claim| claim.ended_during.as_ref().is_none_or(|during| during == collection);
            match claim.filter(|claim| counts(claim) && object.age() < CLAIM_LIFE) {
                Some(claim) => Ok(claim.digests),
                None => storage.remove(&object.key).await.map(|()| Vec::new()),
            }
        });
        claims.digests.extend(read.await?.into_iter().flatten());
        Ok(claims.digests.clone())
    }

    /// Runs a step that deletes, unless this is a dry run.
    pub async fn delete(&self, step: impl Future<Output = Result<()>>) -> Result<()> {
        let Some(lease) = &self.lease else { return Ok(()) };
        lease.lock().await.check()?;
        step.await
    }

    /// Removes each key whose digest no writer has claimed, and returns the digests of those that it removed.
    pub async fn remove_unclaimed(&self, keys: Vec<(Digest, String)>) -> Result<HashSet<Digest>> {
        let mut removed = HashSet::new();
        for batch in keys.chunks(BATCH) {
            let claimed = self.announce(batch.iter().map(|(digest, _)| digest.clone()).collect()).await?;
            let free = batch.iter().filter(|(digest, _)| !claimed.contains(digest)).cloned().collect();
            let remove = |(digest, key): (Digest, String)| async move {
                self.delete(self.store.storage.remove(&key)).await.map(|()| digest)
            };
            removed.extend(each(free, remove).await?);
        }
        if !keys.is_empty() {
            self.announce(HashSet::new()).await?;
        }
        Ok(removed)
    }
}
