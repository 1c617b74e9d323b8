//! Finds the kernel modules that a guest needs, with those that they depend on, in a folder such as `/lib/modules/6.1`.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};

use davit_base::{Error, IoContext, Result};
use davit_store::files;

use super::image::decompress;
use super::needs::Needs;

/// A kernel's own tree is about five folders deep.
const MAX_DEPTH: usize = 10;

pub struct Module {
    pub name: String,
    /// Decompressed, since not every kernel can decompress a module itself.
    pub content: Vec<u8>,
}

pub struct ModuleTree {
    folder: PathBuf,
    loadable: HashMap<String, ModuleFile>,
    /// `None` if the folder does not say which modules are built in.
    built_in: Option<HashSet<String>>,
}

struct ModuleFile {
    path: PathBuf,
    /// `None` if there is no modules.dep, as in a package that is unpacked and not installed.
    dependencies: Option<Vec<String>>,
}

/// The name of the module in a file such as `kernel/md/dm-verity.ko.xz`. In a name, `-` and `_` are the same.
fn module_name(path: &str) -> Option<String> {
    let file_name = path.rsplit('/').next()?;
    let name = [".ko", ".ko.xz", ".ko.zst", ".ko.gz"].into_iter().find_map(|suffix| file_name.strip_suffix(suffix))?;
    Some(name.replace('-', "_"))
}

fn read_text(path: &Path) -> Result<Option<String>> {
    Ok(files::read_optional(path)?.map(|bytes| String::from_utf8_lossy(&bytes).into_owned()))
}

impl ModuleTree {
    pub fn open(folder: &Path) -> Result<Self> {
        let built_in = read_text(&folder.join("modules.builtin"))?;
        let built_in = built_in.map(|text| text.lines().filter_map(module_name).collect());

        let mut tree = Self { folder: folder.to_owned(), loadable: HashMap::new(), built_in };
        match read_text(&folder.join("modules.dep"))? {
            Some(text) => tree.read_modules_dep(&text),
            None => tree.scan(folder, 0)?,
        }
        Ok(tree)
    }

    pub fn is_empty(&self) -> bool {
        self.loadable.is_empty()
    }

    /// Each line is `MODULE: DEPENDENCY…`, with paths.
    fn read_modules_dep(&mut self, text: &str) {
        for (path, dependencies) in text.lines().filter_map(|line| line.split_once(':')) {
            if let Some(name) = module_name(path) {
                let dependencies = Some(dependencies.split_whitespace().filter_map(module_name).collect());
                self.loadable.insert(name, ModuleFile { path: self.folder.join(path), dependencies });
            }
        }
    }

    fn scan(&mut self, folder: &Path, depth: usize) -> Result<()> {
        for path in files::list(folder)? {
            if let Some(name) = path.to_str().and_then(module_name) {
                self.loadable.insert(name, ModuleFile { path, dependencies: None });
            } else if depth < MAX_DEPTH && !path.is_symlink() && path.is_dir() {
                self.scan(&path, depth + 1)?;
            }
        }
        Ok(())
    }

    /// The modules to load, each after those that it depends on. Fails if the kernel is known to lack one.
    pub fn select(&self, needs: Needs) -> Result<Vec<Module>> {
        let mut selection = Selection::default();
        for wanted in needs.modules() {
            if self.loadable.contains_key(wanted.name) {
                self.add(wanted.name, &mut selection)?;
            } else if let Some(purpose) = wanted.needed_for
                && self.built_in.as_ref().is_some_and(|names| !names.contains(wanted.name))
            {
                let folder = self.folder.display();
                let message = format!("the kernel has no {} in {folder}, and needs it for {purpose}", wanted.name);
                return Err(Error::usage(message).hint("choose another kernel with --kernel"));
            }
        }
        Ok(selection.modules)
    }

    fn add(&self, name: &str, selection: &mut Selection) -> Result<()> {
        if !selection.visited.insert(name.to_owned()) {
            return Ok(());
        }
        let Some(file) = self.loadable.get(name) else {
            return Err(Error::usage(format!(
                "{} lacks the module {name}, which another needs",
                self.folder.display()
            )));
        };

        let bytes = std::fs::read(&file.path).at("read", &file.path)?;
        let content = decompress(&bytes).map_err(|error| error.context(file.path.display()))?;
        if !content.starts_with(b"\x7fELF") {
            return Err(Error::invalid(format!("{} is not a kernel module that davit can read", file.path.display())));
        }
        for dependency in file.dependencies.clone().unwrap_or_else(|| declared_dependencies(&content)) {
            self.add(&dependency, selection)?;
        }
        selection.modules.push(Module { name: name.to_owned(), content });
        Ok(())
    }
}

