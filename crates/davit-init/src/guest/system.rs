//! What the init sets up before it knows the workload: the kernel's file systems and modules.

use alloc::format;

use super::error::{Context, Result};
use super::files;
use super::sys::{self, Errno, MS_NODEV, MS_NOEXEC, MS_NOSUID};
use crate::MODULES_DIR;

const RESTRICTED: usize = MS_NOSUID | MS_NODEV | MS_NOEXEC;

struct KernelFileSystem {
    kind: &'static str,
    path: &'static str,
    flags: usize,
    options: &'static str,
    /// A small kernel may lack it, and most workloads do without.
    is_optional: bool,
}

const FILE_SYSTEMS: [KernelFileSystem; 7] = [
    KernelFileSystem { kind: "devtmpfs", path: "/dev", flags: MS_NOSUID, options: "mode=755", is_optional: false },
    KernelFileSystem { kind: "proc", path: "/proc", flags: RESTRICTED, options: "", is_optional: false },
    KernelFileSystem { kind: "sysfs", path: "/sys", flags: RESTRICTED, options: "", is_optional: false },
    KernelFileSystem {
        kind: "devpts",
        path: "/dev/pts",
        flags: MS_NOSUID | MS_NOEXEC,
        options: "gid=5,mode=620,ptmxmode=666",
        is_optional: true,
    },
    KernelFileSystem { kind: "tmpfs", path: "/dev/shm", flags: RESTRICTED, options: "mode=1777", is_optional: true },
    KernelFileSystem { kind: "mqueue", path: "/dev/mqueue", flags: RESTRICTED, options: "", is_optional: true },
    KernelFileSystem { kind: "cgroup2", path: "/sys/fs/cgroup", flags: RESTRICTED, options: "", is_optional: true },
];

pub fn mount_kernel_file_systems() -> Result<()> {
    for KernelFileSystem { kind, path, flags, options, is_optional } in FILE_SYSTEMS {
        let _ = sys::mkdir(path);
        let mounted = sys::mount(kind, path, kind, flags, options).context("mount", path);
        if !is_optional {
            mounted?;
        }
    }

    for (link, target) in [
        ("/dev/fd", "/proc/self/fd"),
        ("/dev/stdin", "/proc/self/fd/0"),
        ("/dev/stdout", "/proc/self/fd/1"),
        ("/dev/stderr", "/proc/self/fd/2"),
    ] {
        sys::symlink(target, link).context("create", link)?;
    }
    Ok(())
}

/// The host has decompressed the modules, and named them so that each follows those it depends on.
pub fn load_modules() -> Result<()> {
    for name in files::list(MODULES_DIR) {
        let path = format!("{MODULES_DIR}/{name}");
        let module = sys::open(&path, sys::O_RDONLY).context("open", &path)?;
        match sys::finit_module(&module) {
            // The module is built in after all, or is for hardware that this machine lacks.
            Ok(()) | Err(Errno::EXIST | Errno::NODEV) => {}
            Err(errno) => return Err(errno).context("load the kernel module", &name),
        }
        // The initramfs takes the guest's memory.
        let _ = sys::unlink(&path);
    }
    Ok(())
}
