//! A guest's kernel, and where its modules are.

use std::path::{Path, PathBuf};

use davit_base::{Error, IoContext, Result};
use davit_store::files;

use super::image;
use super::modules::ModuleTree;

#[derive(Clone, Debug)]
pub struct Kernel {
    pub path: PathBuf,
    pub is_bzimage: bool,
    /// `None` if none were found, which suits a kernel that has everything built in.
    pub modules: Option<PathBuf>,
}

impl Kernel {
    /// `modules` is the kernel's own folder of modules, or a folder that holds that under the kernel's release.
    pub fn open(path: &Path, modules: Option<&Path>) -> Result<Self> {
        let path = std::path::absolute(path).at("use", path)?;
        let image = image::inspect(&path)?;
        let release = image.release.as_deref();
        let modules = match modules {
            Some(folder) => Some(given_modules(folder, release)?),
            None => modules_near(&path, release),
        };
        Ok(Self { path, is_bzimage: image.is_bzimage, modules })
    }

    /// The kernels that are installed on this host: the running one first, and then the newest.
    pub fn installed() -> Vec<PathBuf> {
        let running = rustix::system::uname().release().to_string_lossy().into_owned();
        installed_under(Path::new("/"), &running)
    }
}

fn given_modules(folder: &Path, release: Option<&str>) -> Result<PathBuf> {
    if !folder.is_dir() {
        return Err(Error::usage(format!("{} is not a folder of kernel modules", folder.display())));
    }
    let own_folder = release.map(|release| folder.join(release)).filter(|path| path.is_dir());
    let folder = own_folder.as_deref().unwrap_or(folder);
    if !has_module_list(folder) && ModuleTree::open(folder)?.is_empty() {
        return Err(Error::usage(format!("{} holds no kernel modules", folder.display()))
            .hint("for a kernel that has everything built in, name no folder"));
    }
    std::path::absolute(folder).at("use", folder)
}

fn has_module_list(folder: &Path) -> bool {
    folder.join("modules.builtin").exists() || folder.join("modules.dep").exists()
}

/// Looks beside the kernel, then in the tree whose `boot/` holds the kernel, and then among the host's modules.
fn modules_near(kernel: &Path, release: Option<&str>) -> Option<PathBuf> {
    let kernel = kernel.canonicalize().ok()?;
    let folder = kernel.parent()?;
    if has_module_list(folder) {
        return Some(folder.to_owned());
    }
    let release = release?;
    let trees = [folder.parent().unwrap_or(folder), Path::new("/")];
    let candidates = trees.into_iter().flat_map(|tree| [tree.join("lib/modules"), tree.join("usr/lib/modules")]);
    candidates.map(|parent| parent.join(release)).find(|path| path.is_dir())
}

fn installed_under(root: &Path, running_release: &str) -> Vec<PathBuf> {
    let list = |folder: &str| files::list(&root.join(folder)).unwrap_or_default();
    let is_kernel = |path: &PathBuf| {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        (name.starts_with("vmlinuz-") || name.starts_with("vmlinux-")) && !name.contains("rescue")
    };

    let mut kernels: Vec<PathBuf> = list("boot").into_iter().filter(is_kernel).collect();
    kernels.extend(list("usr/lib/modules").iter().map(|folder| folder.join("vmlinuz")).filter(|path| path.exists()));
    kernels.sort_by_cached_key(|path| {
        let text = path.strip_prefix(root).unwrap_or(path).to_string_lossy();
        let numbers: Vec<u64> =
            text.split(|c: char| !c.is_ascii_digit()).filter_map(|part| part.parse().ok()).collect();
        std::cmp::Reverse((text.trim_end_matches("/vmlinuz").ends_with(running_release), numbers))
    });
    kernels
}

#[cfg(test)]
mod tests {
    use davit_store::durable;

    use super::*;
    use crate::boot::image::tests::bzimage;

    #[test]
    fn the_running_kernel_comes_first_and_then_the_newest() {
        let dir = tempfile::tempdir().unwrap();
        let expected =
            ["boot/vmlinuz-6.1.0-9", "usr/lib/modules/7.0.1/vmlinuz", "boot/vmlinuz-6.1.0-50", "boot/vmlinuz-6.1.0-8"];
        for path in expected.iter().chain(&["boot/config-6.1.0-9", "boot/vmlinuz-0-rescue-99"]) {
            durable::write(&dir.path().join(path), b"").unwrap();
        }
        assert_eq!(installed_under(dir.path(), "6.1.0-9"), expected.map(|path| dir.path().join(path)));
    }

    #[test]
    fn modules_are_found_by_the_release_in_the_kernels_header() {
        let dir = tempfile::tempdir().unwrap();
        let kernel = dir.path().join("boot/kernel");
        durable::write(&kernel, &bzimage("1.2-test")).unwrap();
        assert_eq!(Kernel::open(&kernel, None).unwrap().modules, None);

        let own = dir.path().join("lib/modules/1.2-test");
        std::fs::create_dir_all(&own).unwrap();
        assert!(Kernel::open(&kernel, Some(&own)).unwrap_err().to_string().contains("holds no kernel modules"));
        std::fs::write(own.join("modules.builtin"), "").unwrap();
        for given in [None, own.parent(), Some(&own)] {
            assert_eq!(Kernel::open(&kernel, given).unwrap().modules.as_ref(), Some(&own));
        }
        assert!(Kernel::open(&kernel, Some(&kernel)).is_err());
    }
}
