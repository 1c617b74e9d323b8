//! A guest, whichever hypervisor runs it: its disks, its process and its network.

use std::path::{Path, PathBuf};

use davit_base::{Error, Result};
use davit_init::{RootDisk, Verity, Workload};

use crate::environment::Environment;
use crate::network::{Hostname, Network};
use crate::process::{ProcessSettings, StopSignal};

/// Docker's default.
const DEFAULT_STOP_TIMEOUT_MS: u64 = 10_000;

#[derive(Clone, Debug)]
pub struct Guest {
    /// Lowest first.
    pub root_disks: Vec<RootDiskFile>,
    pub scratch: PathBuf,
    /// False if the scratch disk goes with the guest, so that its flushes need not reach the host's storage.
    pub keeps_scratch: bool,
    pub process: ProcessSettings,
    pub env: Environment,
    pub hostname: Hostname,
    pub network: Option<Network>,
}

#[derive(Clone, Debug)]
pub struct RootDiskFile {
    pub path: PathBuf,
    /// If set, the guest reads the disk through dm-verity.
    pub verity: Option<HashTreeFile>,
}

#[derive(Clone, Debug)]
pub struct HashTreeFile {
    pub path: PathBuf,
    pub root_hash: String,
    pub salt: String,
    pub data_blocks: u64,
    pub hash_start_block: u64,
}

/// A block device of the guest.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Drive {
    pub id: String,
    pub path: PathBuf,
    pub is_read_only: bool,
    /// Whether a flush in the guest becomes an fsync on the host.
    pub is_durable: bool,
}

impl Drive {
    pub fn read_only(id: impl Into<String>, path: &Path) -> Self {
        Self { id: id.into(), path: path.to_owned(), is_read_only: true, is_durable: false }
    }

    pub fn writable(id: &str, path: &Path, is_durable: bool) -> Self {
        Self { id: id.to_owned(), path: path.to_owned(), is_read_only: false, is_durable }
    }
}

/// The guest's name for the drive at this position. Linux names drives in the order in which the hypervisor adds them,
/// and no guest here has more than 26.
pub fn device_path(position: usize) -> String {
    let letter = ('a'..='z').nth(position).unwrap_or('?');
    format!("/dev/vd{letter}")
}

impl Guest {
    /// The lowest root disk is `/dev/vda` and the scratch disk `/dev/vdb`, as an initrd of the user's own expects.
    pub fn drives(&self) -> Vec<Drive> {
        let mut drives = Vec::new();
        for (number, disk) in self.root_disks.iter().enumerate() {
            if number == 0 {
                drives.push(Drive::read_only("rootfs", &disk.path));
                drives.push(Drive::writable("scratch", &self.scratch, self.keeps_scratch));
            } else {
                drives.push(Drive::read_only(format!("rootfs_{number}"), &disk.path));
            }
            if let Some(tree) = &disk.verity {
                drives.push(Drive::read_only(format!("verity_{number}"), &tree.path));
            }
        }
        drives
    }

    pub fn uses_verity(&self) -> bool {
        self.root_disks.iter().any(|disk| disk.verity.is_some())
    }

    /// What the init must know, with the devices of [`Guest::drives`].
    pub fn workload(&self) -> Result<Workload> {
        let command = self.process.command();
        if command.is_empty() {
            return Err(Error::usage("the image has no entrypoint and no command")
                .hint("give a command after `--`, or as davit.process.cmd in the spec"));
        }

        let drives = self.drives();
        let device =
            |path: &Path| device_path(drives.iter().position(|drive| drive.path == path).unwrap_or(usize::MAX));
        let root_disks = self.root_disks.iter().map(|disk| RootDisk {
            device: device(&disk.path),
            verity: disk.verity.as_ref().map(|tree| Verity {
                hash_device: device(&tree.path),
                data_blocks: tree.data_blocks,
                hash_start_block: tree.hash_start_block,
                root_hash: tree.root_hash.clone(),
                salt: tree.salt.clone(),
            }),
        });
        Ok(Workload {
            root_disks: root_disks.collect(),
            scratch_device: device(&self.scratch),
            status_device: None,
            command,
            env: self.env.entries(),
            user: self.process.user.clone().unwrap_or_default(),
            working_dir: self.process.working_dir.clone().unwrap_or_default(),
            hostname: self.hostname.to_string(),
            network: self.network.as_ref().and_then(Network::guest_settings),
            stop_signal: self.process.stop_signal.unwrap_or(StopSignal::TERM).0,
            stop_timeout_ms: self.process.stop_timeout_ms.unwrap_or(DEFAULT_STOP_TIMEOUT_MS),
            terminal: None,
        })
    }
}

pub fn encode_workload(workload: &Workload) -> Result<Vec<u8>> {
    workload
        .encode()
        .ok_or_else(|| Error::usage("the command and its variables hold a zero byte, or pass 2 MiB in all"))
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;

    pub fn example() -> Guest {
        let tree = HashTreeFile {
            path: "/a.verity".into(),
            root_hash: "00".into(),
            salt: "11".into(),
            data_blocks: 9,
            hash_start_block: 1,
        };
        Guest {
            root_disks: vec![
                RootDiskFile { path: "/a.ext4".into(), verity: Some(tree) },
                RootDiskFile { path: "/b,c.ext4".into(), verity: None },
            ],
            scratch: "/scratch.ext4".into(),
            keeps_scratch: true,
            process: ProcessSettings { cmd: Some(vec!["true".into()]), ..ProcessSettings::default() },
            env: Environment::from_entries(["PASSWORD=hunter2"]),
            hostname: "web".parse().unwrap(),
            network: None,
        }
    }

    #[test]
    fn the_workload_names_each_drive_by_its_position() {
        let ids: Vec<String> = example().drives().into_iter().map(|drive| drive.id).collect();
        assert_eq!(ids, ["rootfs", "scratch", "verity_0", "rootfs_1"]);

        let workload = example().workload().unwrap();
        assert_eq!(workload.root_disks[0].device, "/dev/vda");
        assert_eq!(workload.scratch_device, "/dev/vdb");
        assert_eq!(workload.root_disks[0].verity.as_ref().unwrap().hash_device, "/dev/vdc");
        assert_eq!(workload.root_disks[1].device, "/dev/vdd");
    }
}
