//! A layer that the agent has already, under another reference, is copied from that version and not downloaded again.

use std::fs::{self, File};
use std::io;
use std::path::Path;
use std::sync::Arc;

use davit_base::task::{self, Cancel};
use davit_base::{Id, IoContext, Result};

use crate::inventory::{self, Inventory};
use crate::record::{self, Inspection, Origin, Record};
use crate::state_store;
use crate::version::LockedVersion;

/// A kept version whose files are copied.
struct Donor {
    package: Id,
    version: Id,
}

/// Fills the version's temporary folder from a kept version of the same layer, and lists it. Returns `None` if there is
/// no such version, or it differs from its record; the folder may then hold anything.
pub async fn copy(version: &Arc<LockedVersion>, origin: &Origin) -> Result<Option<Inventory>> {
    let donor = {
        let version = Arc::clone(version);
        let origin = origin.clone();
        task::blocking(move || find_donor(&version, &origin)).await?
    };
    let Some(donor) = donor else { return Ok(None) };

    version.create_temp().await?;
    let version = Arc::clone(version);
    task::cancellable(move |cancel| match copy_from(&donor, &version, &cancel) {
        Ok(files) => Ok(files),
        Err(error) => {
            tracing::debug!("{error}");
            Ok(None)
        }
    })
    .await
}

/// Finds a kept version that holds just what extracting `origin` would give.
fn find_donor(target: &LockedVersion, origin: &Origin) -> Result<Option<Donor>> {
    let has_same_files = |Record { origin: other, .. }: Record| {
        other.layer.digest == origin.layer.digest && other.executables == origin.executables && !other.post_install
    };
    for (package, version) in state_store::load(&target.agent)?.kept_versions() {
        let is_target = *package == target.package && *version == target.name;
        if !is_target && Record::read(&target.agent, package, version).is_ok_and(has_same_files) {
            return Ok(Some(Donor { package: package.clone(), version: version.clone() }));
        }
    }
    Ok(None)
}

fn copy_from(donor: &Donor, target: &LockedVersion, cancel: &Cancel) -> Result<Option<Inventory>> {
    let Inspection { record, differences } = record::inspect(&target.agent, &donor.package, &donor.version, cancel)?;
    if !differences.altered.is_empty() || !differences.added.is_empty() {
        return Ok(None);
    }

    let from = target.agent.stored(&donor.package, &donor.version);
    copy_tree(&from, &target.temp(), cancel).at("copy", &from)?;
    // The donor is not locked and may have changed, so it is the copy that must match the record.
    let files = inventory::sync_and_list(&target.temp(), cancel)?;
    Ok((files == record.files).then_some(files))
}

fn copy_tree(from_dir: &Path, to_dir: &Path, cancel: &Cancel) -> io::Result<()> {
    for entry in fs::read_dir(from_dir)? {
        cancel.check()?;
        let entry = entry?;
        let metadata = entry.metadata()?;
        let from = entry.path();
        let to = to_dir.join(entry.file_name());

        if metadata.is_dir() {
            fs::create_dir(&to)?;
            copy_tree(&from, &to, cancel)?;
            fs::set_permissions(&to, metadata.permissions())?;
        } else if metadata.is_file() {
            fs::copy(&from, &to)?;
            File::open(&to)?.set_modified(metadata.modified()?)?;
        } else {
            std::os::unix::fs::symlink(fs::read_link(&from)?, &to)?;
        }
    }
    Ok(())
}
