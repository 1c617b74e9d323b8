//! A running hypervisor. It cannot outlive davit, however davit ends.

use std::fs::{self, DirBuilder, File};
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use davit_base::{Error, IoContext, ProcessGroupGuard, Result};
use davit_store::durable;
use tokio::net::{UnixListener, UnixStream};
use tokio::process::Child;
use tokio::task::JoinHandle;

use super::choice::{Hypervisor, Vmm};
use super::console::Tail;
use super::machine::Machine;
use super::{firecracker, qemu};

const FIRECRACKER_CONFIG: &str = "firecracker.json";
const VSOCK_SOCKET: &str = "vsock";

/// The host's end of the channel to the init.
enum Endpoint {
    Connected(UnixStream),
    /// Firecracker connects when the guest does.
    Listening(UnixListener),
}

pub struct HypervisorProcess {
    child: Child,
    /// The hypervisor has a process group of its own, so Ctrl-C reaches only davit.
    group: ProcessGroupGuard,
    endpoint: Option<Endpoint>,
    console: JoinHandle<Tail>,
    stderr: JoinHandle<Tail>,
    _files: Option<PrivateFolder>,
}

/// What a hypervisor printed last.
pub struct FinalOutput {
    /// The guest's console.
    pub console: Vec<String>,
    /// The hypervisor's own messages.
    pub stderr: Vec<String>,
}

impl HypervisorProcess {
    /// `work_dir` is a path at which Firecracker's files may be kept while it runs.
    pub fn spawn(hypervisor: &Hypervisor, machine: &Machine, work_dir: &Path) -> Result<Self> {
        let program = &hypervisor.program;
        match hypervisor.vmm {
            Vmm::Qemu => {
                let (own_end, qemu_end) = std::os::unix::net::UnixStream::pair().at("start", program)?;
                own_end.set_nonblocking(true).at("start", program)?;
                let endpoint = Endpoint::Connected(UnixStream::from_std(own_end).at("start", program)?);

                let mut command = qemu::command(program, machine, hypervisor.uses_kvm);
                command.stdin(OwnedFd::from(qemu_end));
                Self::start(command, endpoint, None).at("start", program)
            }
            Vmm::Firecracker => {
                let config = firecracker::config(machine, Some(VSOCK_SOCKET))?;
                let folder = PrivateFolder::create(work_dir)?;
                let config_path = work_dir.join(FIRECRACKER_CONFIG);
                fs::write(&config_path, config.to_string()).at("write", &config_path)?;
                let listener = folder.listen(&format!("{VSOCK_SOCKET}_{}", davit_init::VSOCK_PORT))?;

                let mut command = Command::new(program);
                command
                    .args(["--no-api", "--config-file", FIRECRACKER_CONFIG])
                    .current_dir(work_dir)
                    .stdin(Stdio::null());
                Self::start(command, Endpoint::Listening(listener), Some(folder)).at("start", program)
            }
        }
    }

    fn start(mut command: Command, endpoint: Endpoint, files: Option<PrivateFolder>) -> io::Result<Self> {
        tracing::debug!("starting {command:?}");
        let group = ProcessGroupGuard::attach(&mut command)?;
        let mut child = tokio::process::Command::from(command).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;

        let stdout = child.stdout.take().ok_or(io::ErrorKind::BrokenPipe)?;
        let stderr = child.stderr.take().ok_or(io::ErrorKind::BrokenPipe)?;
        Ok(Self {
            child,
            group,
            endpoint: Some(endpoint),
            console: tokio::spawn(Tail::read(stdout, "console")),
            stderr: tokio::spawn(Tail::read(stderr, "hypervisor")),
            _files: files,
        })
    }

    /// The channel to the init. It can be taken once, and ends when the hypervisor does.
    pub async fn connect(&mut self) -> io::Result<UnixStream> {
        match self.endpoint.take() {
            Some(Endpoint::Connected(stream)) => Ok(stream),
            Some(Endpoint::Listening(listener)) => tokio::select! {
                accepted = listener.accept() => accepted.map(|(stream, _)| stream),
                _ = self.child.wait() => Err(io::ErrorKind::UnexpectedEof.into()),
            },
            None => Err(io::ErrorKind::NotConnected.into()),
        }
    }

    /// Kills the hypervisor, and waits until it has let go of the disks. Whatever the guest flushed is in their files.
    pub async fn kill(mut self) -> FinalOutput {
        let _ = self.child.start_kill();
        drop(self.group);
        let _ = self.child.wait().await;
        FinalOutput {
            console: self.console.await.unwrap_or_default().lines.into(),
            stderr: self.stderr.await.unwrap_or_default().lines.into(),
        }
    }
}

/// Whoever connects to a socket in this folder gets the workload's variables, so only its owner may enter.
struct PrivateFolder {
    path: PathBuf,
    handle: File,
}

impl PrivateFolder {
    /// Replaces the folder that a killed davit left.
    fn create(path: &Path) -> Result<Self> {
        durable::discard(path)?;
        DirBuilder::new().mode(0o700).create(path).at("create", path)?;
        Ok(Self { path: path.to_owned(), handle: File::open(path).at("open", path)? })
    }

    fn listen(&self, name: &str) -> Result<UnixListener> {
        // The folder's own path may be longer than a socket's address can be.
        let short_path = format!("/proc/self/fd/{}/{name}", self.handle.as_raw_fd());
        UnixListener::bind(short_path).map_err(|cause| Error::io("listen on", &self.path.join(name), cause))
    }
}

impl Drop for PrivateFolder {
    fn drop(&mut self) {
        let _ = durable::discard(&self.path);
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;
    use crate::hypervisor::machine::example;

    #[tokio::test]
    async fn firecracker_gets_a_private_folder_with_its_config_and_the_guests_socket() {
        let dir = tempfile::tempdir().unwrap();
        let work_dir = dir.path().join("long".repeat(40));
        // It rejects Firecracker's flags and exits, like a Firecracker that fails to start.
        let hypervisor = Hypervisor { vmm: Vmm::Firecracker, program: "/bin/ls".into(), uses_kvm: true };
        let mut process = HypervisorProcess::spawn(&hypervisor, &example(), &work_dir).unwrap();

        assert_eq!(work_dir.metadata().unwrap().permissions().mode() & 0o777, 0o700);
        assert!(fs::read_to_string(work_dir.join(FIRECRACKER_CONFIG)).unwrap().contains(r#""uds_path":"vsock""#));
        assert!(work_dir.join("vsock_1024").exists());

        assert!(process.connect().await.is_err());
        assert!(process.kill().await.stderr.concat().contains("no-api"));
        assert!(!work_dir.exists());
    }
}
