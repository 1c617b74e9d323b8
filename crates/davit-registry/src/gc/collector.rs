//! The collector's side of `store::claims`: its notice, which is also the lease that keeps other collectors out.

use std::collections::HashSet;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use davit_base::{Error, Result};
use davit_oci::Digest;
use tokio::sync::{Mutex, RwLock};

use crate::store::claims::{Claim, CollectorNotice, MAX_CLAIM_AGE, encode};
use crate::store::{Store, layout, try_map_concurrent, warn_only};

/// How long a notice counts. A collector stops deleting when half has passed, which leaves the other half for a slow
/// request and for clocks that differ.
const LEASE: Duration = Duration::from_secs(60);
const RENEWAL: Duration = Duration::from_secs(10);

/// Digests deleted under one notice. A writer that needs one of them waits for all.
pub const BATCH_SIZE: usize = 128;

pub struct Collector<'a> {
    pub store: &'a Store,
    /// `None` in a dry run, which writes nothing.
    lease: Option<Mutex<Lease>>,
    claims: Mutex<Claims>,
    /// Shared by the steps that delete, so that a stop can wait for them.
    steps: RwLock<()>,
    /// Steps that began and did not succeed. The storage may still carry one out.
    in_doubt: AtomicUsize,
}

struct Lease {
    notice: CollectorNotice,
    stored: Option<Bytes>,
}

#[derive(Default)]
struct Claims {
    read: HashSet<String>,
    digests: HashSet<Digest>,
}

fn lease_lost() -> Error {
    Error::storage("the collection was held up for too long, and has stopped").hint("nothing is lost; run it again")
}

impl Lease {
    async fn write(&mut self, store: &Store) -> Result<bool> {
        self.notice.expires = SystemTime::now() + LEASE;
        let content = encode(&self.notice)?;
        let written =
            store.storage.compare_and_swap(layout::COLLECTOR, self.stored.as_deref(), content.clone()).await?;
        self.stored = Some(content);
        Ok(written)
    }

    fn check(&self) -> Result<()> {
        if SystemTime::now() + LEASE / 2 < self.notice.expires { Ok(()) } else { Err(lease_lost()) }
    }

    /// Writers ignore a notice that has expired, so one that may have is never brought back.
    async fn renew(&mut self, store: &Store) -> Result<()> {
        let before = self.notice.expires;
        self.check()?;
        if self.write(store).await? && SystemTime::now() + LEASE / 4 < before { Ok(()) } else { Err(lease_lost()) }
    }
}

impl<'a> Collector<'a> {
    pub fn dry_run(store: &'a Store) -> Self {
        Self { store, lease: None, claims: Mutex::default(), steps: RwLock::default(), in_doubt: AtomicUsize::new(0) }
    }

    /// Takes the lease. `None` if another collection is running.
    pub async fn start(store: &'a Store) -> Result<Option<Self>> {
        let stored = store.storage.read(layout::COLLECTOR).await?;
        if stored.as_deref().and_then(CollectorNotice::current).is_some() {
            return Ok(None);
        }
        let collection = uuid::Uuid::new_v4().to_string();
        let notice = CollectorNotice { collection, expires: SystemTime::now(), deleting: HashSet::new() };
        let mut lease = Lease { notice, stored };
        if !lease.write(store).await? {
            return Ok(None);
        }
        Ok(Some(Self { lease: Some(Mutex::new(lease)), ..Self::dry_run(store) }))
    }

    /// Keeps the lease until `work` ends or `stop` comes, and then gives it up. If a delete may yet happen, the notice
    /// stays until it expires: a writer that went ahead would lose its content to that delete.
    pub async fn run<T>(&self, stop: impl Future<Output = ()>, work: impl Future<Output = Result<T>>) -> Result<T> {
        let stopped = async {
            stop.await;
            let _no_step = self.steps.write().await;
            if let Some(lease) = &self.lease {
                drop(lease.lock().await);
            }
        };

        let work = async {
            tokio::select! {
                biased;
                () = stopped => Err(Error::cancelled()),
                result = work => result,
            }
        };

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
            let now = self.store.storage.read(layout::COLLECTOR).await?.as_deref().and_then(CollectorNotice::current);
            if lease.check().is_ok() && now.is_some_and(|now| now.collection == lease.notice.collection) {
                self.store.storage.remove(layout::COLLECTOR).await?;
            }
            Ok(())
        };

