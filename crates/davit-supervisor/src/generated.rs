//! Config files that the supervisor itself writes for the agent.
//!
//! Each is named by its digest, and those of the config in force stay while another is on trial. So a rollback finds
//! its files in place, and needs no room on the disk.

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use davit_base::{IoContext, Result};
use davit_oci::Digest;
use davit_store::{durable, files};

/// The folder, whose whole content is davit's.
pub struct GeneratedFiles(pub PathBuf);

impl GeneratedFiles {
    fn create_folder(&self) -> Result<()> {
        durable::create_dir_all(&self.0)?;
        // The files may hold the credentials of a telemetry backend.
        std::fs::set_permissions(&self.0, PermissionsExt::from_mode(0o700)).at("set the mode of", &self.0)
    }

    pub fn store(&self, content: &[u8], extension: &str) -> Result<PathBuf> {
        let path = self.0.join(format!("{}.{extension}", Digest::of(content).hex()));
        if files::read_optional(&path)?.as_deref() != Some(content) {
            self.create_folder()?;
            durable::write(&path, content)?;
        }
        Ok(path)
    }

    /// Points the link `name` at `target`. An agent that reloads keeps its command line, so it is given links.
    pub fn link(&self, name: &str, target: &Path) -> Result<PathBuf> {
        let link = self.0.join(name);
        if std::fs::read_link(&link).ok().as_deref() != Some(target) {
            self.create_folder()?;
            durable::symlink(target, &link)?;
        }
        Ok(link)
    }

    pub fn prune(&self, keep: &[PathBuf]) -> Result<()> {
        for path in files::list(&self.0)? {
            if !keep.contains(&path) {
                durable::discard(&path)?;
            }
        }
        Ok(())
    }
}
