//! Reads a kernel's file: its format, its release, and the ELF image inside an x86 bzImage (`arch/x86/boot` in Linux's
//! documents).

use std::fs::File;
use std::io::Read;
use std::path::Path;

use davit_base::{Error, IoContext, Result};

const ELF_MAGIC: &[u8] = b"\x7fELF";
const LZ4_LEGACY_MAGIC: &[u8] = &[0x02, 0x21, 0x4c, 0x18];
const GZIP_MAGIC: &[u8] = &[0x1f, 0x8b];

/// Offsets in a bzImage.
const SETUP_SECTORS: usize = 0x1f1;
const HEADER_MAGIC: usize = 0x202;
const VERSION_POINTER: usize = 0x20e;
const PAYLOAD_OFFSET: usize = 0x248;
const PAYLOAD_LENGTH: usize = 0x24c;

/// The version string lies in the setup code, which has at most this size.
const MAX_SETUP_BYTES: u64 = 64 << 10;

/// Far above any kernel or module, and far below a decompression bomb.
const MAX_DECOMPRESSED_BYTES: u64 = 512 << 20;

pub struct KernelImage {
    pub is_bzimage: bool,
    /// As `uname -r` prints it, which is also the name of the folder of its modules.
    pub release: Option<String>,
}

pub fn inspect(path: &Path) -> Result<KernelImage> {
    let mut start = Vec::new();
    let read = File::open(path).and_then(|file| file.take(MAX_SETUP_BYTES).read_to_end(&mut start));
    read.map_err(|cause| {
        Error::usage(format!("cannot read the kernel {}: {cause}", path.display())).with_source(cause)
    })?;

    let is_bzimage = bytes_at(&start, HEADER_MAGIC) == Some(*b"HdrS");
    if cfg!(target_arch = "x86_64") && !is_bzimage && !start.starts_with(ELF_MAGIC) {
        return Err(Error::usage(format!("{} is not a Linux kernel for this host", path.display())));
    }
    let in_header = if is_bzimage { release_in_header(&start) } else { None };
    Ok(KernelImage { is_bzimage, release: in_header.or_else(|| release_in_name(path)) })
}

fn bytes_at<const N: usize>(bytes: &[u8], offset: usize) -> Option<[u8; N]> {
    bytes.get(offset..)?.first_chunk().copied()
}

fn size_at(bytes: &[u8], offset: usize) -> Option<usize> {
    u32::from_le_bytes(bytes_at(bytes, offset)?).try_into().ok()
}

fn release_in_header(start: &[u8]) -> Option<String> {
    let offset = usize::from(u16::from_le_bytes(bytes_at(start, VERSION_POINTER)?)) + 0x200;
    let word = start.get(offset..)?.split(|byte| matches!(byte, 0 | b' ')).next()?;
    let release = str::from_utf8(word).ok()?;
    (release.starts_with(|first: char| first.is_ascii_digit()) && !release.contains('/')).then(|| release.to_owned())
}

/// From a name such as `vmlinux-6.1.0-50-cloud-amd64`.
fn release_in_name(path: &Path) -> Option<String> {
    let (_, release) = path.file_name()?.to_str()?.split_once('-')?;
    Some(release.to_owned()).filter(|release| release.starts_with(|first: char| first.is_ascii_digit()))
}

/// The uncompressed kernel inside a bzImage.
pub fn extract_elf(path: &Path) -> Result<Vec<u8>> {
    let bzimage = std::fs::read(path).at("read", path)?;
    let elf = payload(&bzimage).and_then(|payload| {
        if payload.starts_with(GZIP_MAGIC) {
            return decompress(payload).ok();
        }
        // The build appends the uncompressed size to every other format.
        let (stream, _size) = payload.split_last_chunk::<4>()?;
        match stream.strip_prefix(LZ4_LEGACY_MAGIC) {
            Some(blocks) => decompress_lz4_blocks(blocks),
            None => decompress(stream).ok(),
        }
    });
    elf.filter(|elf| elf.starts_with(ELF_MAGIC)).ok_or_else(|| {
        Error::usage(format!("cannot unpack the kernel {} for Firecracker", path.display()))
            .hint("pass an uncompressed vmlinux as --kernel")
    })
}

fn payload(bzimage: &[u8]) -> Option<&[u8]> {
    let setup_sectors = match *bzimage.get(SETUP_SECTORS)? {
        0 => 4,
        sectors => usize::from(sectors),
    };
    let start = (setup_sectors + 1) * 512 + size_at(bzimage, PAYLOAD_OFFSET)?;
    bzimage.get(start..)?.get(..size_at(bzimage, PAYLOAD_LENGTH)?)
}

/// Undoes gzip, zstd or xz. Other bytes come back as they are.
pub fn decompress(bytes: &[u8]) -> Result<Vec<u8>> {
    let mut plain = Vec::new();
    let read = davit_archive::decode(bytes)?.take(MAX_DECOMPRESSED_BYTES).read_to_end(&mut plain);
    read.map_err(|cause| Error::unwrap_io(cause, Error::invalid))?;
    Ok(plain)
}

/// LZ4's legacy frame is a row of blocks, each after its compressed size.
fn decompress_lz4_blocks(mut rest: &[u8]) -> Option<Vec<u8>> {
    const BLOCK_BYTES: usize = 8 << 20;

    let mut plain = Vec::new();
    let mut buffer = vec![0; BLOCK_BYTES];
    while !rest.is_empty() && (plain.len() as u64) < MAX_DECOMPRESSED_BYTES {
        let (block, following) = rest.get(4..)?.split_at_checked(size_at(rest, 0)?)?;
        let length = lz4_flex::block::decompress_into(block, &mut buffer).ok()?;
        plain.extend_from_slice(&buffer[..length]);
        rest = following;
    }
    Some(plain)
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;

    /// A bzImage with this release, whose payload is a small ELF file in LZ4.
    pub fn bzimage(release: &str) -> Vec<u8> {
        let length = |bytes: &[u8]| u32::try_from(bytes.len()).unwrap().to_le_bytes();
        let block = lz4_flex::block::compress(b"\x7fELF kernel");
        let payload = [LZ4_LEGACY_MAGIC, &length(&block), &block, &[11, 0, 0, 0]].concat();

        let mut image = vec![0; 1024];
        let mut put = |offset: usize, bytes: &[u8]| image[offset..][..bytes.len()].copy_from_slice(bytes);
        put(SETUP_SECTORS, &[1]);
        put(HEADER_MAGIC, b"HdrS");
        put(VERSION_POINTER, &[0, 1]);
        put(0x300, format!("{release} (builder) #1").as_bytes());
        put(PAYLOAD_LENGTH, &length(&payload));
        [image, payload].concat()
    }

    #[test]
    fn a_bzimage_gives_its_release_and_its_elf_image_unless_it_is_cut_short() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("vmlinuz-1.0");
        let image = bzimage("6.1.0-cloud");
        std::fs::write(&path, &image).unwrap();
        assert_eq!(inspect(&path).unwrap().release.unwrap(), "6.1.0-cloud");
        assert_eq!(extract_elf(&path).unwrap(), b"\x7fELF kernel");

        std::fs::write(&path, &image[..image.len() - 1]).unwrap();
        assert!(extract_elf(&path).is_err());
    }
}
