//! Writes the "newc" cpio format that Linux unpacks as an initramfs (`early-userspace/buffer-format` in its documents).

const FOLDER: usize = 0o040_755;
const EXECUTABLE: usize = 0o100_755;
const CHARACTER_DEVICE: usize = 0o020_600;

/// Every entry is root's and has the time zero, so the same content gives the same bytes.
#[derive(Default)]
pub struct Archive {
    bytes: Vec<u8>,
    entries: usize,
}

#[derive(Clone, Copy, Default)]
pub struct DeviceNumber {
    pub major: usize,
    pub minor: usize,
}

impl Archive {
    pub fn add_folder(&mut self, path: &str) {
        self.add(path, FOLDER, DeviceNumber::default(), &[]);
    }

    pub fn add_file(&mut self, path: &str, content: &[u8]) {
        self.add(path, EXECUTABLE, DeviceNumber::default(), content);
    }

    pub fn add_character_device(&mut self, path: &str, device: DeviceNumber) {
        self.add(path, CHARACTER_DEVICE, device, &[]);
    }

    pub fn finish(mut self) -> Vec<u8> {
        self.add("TRAILER!!!", 0, DeviceNumber::default(), &[]);
        self.bytes
    }

    fn add(&mut self, path: &str, mode: usize, device: DeviceNumber, content: &[u8]) {
        let name = path.trim_start_matches('/');
        self.entries += 1;

        // The inode, mode, uid, gid, link count, time and size; the holding device; the device; the name's size; a sum.
        let fields =
            [self.entries, mode, 0, 0, 1, 0, content.len(), 0, 0, device.major, device.minor, name.len() + 1, 0];
        self.bytes.extend_from_slice(b"070701");
        for field in fields {
            self.bytes.extend_from_slice(format!("{field:08x}").as_bytes());
        }
        self.append_padded(format!("{name}\0").as_bytes());
        self.append_padded(content);
    }

    fn append_padded(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
        self.bytes.resize(self.bytes.len().next_multiple_of(4), 0);
    }
}
