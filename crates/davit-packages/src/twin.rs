//! A layer that the agent has already, under another reference, is copied from that version and not downloaded again.

use std::fs::{self, File};
use std::io;
use std::path::Path;
use std::sync::Arc;

use davit_base::task::{self, Cancel};
use davit_base::{IoContext, Result};

use super::Id;
use super::inventory::{self, Inventory};
use super::record::{Origin, Record};
use super::version::Version;

/// A kept version that holds just what extracting `origin` would give.
fn find(version: &Version, origin: &Origin) -> Result<Option<(Id, Id)>> {
    let state = version.agent.state()?;
    let is_twin = |Record { origin: other, .. }: Record| {
        other.layer.digest == origin.layer.digest && other.executables == origin.executables && !other.post_install
    };
    let mut others = state.kept().filter(|kept| *kept != (&version.package, &version.name));
    let twin = others.find(|(package, name)| version.agent.read_record(package, name).is_ok_and(is_twin));
    Ok(twin.map(|(package, name)| (package.clone(), name.clone())))
}

fn copy_tree(from: &Path, to: &Path, cancel: &Cancel) -> io::Result<()> {
    for entry in fs::read_dir(from)? {
        cancel.check()?;
        let entry = entry?;
        let (found, from, to) = (entry.metadata()?, entry.path(), to.join(entry.file_name()));
        if found.is_dir() {
            fs::create_dir(&to)?;
            copy_tree(&from, &to, cancel)?;
            fs::set_permissions(&to, found.permissions())?;
        } else if found.is_file() {
            fs::copy(&from, &to)?;
            File::open(&to)?.set_modified(found.modified()?)?;
        } else {
            std::os::unix::fs::symlink(fs::read_link(&from)?, &to)?;
        }
    }
    Ok(())
}

/// Fills the version's temporary folder from a twin, and lists it. `None` if there is no twin, or it is not as its
/// record says; the folder may then hold anything.
pub async fn copy(version: &Arc<Version>, origin: &Origin) -> Result<Option<Inventory>> {
    let (held, origin) = (Arc::clone(version), origin.clone());
    let Some((package, name)) = task::blocking(move || find(&held, &origin)).await? else { return Ok(None) };
    version.begin().await?;
    let version = Arc::clone(version);
    task::cancellable(move |cancel| {
        let twin = version.agent.stored(&package, &name);
        let copied = version.agent.inspect(&package, &name, &cancel).and_then(|(record, differences)| {
            if !differences.altered.is_empty() || !differences.added.is_empty() {
                return Ok(None);
            }
            copy_tree(&twin, &version.temp(), &cancel).at("copy", &twin)?;
            // The twin is not locked, so it is the copy that must match.
            Ok(Some(inventory::seal(&version.temp(), &cancel)?).filter(|files| *files == record.files))
        });
        Ok(copied.inspect_err(|error| tracing::debug!("{error}")).unwrap_or(None))
    })
    .await
}
