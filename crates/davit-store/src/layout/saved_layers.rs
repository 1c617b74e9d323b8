//! Gives descriptors to the layer files of a classic `docker save` archive, which has none.

use std::collections::HashMap;
use std::io::{BufReader, Read};
use std::path::Path;

use davit_archive::Compression;
use davit_base::{IoContext, Result, task::Cancel};
use davit_oci::{Descriptor, Digest, Hasher, media};

use super::slice::FileSlice;
use super::tar_file::{check_unpacked_size, decompress, max_unpacked_bytes};

pub struct SavedLayers<'a> {
    tmp: &'a Path,
    cancel: &'a Cancel,
    /// By offset in the archive and diff ID. Images share layers, and each is read once.
    described: HashMap<(u64, Digest), (Descriptor, FileSlice)>,
    /// The sizes of the layers that were decompressed, before and after. One limit covers them all.
    packed_bytes: u64,
    unpacked_bytes: u64,
}

impl<'a> SavedLayers<'a> {
    pub fn new(tmp: &'a Path, cancel: &'a Cancel) -> Self {
        Self { tmp, cancel, described: HashMap::new(), packed_bytes: 0, unpacked_bytes: 0 }
    }

    /// Returns a layer's descriptor and content. `path` names it in errors.
    pub fn describe(&mut self, layer: FileSlice, diff_id: Digest, path: &Path) -> Result<(Descriptor, FileSlice)> {
        self.cancel.check()?;
        let key = (layer.offset, diff_id.clone());
        if let Some(known) = self.described.get(&key) {
            return Ok(known.clone());
        }
        let described = self.read(layer, diff_id, path)?;
        self.described.insert(key, described.clone());
        Ok(described)
    }

    /// An uncompressed layer's digest is its diff ID, which every reader checks.
    fn read(&mut self, layer: FileSlice, diff_id: Digest, path: &Path) -> Result<(Descriptor, FileSlice)> {
        let mut magic = Vec::new();
        layer.prefix(10).read_to_end(&mut magic).at("read", path)?;
        let media_type = match Compression::of(&magic) {
            Compression::None => return Ok((Descriptor::new(media::LAYER_TAR, diff_id, layer.length), layer)),
            // OCI has no media type for these, so the layer is offered uncompressed.
            Compression::Xz | Compression::Bzip2 => {
                let plain = decompress(layer.clone(), layer.length, self.tmp, self.cancel)?;
                self.packed_bytes += layer.length;
                self.unpacked_bytes += plain.length;
                check_unpacked_size(self.unpacked_bytes, max_unpacked_bytes(self.packed_bytes))?;
                return Ok((Descriptor::new(media::LAYER_TAR, diff_id, plain.length), plain));
            }
            Compression::Gzip => media::LAYER_GZIP,
            Compression::Zstd => media::LAYER_ZSTD,
        };
        let mut hasher = Hasher::default();
        std::io::copy(&mut BufReader::with_capacity(256 << 10, layer.clone()), &mut hasher).at("read", path)?;
        Ok((Descriptor::new(media_type, hasher.finish(), layer.length), layer))
    }
}
