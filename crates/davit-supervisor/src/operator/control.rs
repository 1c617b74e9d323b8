//! The socket through which `davit supervise status` and `rollback` reach a running supervisor.
//!
//! It has an abstract name, made from the storage directory's inode. So it needs no room on the disk, leaves nothing
//! behind, and works for a directory of any depth. Such a socket has no permissions, so each side checks the other's
//! user. A request is one line, and the response is JSON.

use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use davit_base::{Error, ErrorKind, IoContext, Result};
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::{mpsc, oneshot};
use tokio_util::task::AbortOnDropHandle;

use super::status::Status;
use crate::opamp::Reporter;
use crate::storage::{STATE_FILE, read_state};

const STATUS: &str = "status";
const ROLLBACK: &str = "rollback";
const MAX_REQUEST: u64 = 64;
/// For a request to arrive, and for a status to be answered. A rollback takes as long as its trial.
const TIMEOUT: Duration = Duration::from_secs(10);

/// Asks the main loop for a rollback, and takes its result.
pub type RollbackRequest = oneshot::Sender<Result<()>>;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Response {
    Status(Box<Status>),
    Error { exit_status: u8, message: String, hint: Option<String> },
}

fn address(directory: &Path) -> io::Result<SocketAddr> {
    let folder = std::fs::metadata(directory)?;
    SocketAddr::from_abstract_name(format!("davit-supervise/{}/{}", folder.dev(), folder.ino()))
}

fn peer_uid(stream: &UnixStream) -> io::Result<u32> {
    Ok(stream.peer_cred()?.uid())
}

/// Answers requests until the handle is dropped.
pub fn listen(
    directory: &Path,
    reporter: Reporter,
    rollbacks: mpsc::Sender<RollbackRequest>,
) -> Result<AbortOnDropHandle<()>> {
    let bind = || {
        let listener = std::os::unix::net::UnixListener::bind_addr(&address(directory)?)?;
        listener.set_nonblocking(true)?;
        UnixListener::from_std(listener)
    };
    let listener = bind().at("listen for commands on", directory)?;

    Ok(AbortOnDropHandle::new(tokio::spawn(async move {
        let own_uid = rustix::process::geteuid().as_raw();
        loop {
            match listener.accept().await {
                Ok((stream, _)) if peer_uid(&stream).is_ok_and(|uid| uid == 0 || uid == own_uid) => {
                    tokio::spawn(answer(stream, reporter.clone(), rollbacks.clone()));
                }
                Ok(_) => {}
                // The host is out of descriptors.
                Err(_) => tokio::time::sleep(Duration::from_secs(1)).await,
            }
        }
    })))
}

async fn answer(
    mut stream: UnixStream,
    reporter: Reporter,
    rollbacks: mpsc::Sender<RollbackRequest>,
) -> io::Result<()> {
    let mut request = String::new();
    tokio::time::timeout(TIMEOUT, BufReader::new((&mut stream).take(MAX_REQUEST)).read_line(&mut request)).await??;
    let result = match request.trim_end() {
        STATUS => Ok(()),
        ROLLBACK => {
            let (sender, receiver) = oneshot::channel();
            // If the main loop is gone, the request is dropped and the receiver says so.
            let _ = rollbacks.send(sender).await;
            receiver.await.unwrap_or_else(|_| Err(Error::new(ErrorKind::Hook, "the supervisor is ending")))
        }
        _ => Err(Error::usage("the running supervisor does not know this command")),
    };

    let response = match result {
        Ok(()) => Response::Status(Box::new(Status::of_running(&reporter))),
        Err(error) => Response::Error {
            exit_status: error.kind().exit_status(),
            message: error.to_string(),
            hint: error.hint_text().map(str::to_owned),
        },
    };
    stream.write_all(&serde_json::to_vec(&response)?).await
}

/// The state of the supervisor that uses this storage directory, whether or not it is running.
pub async fn status(directory: &Path) -> Result<Status> {
    let silent = |_| Error::network(format!("the supervisor of {} does not answer", directory.display()));
    match tokio::time::timeout(TIMEOUT, request(directory, STATUS)).await.map_err(silent)?? {
        Some(status) => Ok(status),
        None => read_state(directory)?.map(Status::of_stopped).ok_or_else(|| never_ran(directory)),
    }
}

/// Has the running supervisor go back to the previous executable, and waits for the end of its trial.
pub async fn rollback(directory: &Path) -> Result<Status> {
    request(directory, ROLLBACK).await?.ok_or_else(|| {
        Error::not_found(format!("no supervisor is running in {}", directory.display()))
            .hint("start it, since the previous executable must pass a trial")
    })
}

fn never_ran(directory: &Path) -> Error {
    Error::not_found(format!("no supervisor has run in {}", directory.display()))
}

/// `None` if no supervisor is running.
async fn request(directory: &Path, command: &str) -> Result<Option<Status>> {
    let state_file = directory.join(STATE_FILE);
    let state = davit_store::files::optional(std::fs::metadata(&state_file)).at("inspect", &state_file)?;
    let owner = state.ok_or_else(|| never_ran(directory))?.uid();
    let own_uid = rustix::process::geteuid().as_raw();
    if own_uid != 0 && own_uid != owner {
        return Err(Error::denied(format!("the supervisor of {} is another user's", directory.display()))
            .hint("run this as that user, or as root"));
    }

    let exchange = async {
        let stream = std::os::unix::net::UnixStream::connect_addr(&address(directory)?)?;
        stream.set_nonblocking(true)?;
        let mut stream = UnixStream::from_std(stream)?;
        if ![0, owner].contains(&peer_uid(&stream)?) {
            return Err(io::Error::other("another user's process holds its socket"));
        }
        stream.write_all(format!("{command}\n").as_bytes()).await?;
        let mut response = Vec::new();
        stream.read_to_end(&mut response).await?;
        Ok(serde_json::from_slice(&response)?)
    };
    match exchange.await {
        Ok(Response::Status(status)) => Ok(Some(*status)),
        Ok(Response::Error { exit_status, message, hint }) => {
            use ErrorKind::{Hook, InvalidContent, NotFound, Storage, Usage, Verification};
            let kinds = [Verification, Usage, NotFound, InvalidContent, Storage];
            let error =
                Error::new(kinds.into_iter().find(|kind| kind.exit_status() == exit_status).unwrap_or(Hook), message);
            Err(match hint {
                Some(hint) => error.hint(hint),
                None => error,
            })
        }
        Err(cause) if cause.kind() == io::ErrorKind::ConnectionRefused => Ok(None),
        Err(cause) => Err(Error::io("ask the supervisor of", directory, cause)),
    }
}
