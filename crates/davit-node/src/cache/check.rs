//! Reads everything under the root that has a digest, a checksum or a second copy, and mends or removes what differs.

use std::collections::HashMap;
use std::path::PathBuf;

use davit_base::task::{self, Cancel};
use davit_base::{Error, ErrorKind, Result};
use davit_oci::Location;
use davit_store::database::{Database, DatabaseError};
use davit_store::{Lock, StateDir, download, durable, files};
use davit_trust::Trust;
use serde::Serialize;

use super::evict::Goal;
use super::{Cache, Item, Kind, disk_name, survey, with_root};
use crate::disk::{Meta, checksum};
use crate::metrics::Tally;
use crate::{instance, signatures};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    /// No repair was asked for.
    Found,
    Mended,
    Removed,
    Failed,
}

#[derive(Clone, Debug, Serialize)]
pub struct Damage {
    /// A kind of cached item, or `instance`, `database` or `package`.
    pub kind: &'static str,
    pub path: PathBuf,
    pub problem: String,
    pub outcome: Outcome,
    /// Why the repair failed.
    pub error: Option<String>,
}

#[derive(Debug, Default, Serialize)]
pub struct Checked {
    /// True if no damage is left.
    pub ok: bool,
    pub damage: Vec<Damage>,
}

impl Checked {
    /// `repair` is `None` where none was asked for.
    pub fn add(&mut self, kind: &'static str, path: PathBuf, problem: String, repair: Option<Result<Outcome>>) {
        let (outcome, error) = match repair.unwrap_or(Ok(Outcome::Found)) {
            Ok(outcome) => (outcome, None),
            Err(error) => (Outcome::Failed, Some(error.to_string())),
        };
        self.damage.push(Damage { kind, path, problem, outcome, error });
    }

    /// The error that a command ends with if damage is left.
    pub fn verdict(&self) -> Result<()> {
        let left = |outcome| self.damage.iter().filter(|damage| damage.outcome == outcome).count();
        let error = match (left(Outcome::Found), left(Outcome::Failed)) {
            (0, 0) => return Ok(()),
            (found, 0) => Error::storage(format!("damaged items: {found}")).hint("run `davit cache check --repair`"),
            (_, failed) => Error::storage(format!("damaged items that could not be repaired: {failed}")),
        };
        Err(error.or_reason("cache_damaged"))
    }
}

/// What is wrong with a file. An error that says nothing about its content, such as a denied read, stays an error.
fn problem(item: &Item) -> Result<Option<String>> {
    let Some(digest) = &item.digest else { return Ok(None) };
    let problem = match item.kind {
        Kind::Temporary | Kind::Download => Ok(None),
        Kind::Blob | Kind::Manifest => match download::check_file(&item.path, digest) {
            Err(error) if error.kind() == ErrorKind::Verification => Ok(Some("its content does not match its digest")),
            other => other.map(|()| None),
        },
        Kind::Signatures => files::read_optional(&item.path).map(|bytes| {
            let is_whole =
                bytes.is_none_or(|bytes| signatures::open(&bytes, Location::Layout(PathBuf::new())).is_some());
            (!is_whole).then_some("it cannot be parsed")
        }),
        Kind::Disk => disk_problem(item),
    };
    match problem {
        // Evicted meanwhile.
        _ if !item.path.exists() => Ok(None),
        Err(error) if std::fs::File::open(&item.path).is_ok() => Ok(Some(error.to_string())),
        other => Ok(other?.map(str::to_owned)),
    }
}

fn disk_problem(disk: &Item) -> Result<Option<&'static str>> {
    let meta = files::read_optional(&disk.meta_path())?.and_then(|bytes| serde_json::from_slice::<Meta>(&bytes).ok());
    let Some(meta) = meta.filter(|meta| Some(&meta.resolved_digest) == disk.digest.as_ref()) else {
        return Ok(Some("its metadata is missing or damaged"));
    };
    Ok((checksum::of_file(&disk.path)? != meta.checksum).then_some("its content does not match its checksum"))
}

fn damaged_items(root: &StateDir, cancel: &Cancel) -> Result<Vec<(Item, String)>> {
    let mut damaged = Vec::new();
    for item in survey::scan(root)? {
        cancel.check()?;
        damaged.extend(problem(&item)?.map(|problem| (item, problem)));
    }
    Ok(damaged)
}

