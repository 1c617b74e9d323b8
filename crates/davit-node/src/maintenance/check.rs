//! Checks everything in the state folder that has a digest, a checksum or a second copy, and repairs what differs.

use std::collections::HashMap;

use davit_base::{Error, Result, task};
use davit_store::database::{Database, DatabaseError};
use davit_store::{Lock, StateDir, durable};
use davit_trust::Trust;

use super::file_damage::{self, DamagedItem};
use super::packages::PackageMaintenance;
use super::report::{Checked, Outcome};
use crate::blocking::with_state_dir;
use crate::cache::{Cache, EvictionTarget, Item, Kind, disk_meta, disk_name, meta_path};
use crate::instance::{self, Instances};
use crate::metrics::MetricsBatch;

/// One run of `cache check`.
pub struct Check<'a> {
    pub cache: &'a Cache,
    pub instances: &'a Instances,
    /// `None` if no repair was asked for.
    pub repair: Option<&'a Trust>,
    pub report: Checked,
}

impl Check<'_> {
    pub async fn run(mut self, packages: &dyn PackageMaintenance) -> Result<Checked> {
        let held_disks = self.check_files().await?;

        // Check instances before the database, which may hold the only good copy of a record.
        let failed_rebuilds = self.check_instances(&held_disks).await?;
        for DamagedItem { item, problem } in held_disks {
            let outcome = if meta_path(&item.path).exists() {
                Ok(Outcome::Repaired)
            } else if let Some(error) = failed_rebuilds.get(&disk_name(&item.path)) {
                Err(error.clone())
            } else {
                Err(Error::storage("it is in use; no new start will get it"))
            };
            self.report.add(item.kind.name(), item.path, problem, Some(outcome));
        }

        self.check_database().await?;
        packages.check(self.repair.is_some(), &mut self.report).await?;
        self.report.ok = self.report.verdict().is_ok();
        Ok(self.report)
    }

    /// Reports the damaged files, except the disks that a repair could not remove because they are held. Returns those.
    async fn check_files(&mut self) -> Result<Vec<DamagedItem>> {
        let state_dir = self.cache.state_dir.clone();
        let mut held_disks = Vec::new();
        for damaged in task::cancellable(move |cancel| file_damage::find(&state_dir, &cancel)).await? {
            let mut outcome = None;
            if self.repair.is_some() {
                let removed = self.remove(&damaged.item).await;
                if matches!(removed, Ok(false)) {
                    held_disks.push(damaged);
                    continue;
                }
                outcome = Some(removed.map(|_| Outcome::Removed));
            }
            self.report.add(damaged.item.kind.name(), damaged.item.path, damaged.problem, outcome);
        }
        Ok(held_disks)
    }

    /// Returns false for a disk that is held. Such a disk loses only its metadata, so that the next start rebuilds it.
    async fn remove(&self, item: &Item) -> Result<bool> {
        if disk_meta::is_stack(&item.path) {
            // A stack's record is its own metadata, so only an eviction that comes first can tell whether it is held.
            let is_evicted = self.evict(item).await?;
            let record = item.path.clone();
            task::blocking(move || durable::remove(&record)).await?;
            return Ok(is_evicted);
        }
        if item.kind.is_disk() {
            let disk = item.path.clone();
            task::blocking(move || {
                durable::remove(&disk_meta::hash_tree_path(&disk))?;
                durable::remove(&meta_path(&disk))
            })
            .await?;
            return self.evict(item).await;
        }

        let _download_lock = match (item.kind, &item.digest) {
            (Kind::Blob, Some(digest)) => Some(Lock::exclusive(&self.cache.state_dir.blob_lock(digest)).await?),
            _ => None,
        };
        let path = item.path.clone();
        task::blocking(move || durable::remove(&path)).await?;
        Ok(true)
    }

    async fn evict(&self, item: &Item) -> Result<bool> {
        let target = EvictionTarget { damaged: Some(item.path.clone()), ..EvictionTarget::default() };
        let collected = self.cache.evict(target, &MetricsBatch::default()).await?.into_result()?;
        Ok(collected.removed.iter().any(|removed| removed.path == item.path))
    }

    /// Returns why disks could not be rebuilt, by their names.
    async fn check_instances(&mut self, held_disks: &[DamagedItem]) -> Result<HashMap<String, Error>> {
        let disk_names = held_disks.iter().map(|disk| disk_name(&disk.item.path)).collect();
        let state_dir = &self.cache.state_dir;
        let damaged = with_state_dir(state_dir, |state_dir| instance::find_damaged(state_dir, disk_names)).await?;

        let mut failed_rebuilds = HashMap::new();
        let mut failed_images = HashMap::new();
        for instance in damaged {
            let mut outcome = None;
            if let Some(trust) = self.repair {
                let repaired = self.instances.repair(&instance.id, trust, &mut failed_images).await;
                if let Err(error) = &repaired
                    && let Some(disk) = instance.rootdisk
                {
                    failed_rebuilds.entry(disk).or_insert_with(|| error.clone());
                }
                outcome = Some(repaired.map(|()| Outcome::Repaired));
            }
            if !instance.problems.is_empty() {
                let folder = state_dir.instances().join(&instance.id);
                self.report.add("instance", folder, instance.problems.join("; "), outcome);
            }
        }
        Ok(failed_rebuilds)
    }

    async fn check_database(&mut self) -> Result<()> {
        let state_dir = &self.cache.state_dir;
        let problem = with_state_dir(state_dir, database_problem).await?;
        if self.repair.is_none() {
            if let Some(problem) = problem {
                self.report.add("database", state_dir.database(), problem, None);
            }
            return Ok(());
        }

        if problem.is_some() {
            with_state_dir(state_dir, Database::discard).await?;
        }
        let reconciled = with_state_dir(state_dir, instance::reconcile_database).await;
        let Some(problem) = problem else { return reconciled };
        self.report.add("database", state_dir.database(), problem, Some(reconciled.map(|()| Outcome::Repaired)));
        Ok(())
    }
}

fn database_problem(state_dir: &StateDir) -> Result<Option<String>> {
    if !state_dir.database().exists() {
        let has_instances = !instance::ids(state_dir)?.is_empty();
        return Ok(has_instances.then(|| "it is missing".to_owned()));
    }
    let read = Database::open(state_dir).and_then(|database| {
        database.check()?;
        database.counters()
    });
    match read {
        Ok(_) => Ok(None),
        Err(error) if DatabaseError::Corrupt.caused(&error) => Ok(Some(error.to_string())),
        // Another failure, such as a full disk or a later schema, is no reason to discard the database.
        Err(error) => Err(error),
    }
}
