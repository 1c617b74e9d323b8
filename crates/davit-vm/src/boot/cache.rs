//! The state folder's `boot/`: initramfs files and unpacked kernels, each named by a hash of what it was made from.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use davit_base::{Error, Result};
use davit_oci::Digest;
use davit_store::{durable, files};

use super::cpio::{Archive, DeviceNumber};
use super::image;
use super::kernel::Kernel;
use super::modules::ModuleTree;
use super::needs::Needs;

/// Adding a file removes the least recently used beyond this many. An initramfs has about 2 MB, and a kernel 50.
const MAX_FILES: usize = 12;

const CONSOLE: DeviceNumber = DeviceNumber { major: 5, minor: 1 };

/// Its methods block.
#[derive(Clone)]
pub struct BootCache {
    folder: PathBuf,
}

impl BootCache {
    pub fn new(folder: PathBuf) -> Self {
        Self { folder }
    }

    /// The initramfs with davit's init, and the modules that `kernel` needs.
    pub fn initramfs(&self, kernel: &Kernel, needs: Needs) -> Result<PathBuf> {
        if davit_init::EXECUTABLE.is_empty() {
            return Err(Error::usage("davit's init runs only on x86-64 and AArch64"));
        }

        let module_names: Vec<&str> = needs.modules().iter().map(|module| module.name).collect();
        let mut inputs =
            format!("{} {module_names:?} {}", Digest::of(davit_init::EXECUTABLE), fingerprint(&kernel.path));
        if let Some(folder) = &kernel.modules {
            inputs += &fingerprint(folder);
            inputs += &fingerprint(&folder.join("modules.dep"));
        }
        self.find_or_add(&inputs, "cpio", || pack_initramfs(kernel, needs))
    }

    /// The kernel in a form that every release of Firecracker boots.
    pub fn uncompressed_kernel(&self, kernel: &Kernel) -> Result<PathBuf> {
        if !kernel.is_bzimage {
            return Ok(kernel.path.clone());
        }
        self.find_or_add(&fingerprint(&kernel.path), "vmlinux", || image::extract_elf(&kernel.path))
    }

    /// Removes `path` if it is one of the cache's files, so that it is made again.
    pub fn forget(&self, path: &Path) {
        if path.parent() == Some(&self.folder) && is_cached_file(path) {
            let _ = durable::discard(path);
        }
    }

    /// Two processes may make the same file at once, and then write the same bytes.
    fn find_or_add(&self, inputs: &str, extension: &str, make: impl FnOnce() -> Result<Vec<u8>>) -> Result<PathBuf> {
        let path = self.folder.join(Digest::of(inputs.as_bytes()).hex()).with_extension(extension);
        if let Ok(file) = File::open(&path) {
            let _ = file.set_modified(SystemTime::now());
            return Ok(path);
        }

        durable::write(&path, &make()?)?;
        if let Err(error) = self.prune(&path) {
            tracing::warn!("{error}");
        }
        Ok(path)
    }

    fn prune(&self, newest: &Path) -> Result<()> {
        durable::sweep(&self.folder)?;
        let mut others = files::list(&self.folder)?;
        others.retain(|path| path != newest && is_cached_file(path));
        others.sort_by_cached_key(|path| std::cmp::Reverse(fs::metadata(path).and_then(|file| file.modified()).ok()));
        for path in others.iter().skip(MAX_FILES - 1) {
            durable::discard(path)?;
        }
        Ok(())
    }
}

fn is_cached_file(path: &Path) -> bool {
    let Some((hash, extension)) = path.file_name().and_then(|name| name.to_str()?.split_once('.')) else {
        return false;
    };
    hash.len() == 64 && matches!(extension, "cpio" | "vmlinux")
}

/// Changes when the file is replaced or written. Reading a whole kernel at each start would take too long.
fn fingerprint(path: &Path) -> String {
    match fs::metadata(path) {
        Ok(file) => {
            format!("[{} {} {} {}.{}]", path.display(), file.ino(), file.len(), file.ctime(), file.ctime_nsec())
        }
        Err(_) => format!("[{}]", path.display()),
    }
}

/// The archive is not compressed, since an emulated guest would spend longer on unpacking than it saves.
fn pack_initramfs(kernel: &Kernel, needs: Needs) -> Result<Vec<u8>> {
    let mut archive = Archive::default();
    archive.add_file("/init", davit_init::EXECUTABLE);
    archive.add_folder("/dev");
    archive.add_character_device("/dev/console", CONSOLE);

    archive.add_folder(davit_init::MODULES_DIR);
    if let Some(folder) = &kernel.modules {
        for (position, module) in ModuleTree::open(folder)?.select(needs)?.iter().enumerate() {
            archive.add_file(&format!("{}/{position:03}-{}.ko", davit_init::MODULES_DIR, module.name), &module.content);
        }
    }
    Ok(archive.finish())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::boot::modules::tests::{FOR_QEMU, write_tree};

    #[test]
    fn an_initramfs_is_made_once_and_again_when_the_kernel_changes() {
        let dir = tempfile::tempdir().unwrap();
        let cache = BootCache::new(dir.path().join("boot"));
        let modules = dir.path().join("modules");
        write_tree(&modules);
        let kernel = Kernel { path: dir.path().join("vmlinux"), is_bzimage: false, modules: Some(modules) };

        let first = cache.initramfs(&kernel, FOR_QEMU).unwrap();
        assert!(String::from_utf8_lossy(&fs::read(&first).unwrap()).contains("modules/002-virtio_blk.ko\0"));
        fs::write(&first, "kept").unwrap();
        assert_eq!(fs::read(cache.initramfs(&kernel, FOR_QEMU).unwrap()).unwrap(), b"kept");

        cache.forget(&first);
        assert_ne!(fs::read(cache.initramfs(&kernel, FOR_QEMU).unwrap()).unwrap(), b"kept");

        fs::write(&kernel.path, "upgraded").unwrap();
        cache.forget(&kernel.path);
        assert!(kernel.path.exists());
        assert_ne!(cache.initramfs(&kernel, FOR_QEMU).unwrap(), first);
    }

    #[test]
    fn old_files_are_pruned_and_a_users_file_is_not() {
        let dir = tempfile::tempdir().unwrap();
        let cache = BootCache::new(dir.path().to_owned());
        fs::write(dir.path().join("mine.cpio"), "").unwrap();
        for number in 0..MAX_FILES + 2 {
            assert!(cache.find_or_add(&number.to_string(), "cpio", || Ok(Vec::new())).unwrap().exists());
        }
        assert_eq!(files::list(dir.path()).unwrap().len(), MAX_FILES + 1);
        assert!(dir.path().join("mine.cpio").exists());
    }
}
