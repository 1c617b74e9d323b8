//! The API's Unix socket, which is never open to more users than its `SocketMode` allows, even for a moment.

use std::fs;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};

use davit_base::{Error, IoContext, Result};
use davit_store::{Lock, durable, files, managed};
use rustix::fs::{Mode, fchmod};
use tokio::net::{UnixListener, UnixSocket, UnixStream};

use crate::config::SocketMode;

/// `sun_path` on Linux, less its final zero.
const MAX_PATH_BYTES: usize = 107;

/// Enough for a control plane that starts a node's instances all at once.
const BACKLOG: u32 = 1024;

/// Removes the socket when it is dropped.
pub struct SocketGuard {
    path: PathBuf,
    _lock: Lock,
}

pub async fn bind(path: &Path, mode: SocketMode) -> Result<(UnixListener, SocketGuard)> {
    let refuse = |why: &str| Error::usage(format!("cannot listen on {}: {why}", path.display()));
    if path.as_os_str().len() > MAX_PATH_BYTES {
        return Err(refuse(&format!("it is longer than {MAX_PATH_BYTES} bytes")).hint("pass a shorter --socket"));
    }
    durable::create_dir_all(durable::parent(path))?;
    let lock = Lock::try_exclusive(&path.with_added_extension("lock"))?;
    let lock = lock.ok_or_else(|| refuse("another davit daemon does"))?;
    match files::optional(fs::symlink_metadata(path)).at("inspect", path)? {
        Some(found) if !found.file_type().is_socket() => return Err(refuse("it exists, and is not a socket")),
        Some(_) if UnixStream::connect(path).await.is_ok() => return Err(refuse("another program does")),
        // A killed daemon left this socket.
        Some(_) => durable::discard(path)?,
        None => {}
    }
    let socket = UnixSocket::new_stream().at("listen on", path)?;
    // Linux gives the name the socket's own mode. The final mode is set afterwards, where the umask does not apply.
    fchmod(&socket, Mode::RUSR | Mode::WUSR).at("set the mode of", path)?;
    socket.bind(path).at("listen on", path)?;
    let guard = SocketGuard { path: path.to_owned(), _lock: lock };
    fs::set_permissions(path, PermissionsExt::from_mode(mode.bits())).at("set the mode of", path)?;
    managed::hand_over(path).at("set the owner of", path)?;
    Ok((socket.listen(BACKLOG).at("listen on", path)?, guard))
}

impl Drop for SocketGuard {
    fn drop(&mut self) {
        // A socket that stays is replaced by the next daemon.
        let _ = fs::remove_file(&self.path);
    }
}
