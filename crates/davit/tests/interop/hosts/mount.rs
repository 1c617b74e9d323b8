//! A small file system of the test's own, which it can fill, make read-only, and cut the power of.

use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;

use davit_testkit::{Run, Sandbox, eventually};

/// The mount point, in the sandbox.
pub const MOUNT: &str = "m";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FileSystem {
    Ext4,
    Xfs,
    Btrfs,
    Tmpfs,
    /// Starts as a plain folder, which [`Mount::become_lower_layer`] puts under an overlay.
    Overlay,
}

impl FileSystem {
    /// Those that a test can use as they come.
    pub const WITHOUT_LAYERS: [Self; 4] = [Self::Ext4, Self::Xfs, Self::Btrfs, Self::Tmpfs];
}

pub struct Mount {
    /// The sandbox's folder.
    dir: PathBuf,
    kind: FileSystem,
}

impl Mount {
    pub fn new(sandbox: &Sandbox, kind: FileSystem) -> Self {
        let mount = Self { dir: sandbox.dir().to_owned(), kind };
        // The images are about as small as each mkfs allows, and have few inodes, so that they fill quickly.
        mount.shell(match kind {
            FileSystem::Ext4 => "truncate -s 64M image && mkfs.ext4 -q -b 4096 -N 1024 -m 0 image",
            FileSystem::Xfs => "truncate -s 300M image && mkfs.xfs -q image",
            FileSystem::Btrfs => "truncate -s 256M image && mkfs.btrfs -q image",
            FileSystem::Tmpfs => "true",
            FileSystem::Overlay => "mkdir lower layers",
        });
        fs::create_dir(sandbox.path(MOUNT)).unwrap();
        mount.mount();
        mount
    }

    #[track_caller]
    fn shell(&self, script: &str) {
        self.try_shell(script).ok();
    }

    fn try_shell(&self, script: &str) -> Run {
        Run::of(std::process::Command::new("sh").args(["-c", script]).current_dir(&self.dir))
    }

    fn mount(&self) {
        self.shell(match self.kind {
            FileSystem::Tmpfs => "mount -t tmpfs -o size=64m,nr_inodes=1024,mode=755 tmpfs m",
            FileSystem::Overlay => "mount --bind lower m",
            _ => "mount -o loop image m",
        });
    }

    /// A child that another test has just forked can keep the mount busy for a moment.
    fn unmount(&self) {
        eventually("the unmount", || (self.try_shell("umount m").status == Some(0)).then_some(()));
    }

    /// What is there now becomes an image's layer, as after `RUN` in a Dockerfile. Does nothing on other file systems.
    pub fn become_lower_layer(&self) {
        if self.kind == FileSystem::Overlay {
            self.unmount();
            self.shell("mount -t tmpfs -o size=64m,nr_inodes=1024 tmpfs layers && mkdir layers/upper layers/work");
            self.shell("mount -t overlay -o lowerdir=lower,upperdir=layers/upper,workdir=layers/work overlay m");
        }
    }

    /// Takes every free block.
    pub fn fill_blocks(&self) {
        let path = self.dir.join(MOUNT).join("filler");
        let Ok(mut filler) = File::options().append(true).create(true).open(path) else { return };
        for size in [16 << 20, 1 << 20, 64 << 10, 4 << 10] {
            let mut length = filler.metadata().unwrap().len();
            while rustix::fs::fallocate(&filler, rustix::fs::FallocateFlags::empty(), length, size).is_ok() {
                length += size;
            }
            // Freed blocks come back only after a sync.
            let _ = rustix::fs::syncfs(&filler);
        }
        while filler.write_all(&[1; 4096]).is_ok() {}
    }

    /// Takes every free inode.
    pub fn fill_inodes(&self) {
        let mut number = fs::read_dir(self.dir.join(MOUNT)).unwrap().count();
        while File::create(self.dir.join(MOUNT).join(format!("filler-{number}"))).is_ok() {
            number += 1;
        }
    }

    pub fn remove_fillers(&self) {
        self.shell("rm -f m/filler* && sync -f m");
    }

    pub fn make_read_only(&self) {
        eventually("the remount", || (self.try_shell("mount -o remount,bind,ro m").status == Some(0)).then_some(()));
    }

    /// Loses all that was not synced, by the shutdown ioctl with no flush of the journal, and mounts again.
    pub fn cut_power(&self) {
        // The ioctl stops whichever file system holds the path, so that must be this one.
        self.shell("mountpoint -q m && xfs_io -x -c shutdown m");
        self.unmount();
        self.mount();
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        self.try_shell("umount --lazy m; umount --lazy layers");
    }
}
