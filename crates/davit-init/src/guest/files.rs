//! Whole files and folders, and waiting for devices.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use super::error::{Context, Failure, Result};
use super::sys::{self, Errno};

/// The init's memory is small and fixed, and an image's `/etc/passwd` can be a link to anything.
const MAX_FILE_BYTES: usize = 4 << 20;

const MAX_LINKS: u32 = 4;

/// A device appears within milliseconds of its driver, but an emulated guest on a busy host can stall.
const DEVICE_TIMEOUT_MS: u64 = 30_000;

pub fn read(path: &str) -> Result<Vec<u8>> {
    try_read(path).context("read", path)
}

pub fn read_text(path: &str) -> Result<String> {
    Ok(String::from_utf8_lossy(&read(path)?).into_owned())
}

/// A file that does not exist counts as empty.
pub fn read_text_or_empty(path: &str) -> Result<String> {
    match try_read(path) {
        Err(Errno::NOENT | Errno::NOTDIR) => Ok(String::new()),
        bytes => Ok(String::from_utf8_lossy(&bytes.context("read", path)?).into_owned()),
    }
}

fn try_read(path: &str) -> sys::Result<Vec<u8>> {
    // Without O_NONBLOCK, a FIFO in the image would hang the boot.
    let file = sys::open(path, sys::O_RDONLY | sys::O_NONBLOCK)?;
    let mut content = Vec::new();
    let mut buffer = [0; 4096];
    loop {
        match file.read(&mut buffer)? {
            0 => return Ok(content),
            length if content.len() + length > MAX_FILE_BYTES => return Err(Errno::FBIG),
            length => content.extend_from_slice(&buffer[..length]),
        }
    }
}

/// Puts a new regular file at `path`, in place of a file or a link.
pub fn replace(path: &str, content: &str) -> Result<()> {
    let _ = sys::unlink(path);
    let file = sys::open(path, sys::O_WRONLY | sys::O_CREAT | sys::O_EXCL).context("create", path)?;
    file.write_all(content.as_bytes()).context("write", path)
}

/// A link on the way that leads nowhere gets its target created.
pub fn create_dir_all(path: &str) -> Result<()> {
    create_through_links(path, MAX_LINKS)
}

fn create_through_links(path: &str, links_left: u32) -> Result<()> {
    let ends = path.match_indices('/').map(|(position, _)| position).chain([path.len()]);
    for end in ends.filter(|end| *end > 0) {
        let folder = &path[..end];
        match sys::mkdir(folder) {
            Err(Errno::EXIST) if links_left > 0 && !sys::exists(folder) => {
                let target = sys::read_link(folder).context("create", path)?;
                let parent =
                    folder.rfind('/').filter(|_| !target.starts_with('/')).map_or("", |slash| &folder[..=slash]);
                create_through_links(&format!("{parent}{target}"), links_left - 1)?;
            }
            Ok(()) | Err(Errno::EXIST) => {}
            Err(errno) => return Err(errno).context("create", path),
        }
    }
    Ok(())
}

/// The names in a folder, sorted, without the hidden ones. A folder that cannot be read counts as empty.
pub fn list(path: &str) -> Vec<String> {
    let mut names = sys::read_dir(path).unwrap_or_default();
    names.retain(|name| !name.starts_with('.'));
    names.sort_unstable();
    names
}

/// Fails at once where waiting for a device would be in vain.
pub fn require_virtio_driver(name: &str) -> Result<()> {
    if sys::exists(&format!("/sys/bus/virtio/drivers/{name}")) {
        return Ok(());
    }
    Err(Failure::new(format!("the kernel has no {name} driver, built in or among the modules that davit found")))
}

/// Waits until `path` exists.
pub fn wait_for(path: &str) -> Result<()> {
    wait_until(path, || sys::exists(path).then_some(()))
}

/// Polls for a device, which `what` names in the error.
pub fn wait_until<T>(what: &str, mut find: impl FnMut() -> Option<T>) -> Result<T> {
    let deadline = sys::now_ms() + DEVICE_TIMEOUT_MS;
    let mut pause_ms = 1;
    loop {
        if let Some(found) = find() {
            return Ok(found);
        }
        if sys::now_ms() > deadline {
            return Err(Failure::new(format!("{what} did not appear")));
        }
        let _ = sys::poll(&mut [], Some(pause_ms));
        pause_ms = (pause_ms * 2).min(20);
    }
}