#[derive(Default)]
struct Selection {
    visited: HashSet<String>,
    modules: Vec<Module>,
}

/// A module's `.modinfo` section has `key=value` strings, of which `depends` lists names.
fn declared_dependencies(module: &[u8]) -> Vec<String> {
    let list = module.split(|byte| *byte == 0).find_map(|text| text.strip_prefix(b"depends=")).unwrap_or_default();
    let list = String::from_utf8_lossy(list).replace('-', "_");
    list.split(',').filter(|name| !name.is_empty()).map(String::from).collect()
}

#[cfg(test)]
pub(crate) mod tests {
    use std::io::Write;

    use davit_archive::Compression;

    use super::*;
    use crate::boot::Transport;

    pub const FOR_QEMU: Needs = Needs { transport: Transport::VirtioSerial, network: false, verity: false };

    /// A kernel that has all but `virtio_blk` and what that depends on built in.
    pub fn write_tree(folder: &Path) {
        let write = |path: &str, bytes: &[u8]| davit_store::durable::write(&folder.join(path), bytes).unwrap();
        let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        gzip.write_all(b"\x7fELF\0depends=virtio-ring,virtio\0").unwrap();

        write("kernel/block/virtio_blk.ko.gz", &gzip.finish().unwrap());
        write("kernel/virtio-ring.ko", b"\x7fELF\0depends=virtio\0");
        write("kernel/virtio.ko", b"\x7fELF\0depends=\0");
        write("kernel/unrelated.ko", b"\x7fELF");
        write("modules.builtin", b"a/virtio_pci.ko\na/virtio_console.ko\nfs/ext4.ko\nfs/overlay.ko\n");
    }

    fn selected(folder: &Path, needs: Needs) -> Result<Vec<String>> {
        Ok(ModuleTree::open(folder)?.select(needs)?.into_iter().map(|module| module.name).collect())
    }

    #[test]
    fn dependencies_come_first_with_or_without_modules_dep() {
        let dir = tempfile::tempdir().unwrap();
        write_tree(dir.path());
        assert_eq!(selected(dir.path(), FOR_QEMU).unwrap(), ["virtio", "virtio_ring", "virtio_blk"]);

        let index = "kernel/block/virtio_blk.ko.gz: kernel/virtio.ko\nkernel/virtio.ko:\n";
        std::fs::write(dir.path().join("modules.dep"), index).unwrap();
        assert_eq!(selected(dir.path(), FOR_QEMU).unwrap(), ["virtio", "virtio_blk"]);
    }

    #[test]
    fn a_module_is_read_in_each_compression_that_the_kernels_build_offers() {
        let module = b"\x7fELF\0depends=\0";
        for (suffix, compression) in [("gz", Compression::Gzip), ("xz", Compression::Xz), ("zst", Compression::Zstd)] {
            let dir = tempfile::tempdir().unwrap();
            let mut encoder = davit_archive::encode(compression, Vec::new()).unwrap();
            encoder.write_all(module).unwrap();
            std::fs::write(dir.path().join(format!("overlay.ko.{suffix}")), encoder.finish().unwrap()).unwrap();
            let selected = ModuleTree::open(dir.path()).unwrap().select(FOR_QEMU).unwrap();
            assert_eq!(selected[0].content, module, "{suffix}");
        }
    }

    #[test]
    fn a_missing_or_unreadable_module_is_never_skipped_in_silence() {
        let dir = tempfile::tempdir().unwrap();
        write_tree(dir.path());
        let error = selected(dir.path(), Needs { verity: true, ..FOR_QEMU }).unwrap_err().to_string();
        assert!(error.contains("has no dm_verity"), "{error}");

        std::fs::write(dir.path().join("kernel/virtio.ko"), "compressed in an unknown way").unwrap();
        let error = selected(dir.path(), FOR_QEMU).unwrap_err().to_string();
        assert!(error.contains("virtio.ko is not a kernel module"), "{error}");
    }
}