fn database_problem(root: &StateDir) -> Result<Option<String>> {
    if !root.database().exists() {
        return Ok((!instance::ids(root)?.is_empty()).then(|| "it is missing".to_owned()));
    }
    match Database::open(root).and_then(|database| database.check().and_then(|()| database.counters())) {
        // Trouble of another kind, such as a full disk or a later schema, is no reason to throw it away.
        Err(error) if DatabaseError::Corrupt.caused(&error) => Ok(Some(error.to_string())),
        other => other.map(|_| None),
    }
}

impl Cache {
    /// With `repair`, a pinned disk is built again, from an image that this trust check admits.
    pub async fn check(&self, repair: Option<&Trust>) -> Result<Checked> {
        let (mut checked, root) = (Checked::default(), self.node.host.state_dir.clone());
        let mut pinned = Vec::new();
        for (item, problem) in task::cancellable(move |cancel| damaged_items(&root, &cancel)).await? {
            let repaired = if repair.is_some() { Some(self.remove(&item).await) } else { None };
            match repaired {
                Some(Ok(false)) => pinned.push((item, problem)),
                _ => checked.add(item.kind.name(), item.path, problem, repaired.map(|it| it.and(Ok(Outcome::Removed)))),
            }
        }
        // Instances before the database, which may hold the only good copy of a record.
        let unmended = self.check_instances(repair, &pinned, &mut checked).await?;
        for (disk, problem) in pinned {
            let failure = unmended.iter().find(|(name, _)| *name == disk_name(&disk.path));
            let outcome = match (disk.meta_path().exists(), failure) {
                (true, _) => Ok(Outcome::Mended),
                (false, Some((_, error))) => Err(error.clone()),
                (false, None) => Err(Error::storage("it is in use; no new start will get it")),
            };
            checked.add(disk.kind.name(), disk.path, problem, Some(outcome));
        }
        self.check_database(repair.is_some(), &mut checked).await?;
        self.node.packages.check(repair.is_some(), &mut checked).await?;
        checked.ok = checked.verdict().is_ok();
        Ok(checked)
    }

    /// False for a disk that is held. That one loses only its metadata, so that the next start builds it anew.
    async fn remove(&self, item: &Item) -> Result<bool> {
        let (root, is_disk) = (&self.node.host.state_dir, item.kind == Kind::Disk);
        let _writer = match (item.kind, &item.digest) {
            (Kind::Blob, Some(digest)) => Some(Lock::exclusive(&root.blob_lock(digest)).await?),
            _ => None,
        };
        let path = if is_disk { item.meta_path() } else { item.path.clone() };
        task::blocking(move || durable::remove(&path)).await?;
        if !is_disk {
            return Ok(true);
        }
        let goal = Goal { damaged: Some(item.path.clone()), ..Goal::default() };
        let removed = goal.pursue(root, &Tally::default()).await?.all_or_error()?.removed;
        Ok(removed.iter().any(|gone| gone.path == item.path))
    }

    /// Returns why disks among `pinned` could not be built again, by their names.
    async fn check_instances(
        &self,
        repair: Option<&Trust>,
        pinned: &[(Item, String)],
        checked: &mut Checked,
    ) -> Result<Vec<(String, Error)>> {
        let (instances, mut unmended, mut failed) = (self.node.instances(), Vec::new(), HashMap::new());
        let names: Vec<String> = pinned.iter().map(|(disk, _)| disk_name(&disk.path)).collect();
        for flawed in instances.flawed(names).await? {
            let repaired = match repair {
                Some(trust) => Some(instances.mend(&flawed.id, trust, &mut failed).await.map(|()| Outcome::Mended)),
                None => None,
            };
            if let (Some(Err(error)), Some(disk)) = (&repaired, flawed.rootdisk) {
                unmended.push((disk, error.clone()));
            }
            if !flawed.problems.is_empty() {
                let folder = self.node.host.state_dir.instances().join(&flawed.id);
                checked.add("instance", folder, flawed.problems.join("; "), repaired);
            }
        }
        Ok(unmended)
    }

    async fn check_database(&self, repair: bool, checked: &mut Checked) -> Result<()> {
        let root = &self.node.host.state_dir;
        let problem = with_root(root, database_problem).await?;
        let mut repaired = None;
        if repair {
            if problem.is_some() {
                with_root(root, Database::discard).await?;
            }
            repaired = Some(with_root(root, instance::reconcile).await.map(|()| Outcome::Mended));
        }
        match problem {
            Some(problem) => checked.add("database", root.database(), problem, repaired),
            None => drop(repaired.transpose()?),
        }
        Ok(())
    }
}
