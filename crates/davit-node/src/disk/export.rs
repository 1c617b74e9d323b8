//! A disk as a file of the user's own: a copy of the cached one, or else built straight into that file.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use davit_base::task::{self, Cancel};
use davit_base::{Error, IoContext, Result};
use davit_disk::{DiskKey, FileDevice, Meta, Request, build_failed, checksum};
use davit_ext4::Device;
use davit_oci::Source;
use davit_store::durable::{self, Staged};
use davit_store::files;
use davit_trust::Admitted;

use super::cache::stage_in;
use super::{Disk, DiskFiles, Wish};
use crate::cache::Room;
use crate::{Node, metrics};

pub async fn export(
    node: &Node,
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
    // A link stays a link.
    let path = if path.is_symlink() { path.canonicalize().at("follow the link", to)? } else { path };
    let wish = Wish::new(node, source, admitted, request);
    let disk = write(&wish, path).await.map_err(build_failed).inspect_err(|error| wish.tally.failed(error));
    wish.tally.save(&node.host.state_dir).await;
    disk
}

async fn write(wish: &Wish<'_>, path: PathBuf) -> Result<Disk> {
    let staged = stage_in(durable::parent(&path).to_owned()).await?;
    let key = DiskKey::new(wish.admitted, wish.request)?;
    // Open, it can be evicted without harm.
    let opened = key
        .find(&wish.node.host.state_dir)?
        .map(|disk| files::optional(File::open(&disk.path)).at("open", &disk.path).map(|file| file.zip(Some(disk))));
    if let Some((file, disk)) = opened.transpose()?.flatten() {
        wish.hit(&key, &disk)?;
        let (staged, meta) = task::cancellable(move |cancel| copy(&file, disk, staged, &cancel)).await?;
        return task::blocking(move || staged.commit(&path).map(|()| Disk { path, cached: true, meta })).await;
    }
    wish.tally.add(&metrics::MISSES, "", 1);
    // Only the layers go into the cache.
    let room = Room::for_image(wish.node, wish.admitted, None, &wish.tally);
    room.before_build().await?;
    let built = wish.build_into(staged, &room.lease().await?).await;
    room.after_build(false).await;
    let (staged, meta, meter) = built?;
    let disk = task::blocking(move || staged.commit(&path).map(|()| Disk { path, cached: false, meta }));
    disk.await.inspect(|_| meter.built())
}

/// Shares the blocks where the file system can, and otherwise copies all but the holes.
fn copy(from: &File, disk: Disk, to: Staged, cancel: &Cancel) -> Result<(Staged, Meta)> {
    if rustix::fs::ioctl_ficlone(to.file(), from).is_ok() {
        return Ok((to, disk.meta));
    }
    let device = FileDevice::new(&to);
    checksum::for_each_stored(from, &disk.path, |offset, bytes| {
        cancel.check()?;
        device.write(offset, bytes).map(|()| device.write_back(offset, bytes.len() as u64)).at("write", to.path())
    })?;
    device.set_len(disk.meta.size_bytes).at("write", to.path())?;
    if device.checksum(disk.meta.size_bytes) != disk.meta.checksum {
        let damaged = Error::storage(format!("the cached disk {} is damaged", disk.path.display()));
        return Err(damaged.hint("run `davit cache check --repair`"));
    }
    Ok((to, disk.meta))
}
