//! A disk as a file of the user's own: a copy of the cached one, or else built straight into that file.

use std::fs::{self, File};
use std::path::Path;
use std::sync::Arc;

use davit_base::task::{self, Cancel};
use davit_base::{Error, IoContext, Result};
use davit_ext4::Device;
use davit_oci::Source;
use davit_store::durable::{self, Staged};
use davit_store::files;
use davit_trust::Admitted;

use super::device::FileDevice;
use super::{Disk, DiskKey, Meta, Request, build, build_failed, checksum};
use crate::Host;

pub async fn export(
    host: &Host,
    source: Arc<dyn Source>,
    admitted: &Admitted,
    request: &Request,
    to: &Path,
) -> Result<Disk> {
    let path = std::path::absolute(to).at("write", to)?;
    // A rename would put a file in place of a device node, and is no way to write to one.
    if to.as_os_str().as_encoded_bytes().ends_with(b"/")
        || fs::metadata(&path).is_ok_and(|existing| !existing.is_file())
    {
        return Err(Error::usage(format!("{} is not a regular file", to.display())).hint("give -o the name of a file"));
    }
    let folder = durable::parent(&path).to_owned();
    let staged = task::blocking(move || {
        durable::create_dir_all(&folder)?;
        durable::sweep(&folder)?;
        Staged::file_in(&folder)
    });
    let staged = staged.await?;
    // Open, it can be evicted without harm.
    let found = DiskKey::new(admitted, request)?.find(&host.root)?;
    let opened = found
        .map(|disk| files::optional(File::open(&disk.path)).at("open", &disk.path).map(|file| file.zip(Some(disk))));
    let (cached, (staged, meta)) = match opened.transpose()?.flatten() {
        Some((file, disk)) => {
            request.check_platform(&disk.meta.platform)?;
            (true, task::cancellable(move |cancel| copy(&file, disk, staged, &cancel)).await?)
        }
        None => (false, build::build(host, source, admitted, request, staged).await.map_err(build_failed)?),
    };
    task::blocking(move || staged.commit(&path).map(|()| Disk { path, cached, meta })).await
}

/// Shares the blocks where the file system can, and otherwise copies all but the holes.
fn copy(from: &File, disk: Disk, to: Staged, cancel: &Cancel) -> Result<(Staged, Meta)> {
    if rustix::fs::ioctl_ficlone(to.file(), from).is_ok() {
        return Ok((to, disk.meta));
    }
    let device = FileDevice::new(&to);
    checksum::for_each_stored(from, &disk.path, |offset, bytes| {
        cancel.check()?;
        device.write(offset, bytes).at("write", to.path())
    })?;
    device.set_len(disk.meta.size_bytes).at("write", to.path())?;
    if device.checksum(disk.meta.size_bytes) != disk.meta.checksum {
        let damaged = Error::storage(format!("the cached disk {} is damaged", disk.path.display()));
        return Err(damaged.hint("run `davit cache check --repair`"));
    }
    Ok((to, disk.meta))
}
