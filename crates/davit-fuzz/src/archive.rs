//! Any tar or zip, extracted into a folder that lies deep inside a scratch folder.
//!
//! Whatever the archive says, nothing around the folder changes. An input that could reach beyond the scratch folder if
//! that failed is passed over, so a fault does no harm to the machine that finds it.

use std::fs::{self, Permissions};
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use davit_archive::{Extractor, Kind, tar::Writer};
use davit_base::{ErrorKind, Result, task::Cancel};
use davit_testkit::tar::{Entry, gzip, tar, zstd};
use davit_testkit::zip;
use tempfile::TempDir;

use crate::script::{self, LIMITS, Listing, MAX_COMPARED_BYTES, SCRIPTS};
use crate::{Target, accepted, tagged};

const TAR_SCRIPT: u8 = 0;
const RAW_TAR: u8 = 1;
const ZIP_SCRIPT: u8 = 2;
const RAW_ZIP: u8 = 3;

/// The folders around the one that is extracted into, each with a file `bait`.
const LEVELS: usize = 8;

pub struct Archives {
    scratch: TempDir,
    out: PathBuf,
}

impl Target for Archives {
    fn open(_: &Path) -> Self {
        let scratch = tempfile::tempdir().unwrap();
        let out = scratch.path().join(["out"; LEVELS + 1].join("/"));
        fs::create_dir_all(&out).unwrap();
        for folder in out.ancestors().skip(1).take(LEVELS) {
            fs::write(folder.join("bait"), "bait").unwrap();
        }
        Self { scratch, out }
    }

    fn seeds(&self) -> Vec<Vec<u8>> {
        let links = "2a\t..\n2b\t@/bait\n2c\t../bait\n0c\tnew\n1d\tb\n0@/bait\tx";
        let scripts = SCRIPTS.into_iter().chain([links]);
        let scripts = scripts.flat_map(|script| [tagged(TAR_SCRIPT, script), tagged(ZIP_SCRIPT, script)]);
        let mut tars = script::raw_seeds();
        tars.extend([[gzip(&tars[0][..700]), gzip(&tars[0][700..])].concat(), zstd(&tars[0])]);
        let zip = zip::zip(&[zip::dos("d\\f", "#!data"), zip::dos("e/", ""), zip::unix("u", "x", 0o100_755)]);
        scripts.chain(tars.iter().map(|tar| tagged(RAW_TAR, tar))).chain([tagged(RAW_ZIP, zip)]).collect()
    }

    fn check(&self, input: &[u8]) -> bool {
        let Some((form, rest)) = input.split_first() else { return false };
        // In a script, `@` is the absolute path of the folder around.
        let around = self.out.parent().unwrap().as_os_str().as_bytes();
        let entries = || script::entries(&rest.split(|byte| *byte == b'@').collect::<Vec<_>>().join(around));
        match form % 4 {
            TAR_SCRIPT => self.tar(&tar(&entries())),
            RAW_TAR => self.tar(&script::with_fixed_checksums(rest)),
            ZIP_SCRIPT => self.zip_of(&entries()),
            _ => self.raw_zip(rest),
        }
    }
}

impl Archives {
    fn tar(&self, archive: &[u8]) -> bool {
        let (listing, end) = script::list(archive, 64 << 10);
        let (again, _) = script::list(archive, 37);
        if accepted(end, ErrorKind::InvalidContent).is_some() {
            assert_eq!(listing, again, "the size of the buffer changes what is read");
            check_rewriting(&listing);
        }
        let names = listing.iter().flat_map(|(entry, _)| match &entry.kind {
            Kind::Symlink(target) | Kind::HardLink(target) => [&entry.path[..], target],
            _ => [&entry.path[..], b""],
        });
        self.is_harmless(names) && self.extract(script::last_file(&listing), |extractor| extractor.tar(archive))
    }

    fn zip_of(&self, entries: &[Entry]) -> bool {
        let convert = |entry: &Entry| match entry.kind {
            b'2' => zip::unix(&entry.name, &entry.link, 0o120_777),
            b'5' => zip::unix(&entry.name, "", 0o040_000 | entry.mode & 0o7777),
            b'D' => zip::dos(&entry.name, &entry.data),
            _ => zip::unix(&entry.name, &entry.data, 0o100_000 | entry.mode & 0o7777),
        };
        let names = entries.iter().flat_map(|entry| [&entry.name[..], &entry.link]);
        entries.iter().all(|entry| u16::try_from(entry.name.len()).is_ok())
            && self.is_harmless(names)
            && self.zip(&zip::zip(&entries.iter().map(convert).collect::<Vec<_>>()))
    }

    /// The target of a link may be compressed, and a name may have a second spelling in an extra field. So raw archives
    /// with either are passed over, and only scripts have links.
    fn raw_zip(&self, archive: &[u8]) -> bool {
        let listed = || (0..archive.len()).filter_map(|at| archive[at..].strip_prefix(b"PK\x01\x02"));
        !listed().any(|entry| entry.get(37).is_some_and(|mode| mode >> 4 == 0o12))
            && !archive.windows(2).any(|id| id == 0x7075_u16.to_le_bytes())
            && self.is_harmless(listed().filter_map(|entry| entry.get(42..)))
            && self.zip(archive)
    }

