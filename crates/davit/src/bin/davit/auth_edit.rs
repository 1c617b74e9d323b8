//! Changes Docker's or podman's file of logins on disk, for `login` and `logout`.

use std::fs::{DirBuilder, File};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, fchown};
use std::path::{Path, PathBuf};

use davit_base::{IoContext, Result, task};
use davit_remote::AuthFile;
use davit_store::durable::{self, Staged};

pub struct AuthEdit {
    pub file: AuthFile,
    path: PathBuf,
    /// Locked, so that two logins at once do not lose one. The file itself is replaced, and so cannot hold a lock.
    _folder: File,
}

impl AuthEdit {
    /// A file that is there and cannot be read is an error, so that it is never overwritten.
    pub async fn open(path: &Path) -> Result<Self> {
        // A link stays a link, as dotfile managers need.
        let path = davit_store::files::follow_links(path)?;
        let folder = durable::parent(&path);
        DirBuilder::new().recursive(true).mode(0o700).create(folder).at("create", folder)?;
        let locked = davit_store::lock_folder(folder, "the file of logins").await?;

        task::blocking(move || {
            let file = if path.exists() { AuthFile::read(&path)? } else { AuthFile::empty(&path) };
            Ok(Self { file, path, _folder: locked })
        })
        .await
    }

    /// Replaces the file, if it changed, with one that only its owner can read.
    pub async fn save(self) -> Result<()> {
        let Some(content) = self.file.changed_content() else { return Ok(()) };
        task::blocking(move || {
            let edit = self;
            let staged = Staged::private_file_in(durable::parent(&edit.path))?;
            if let Ok(old) = edit.path.metadata() {
                // Under sudo, the file must stay its user's. Anyone else cannot change the owner, and need not.
                let _ = fchown(staged.file(), Some(old.uid()), Some(old.gid()));
            }
            staged.write_all(content.as_bytes())?;
            staged.commit(&edit.path)
        })
        .await
    }
}