        if self.in_doubt.load(Ordering::Relaxed) == 0 {
            warn_only(release.await);
        }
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

        let storage = &self.store.storage;
        let mut claims = self.claims.lock().await;
        let mut unread = storage.walk(layout::CLAIMS).await?;
        unread.retain(|object| claims.read.insert(object.key.clone()));
        let collection = &collection;
        let read = try_map_concurrent(unread, |object| async move {
            let claim = storage.read(&object.key).await?.and_then(|content| serde_json::from_slice(&content).ok());
            let counts = |claim: &Claim| claim.ended_during.as_ref().is_none_or(|during| during == collection);
            match claim.filter(|claim| counts(claim) && object.age() < MAX_CLAIM_AGE) {
                Some(claim) => Ok(claim.digests),
                None => storage.remove(&object.key).await.map(|()| Vec::new()),
            }
        });

        claims.digests.extend(read.await?.into_iter().flatten());
        Ok(claims.digests.clone())
    }

    /// Lets the writers go on that wait for the last digests announced.
    pub async fn withdraw(&self) -> Result<()> {
        let Some(lease) = &self.lease else { return Ok(()) };
        let mut lease = lease.lock().await;
        if std::mem::take(&mut lease.notice.deleting).is_empty() { Ok(()) } else { lease.renew(self.store).await }
    }

    /// Runs a step that deletes, unless this is a dry run.
    pub async fn delete(&self, step: impl Future<Output = Result<()>>) -> Result<()> {
        let Some(lease) = &self.lease else { return Ok(()) };
        let _step = self.steps.read().await;
        lease.lock().await.check()?;
        self.in_doubt.fetch_add(1, Ordering::Relaxed);
        step.await?;
        self.in_doubt.fetch_sub(1, Ordering::Relaxed);
        Ok(())
    }

    /// Removes each key whose digest no writer has claimed, and returns the digests of those that it removed.
    pub async fn remove_unclaimed(&self, keys: Vec<(Digest, String)>) -> Result<HashSet<Digest>> {
        let mut removed = HashSet::new();
        for batch in keys.chunks(BATCH_SIZE) {
            let claimed = self.announce(batch.iter().map(|(digest, _)| digest.clone()).collect()).await?;
            let free = batch.iter().filter(|(digest, _)| !claimed.contains(digest)).cloned().collect();
            let remove = |(digest, key): (Digest, String)| async move {
                self.delete(self.store.storage.remove(&key)).await.map(|()| digest)
            };
            removed.extend(try_map_concurrent(free, remove).await?);
        }
        self.withdraw().await?;
        Ok(removed)
    }
}

#[cfg(test)]
mod tests {
    use std::future::pending;

    use super::*;
    use crate::storage::StorageLocation;

    async fn store(folder: &tempfile::TempDir) -> Store {
        Store::new(StorageLocation::Folder(folder.path().to_owned()).open(false).await.unwrap(), false)
    }

    #[tokio::test]
    async fn a_stop_waits_for_the_delete_under_way_and_starts_no_other() {
        let folder = tempfile::tempdir().unwrap();
        let store = store(&folder).await;
        let began = tokio::sync::Notify::new();
        let ended = AtomicUsize::new(0);
        let collector = Collector::start(&store).await.unwrap().unwrap();
        let slow = || async {
            began.notify_one();
            tokio::time::sleep(Duration::from_millis(20)).await;
            ended.fetch_add(1, Ordering::Relaxed);
            Ok(())
        };

        let work = async { collector.delete(slow()).await.and(collector.delete(pending()).await) };
        assert!(collector.run(began.notified(), work).await.is_err());
        assert_eq!(ended.load(Ordering::Relaxed), 1);
        assert!(Collector::start(&store).await.unwrap().is_some());
    }

    #[tokio::test]
    async fn the_notice_outlasts_a_delete_whose_fate_is_unknown() {
        let folder = tempfile::tempdir().unwrap();
        let store = store(&folder).await;
        let collector = Collector::start(&store).await.unwrap().unwrap();
        let timed_out = collector.delete(async { Err(Error::network("no answer")) });
        assert!(collector.run(pending(), timed_out).await.is_err());
        assert!(Collector::start(&store).await.unwrap().is_none());
    }
}