    fn zip(&self, archive: &[u8]) -> bool {
        let file = self.scratch.path().join("archive.zip");
        fs::write(&file, archive).unwrap();
        self.extract(None, |extractor| extractor.zip(&file))
    }

    /// Whether these names and targets would stay in the scratch folder, even with no confinement at all.
    fn is_harmless<'a>(&self, mut names: impl Iterator<Item = &'a [u8]>) -> bool {
        let around = self.out.parent().unwrap().as_os_str().as_bytes();
        let mut climbs = 0;
        names.all(|name| {
            climbs += name.windows(2).filter(|pair| pair == b"..").count();
            climbs < LEVELS && (!matches!(name, [b'/' | b'\\', ..]) || name.starts_with(around))
        })
    }

    fn extract(&self, last: Option<(&str, &[u8])>, run: impl FnOnce(&mut Extractor) -> Result<()>) -> bool {
        let before = self.surroundings();
        let result = run(&mut Extractor::new(&self.out, LIMITS, Cancel::default()).unwrap());
        assert_eq!(self.surroundings(), before, "something outside the folder has changed");
        let is_done = accepted(result, ErrorKind::InvalidContent).is_some();
        if let Some((path, content)) = last.filter(|_| is_done) {
            let mut found = Vec::new();
            fs::File::open(self.out.join(path)).unwrap().take(MAX_COMPARED_BYTES).read_to_end(&mut found).unwrap();
            assert!(found == content, "{path} has other content");
        }
        let Extracted { entries, bytes } = inspect_and_empty(&self.out);
        assert!(entries <= LIMITS.entries && bytes <= LIMITS.bytes, "{entries} entries of {bytes} bytes");
        is_done
    }

    fn surroundings(&self) -> Vec<FolderState> {
        self.out.ancestors().skip(1).take(LEVELS).map(FolderState::of).collect()
    }
}

/// What an escape from the output folder could change in one of the folders around it.
#[derive(Debug, PartialEq)]
struct FolderState {
    entries: usize,
    child_mode: u32,
    bait_mode: u32,
    bait_inode: u64,
    bait_links: u64,
    bait_size: u64,
    bait_ctime_nsec: i64,
}

impl FolderState {
    fn of(folder: &Path) -> Self {
        let bait = fs::symlink_metadata(folder.join("bait")).unwrap();
        Self {
            entries: fs::read_dir(folder).unwrap().count(),
            child_mode: fs::symlink_metadata(folder.join("out")).unwrap().mode(),
            bait_mode: bait.mode(),
            bait_inode: bait.ino(),
            bait_links: bait.nlink(),
            bait_size: bait.len(),
            bait_ctime_nsec: bait.ctime_nsec(),
        }
    }
}

struct Extracted {
    entries: u64,
    /// A file with several links counts once.
    bytes: u64,
}

/// Checks and removes everything in `folder`, and returns how much there was.
fn inspect_and_empty(folder: &Path) -> Extracted {
    let mut entries = 0;
    let mut bytes = 0;
    for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        let found = fs::symlink_metadata(&path).unwrap();
        assert!(found.is_dir() || found.is_file() || found.is_symlink(), "{path:?} is a special file");
        assert_eq!(found.mode() & 0o6400, 0o400, "{path:?} is setuid, or its owner cannot read it");
        entries += 1;
        if found.is_dir() {
            fs::set_permissions(&path, Permissions::from_mode(0o700)).unwrap();
            let inside = inspect_and_empty(&path);
            entries += inside.entries;
            bytes += inside.bytes;
            fs::remove_dir(&path).unwrap();
        } else {
            bytes += if found.is_file() && found.nlink() == 1 { found.len() } else { 0 };
            fs::remove_file(&path).unwrap();
        }
    }
    Extracted { entries, bytes }
}

/// Writes the entries with davit's writer, and checks that they read back the same.
fn check_rewriting(listing: &Listing) {
    // Linux has no larger device numbers.
    let fits = |kind: &Kind| match kind {
        Kind::CharDevice { major, minor } | Kind::BlockDevice { major, minor } => major.max(minor) >> 20 == 0,
        _ => true,
    };
    let kept = listing.iter().filter(|(entry, _)| entry.size <= MAX_COMPARED_BYTES && fits(&entry.kind)).take(8);
    let mut writer = Writer::new(Vec::new());
    for (entry, content) in kept.clone() {
        writer.add(entry, &content[..]).unwrap();
    }
    let (again, end) = script::list(&writer.finish().unwrap(), 64 << 10);
    end.unwrap();
    let essence = |(entry, content): &(davit_archive::Entry, Vec<u8>)| {
        let path = &entry.path[..entry.path.iter().rposition(|byte| *byte != b'/').map_or(0, |last| last + 1)];
        let facts = (entry.mode, entry.uid, entry.gid, entry.mtime.seconds.max(0));
        (path.to_vec(), entry.kind.clone(), facts, entry.xattrs.clone(), content.clone())
    };
    assert_eq!(again.iter().map(essence).collect::<Vec<_>>(), kept.map(essence).collect::<Vec<_>>());
}
