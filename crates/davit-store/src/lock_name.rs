//! The names of the lock files in the state folder's `locks/`.
//!
//! The names are a stored format: an older davit that shares the state folder takes the same files.
//!
//! # Order
//!
//! A process may wait for a lock only while it holds none that comes later in this list. It may *try* any lock at any
//! time, which is how the collectors work.
//!
//! 1. [`InstanceDeletion`], [`InstanceQueue`], [`Instance`]
//! 2. [`DiskWaiters`], [`Disk`]
//! 3. [`PackageVersion`], in the order of the packages' ids
//! 4. [`Blob`]
//! 5. [`Agent`]
//! 6. [`GcLock`](crate::GcLock), the lock on the `locks/` folder itself
//! 7. The [database](crate::database)'s lock, on the state folder itself
//!
//! [`RegistryCaps`] is never held together with another.
//!
//! [`InstanceDeletion`]: LockName::InstanceDeletion
//! [`InstanceQueue`]: LockName::InstanceQueue
//! [`Instance`]: LockName::Instance
//! [`DiskWaiters`]: LockName::DiskWaiters
//! [`Disk`]: LockName::Disk
//! [`PackageVersion`]: LockName::PackageVersion
//! [`Blob`]: LockName::Blob
//! [`Agent`]: LockName::Agent
//! [`RegistryCaps`]: LockName::RegistryCaps

use std::fmt;
use std::path::Path;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LockName<'a> {
    /// By instance id. A `delete` holds it while it waits for the next two, which tells a running `create` to give up.
    InstanceDeletion(&'a str),
    /// By instance id. Shared by the processes that wait for [`LockName::Instance`].
    InstanceQueue(&'a str),
    /// By instance id. Held while the instance's folder changes.
    Instance(&'a str),
    /// By disk key. Shared by the processes that wait for [`LockName::Disk`], so the builder knows that its work is
    /// still wanted.
    DiskWaiters(&'a str),
    /// By disk key. Held while the disk is built. A file that nobody holds means that its builder died, perhaps before
    /// it synced the disk's name.
    Disk(&'a str),
    /// By a hash of agent, package and version. Held from before the version's download until after its switch.
    PackageVersion(&'a str),
    /// By the hex part of the digest. Held while the blob is downloaded.
    Blob(&'a str),
    /// By agent id. Held briefly, while the agent's state changes or one of its folders is added or removed.
    Agent(&'a str),
    /// Held while `registry_caps.json` is rewritten.
    RegistryCaps,
}

impl<'a> LockName<'a> {
    /// Reads a file name. Returns `None` for a file that is not one of these locks.
    pub fn parse(file_name: &'a str) -> Option<Self> {
        match file_name.split_once('-')? {
            ("deletion", id) => Some(Self::InstanceDeletion(id)),
            ("queue", id) => Some(Self::InstanceQueue(id)),
            ("instance", id) => Some(Self::Instance(id)),
            ("waiters", key) => Some(Self::DiskWaiters(key)),
            ("disk", key) => Some(Self::Disk(key)),
            ("package", hash) => Some(Self::PackageVersion(hash)),
            ("blob", hex) => Some(Self::Blob(hex)),
            ("agent", id) => Some(Self::Agent(id)),
            ("registry", "caps") => Some(Self::RegistryCaps),
            _ => None,
        }
    }

    /// Reads the last part of a path, as [`LockName::parse`] does.
    pub fn of_path(path: &'a Path) -> Option<Self> {
        Self::parse(path.file_name()?.to_str()?)
    }

    /// What the lock guards, for the message of a process that waits.
    pub(crate) fn subject(self) -> String {
        match self {
            Self::InstanceDeletion(id) | Self::InstanceQueue(id) | Self::Instance(id) => format!("instance {id}"),
            Self::DiskWaiters(_) | Self::Disk(_) => "a disk that is being built".to_owned(),
            Self::PackageVersion(_) => "a package that is being installed".to_owned(),
            Self::Blob(_) => "a blob that is being downloaded".to_owned(),
            Self::Agent(id) => format!("agent {id}"),
            Self::RegistryCaps => "the registries' capabilities".to_owned(),
        }
    }
}

/// The file name.
impl fmt::Display for LockName<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::InstanceDeletion(id) => write!(f, "deletion-{id}"),
            Self::InstanceQueue(id) => write!(f, "queue-{id}"),
            Self::Instance(id) => write!(f, "instance-{id}"),
            Self::DiskWaiters(key) => write!(f, "waiters-{key}"),
            Self::Disk(key) => write!(f, "disk-{key}"),
            Self::PackageVersion(hash) => write!(f, "package-{hash}"),
            Self::Blob(hex) => write!(f, "blob-{hex}"),
            Self::Agent(id) => write!(f, "agent-{id}"),
            Self::RegistryCaps => f.write_str("registry-caps"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn file_names_are_those_of_the_first_release() {
        for (name, file_name) in [
            (LockName::InstanceDeletion("vm-1"), "deletion-vm-1"),
            (LockName::InstanceQueue("vm-1"), "queue-vm-1"),
            (LockName::Instance("vm-1"), "instance-vm-1"),
            (LockName::DiskWaiters("ab"), "waiters-ab"),
            (LockName::Disk("ab"), "disk-ab"),
            (LockName::PackageVersion("ab"), "package-ab"),
            (LockName::Blob("ab"), "blob-ab"),
            (LockName::Agent("a"), "agent-a"),
            (LockName::RegistryCaps, "registry-caps"),
        ] {
            assert_eq!(name.to_string(), file_name);
            assert_eq!(LockName::parse(file_name), Some(name));
        }
        assert_eq!(LockName::parse(".davit-staged-1"), None);
    }
}
