use std::fs;
use std::os::unix::fs::MetadataExt;

use davit_testkit::tar::{Entry, entry, file, folder, gzip, hardlink, symlink, tar};
use davit_testkit::zip::{self as zipped, zip};
use proptest::prelude::*;

use super::*;

const GENEROUS: Limits = Limits { entries: 2000, bytes: 1 << 26 };

/// The folder `in` to extract into, beside a file that nothing may touch.
struct Scratch(tempfile::TempDir);

impl Scratch {
    fn new() -> Self {
        let scratch = Self(tempfile::tempdir().unwrap());
        fs::create_dir(scratch.at("")).unwrap();
        fs::write(scratch.at("../outside"), "safe").unwrap();
        fs::set_permissions(scratch.at("../outside"), Permissions::from_mode(0o600)).unwrap();
        scratch
    }

    fn at(&self, path: &str) -> PathBuf {
        self.0.path().join("in").join(path)
    }

    fn extractor(&self, limits: Limits) -> Extractor {
        Extractor::new(&self.at(""), limits, Cancel::default()).unwrap()
    }

    fn tar(&self, entries: &[Entry]) -> Result<()> {
        self.extractor(GENEROUS).tar(&gzip(&tar(entries))[..])
    }

    fn zip(&self, bytes: &[u8], limits: Limits) -> Result<()> {
        let archive = tempfile::NamedTempFile::new().unwrap();
        fs::write(&archive, bytes).unwrap();
        self.extractor(limits).zip(archive.path())
    }

    fn mode(&self, path: &str) -> u32 {
        fs::symlink_metadata(self.at(path)).unwrap().mode() & 0o7777
    }

    fn read(&self, path: &str) -> String {
        fs::read_to_string(self.at(path)).unwrap()
    }

    fn names(&self, path: &str) -> Vec<String> {
        let listed = fs::read_dir(self.at(path)).unwrap().map(|entry| entry.unwrap().file_name());
        let mut names: Vec<_> = listed.map(|name| name.into_string().unwrap()).collect();
        names.sort();
        names
    }

    fn assert_confined(&self) {
        assert_eq!(self.names(".."), ["in", "outside"]);
        assert_eq!((self.read("../outside").as_str(), self.mode("../outside")), ("safe", 0o600));
        assert_eq!(fs::metadata(self.at("../outside")).unwrap().nlink(), 1);
    }
}

#[track_caller]
fn assert_refused(result: Result<()>, text: &str) {
    let error = result.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::InvalidContent, "{error}");
    assert!(error.to_string().contains(text), "{error}");
}

#[test]
fn keeps_modes_links_and_times_but_no_privilege() {
    let scratch = Scratch::new();
    let entries = [
        folder("./").mode(0),
        folder("./ro/").mode(0o2555),
        file("./ro/tool", "x").mode(0o6755),
        file("/implied/deep/secret", "y").mode(0o040),
        symlink("loader", "/lib64/ld.so"),
        symlink("lib", "implied/deep"),
        file("lib/through", "z"),
        hardlink("again", "./ro/tool"),
        hardlink("again", "again"),
        entry(b'3', "null", 0o666),
    ];
    scratch.tar(&entries).unwrap();
    assert_eq!(["ro", "ro/tool", "lib/secret"].map(|path| scratch.mode(path)), [0o555, 0o755, 0o440]);
    assert_eq!(fs::read_link(scratch.at("loader")).unwrap(), Path::new("/lib64/ld.so"));
    assert_eq!(scratch.read("implied/deep/through"), "z");
    let again = fs::metadata(scratch.at("again")).unwrap();
    assert_eq!((again.nlink(), again.mtime().cast_unsigned()), (2, davit_testkit::tar::MTIME));
    assert_eq!(scratch.names(""), ["again", "implied", "lib", "loader", "ro"]);
    fs::set_permissions(scratch.at("ro"), Permissions::from_mode(0o755)).unwrap();
}

#[test]
fn no_name_or_link_leads_outside() {
    let escapes: [fn(&str) -> Vec<Entry>; 7] = [
        |_| vec![file("../outside", "x")],
        |_| vec![file("a/../../outside", "x")],
        |_| vec![symlink("l", ".."), file("l/outside", "x")],
        |top| vec![symlink("l", top), file("l/outside", "x")],
        |_| vec![symlink("a", "."), symlink("a/b", ".."), folder("b/new")],
        |_| vec![hardlink("h", "../outside")],
        |_| vec![symlink("l", ".."), hardlink("h", "l/outside")],
    ];
    for escape in escapes {
        let scratch = Scratch::new();
        assert_refused(scratch.tar(&escape(scratch.0.path().to_str().unwrap())), "outside the folder");
        scratch.assert_confined();
    }
    for name in ["..\\outside", "a\\..\\..\\outside", "C:\\outside"] {
        assert_refused(Scratch::new().zip(&zip(&[zipped::dos(name, "x")]), GENEROUS), "outside the folder");
    }
}

#[test]
fn a_later_entry_replaces_an_earlier_one_and_never_writes_through_it() {
    let scratch = Scratch::new();
    let link = |name| symlink(name, "../outside");
    let entries = [link("f"), file("f", "new"), folder("d").mode(0o777), link("d"), link("e"), folder("e")];
    scratch.tar(&[&entries[..], &[hardlink("h", "f"), file("f", "newer")]].concat()).unwrap();
    assert_eq!([scratch.read("f"), scratch.read("h")], ["newer", "new"]);
    assert_refused(scratch.extractor(GENEROUS).make_executable("d"), "outside the folder");
    scratch.assert_confined();
}

#[test]
fn reads_a_tar_from_macos() {
    let scratch = Scratch::new();
    let map = format!("{:\0<512}abc", "1\n4\n3\n");
    let sparse = file("GNUSparseFile.0/agent", map).pax("GNU.sparse.name", "agent").pax("GNU.sparse.major", "1");
    let sparse = sparse.pax("GNU.sparse.realsize", "9").pax("LIBARCHIVE.xattr.com.apple.provenance", "AQ");
    scratch.tar(&[file("._agent", b"\x00\x05\x16\x07rest"), sparse, file("._mine", "kept")]).unwrap();
    assert_eq!(scratch.names(""), ["._mine", "agent"]);
    assert_eq!([scratch.read("agent"), scratch.read("._mine")], ["\0\0\0\0abc\0\0", "kept"]);
}

#[test]
fn reads_zips_from_windows_macos_and_linux() {
    let scratch = Scratch::new();
    let large = "0123456789abcdef".repeat(32 << 10);
    let entries = [
        zipped::dos("d\\empty\\", ""),
        zipped::dos("d\\f", &large),
        zipped::dos("d\\script", "#!/bin/sh"),
        zipped::dos(b"caf\x82", ""),
        zipped::unix("__MACOSX/d/._f", "", 0o100_644),
        zipped::unix("tool", "#!/bin/sh", 0o104_750),
        zipped::unix("plain", "#!/bin/sh", 0o100_640),
        zipped::unix("link", "d/f", 0o120_777),
    ];
    scratch.zip(&zip(&entries), GENEROUS).unwrap();
    assert_eq!(scratch.names(""), ["café", "d", "link", "plain", "tool"]);
    let modes = ["d/empty", "d/f", "d/script", "tool", "plain"].map(|path| scratch.mode(path));
    assert_eq!(modes, [0o755, 0o644, 0o755, 0o750, 0o640]);
    assert!(scratch.read("link") == large);
    assert_eq!(fs::metadata(scratch.at("tool")).unwrap().mtime(), zipped::MTIME);
    scratch.extractor(GENEROUS).make_executable("./plain").unwrap();
    assert_eq!(scratch.mode("plain"), 0o750);
    assert_refused(scratch.extractor(GENEROUS).make_executable("absent"), "cannot find the executable `absent`");
}

#[test]
fn a_zip_that_lies_or_cannot_be_read_is_refused() {
    let good = || zipped::dos("f", "0123456789");
    for (entry, text) in [
        (zipped::Entry { size: 3, ..good() }, "entry `f`"),
        (zipped::Entry { size: 30, ..good() }, "entry `f`"),
        (zipped::Entry { crc: 1, ..good() }, "entry `f`"),
        (zipped::Entry { flags: 1, ..good() }, "encrypted"),
        (zipped::Entry { method: 14, ..good() }, "method"),
    ] {
        assert_refused(Scratch::new().zip(&zip(&[entry]), GENEROUS), text);
    }
    assert_refused(Scratch::new().zip(&zip(&[good()])[..40], GENEROUS), "zip archive");
}

#[test]
fn a_zip_that_counts_too_few_entries_is_not_extracted_in_part() {
    let scratch = Scratch::new();
    let mut archive = zip(&["a", "b", "c"].map(|name| zipped::dos(name, name)));
    let counts = archive.len() - 14;
    archive[counts..][..4].copy_from_slice(&[1, 0, 1, 0]);
    assert_refused(scratch.zip(&archive, GENEROUS), "more entries than it states");
    assert!(scratch.names("").is_empty());
}

#[test]
fn limits_hold_for_bytes_entries_holes_and_depth() {
    let scratch = Scratch::new();
    let tight = Limits { entries: 3, bytes: 8000 };
    assert_refused(scratch.zip(&zip(&[zipped::dos("a", ""), zipped::dos("b", [0; 9000])]), tight), "unpacks to more");
    assert_refused(scratch.zip(&zip(&["a", "b", "c", "d"].map(|name| zipped::dos(name, ""))), tight), "limit of 3");
    assert!(scratch.names("").is_empty());
    let hole = file("f", "").pax("GNU.sparse.size", "9000").pax("GNU.sparse.map", "9000,0");
    assert_refused(scratch.extractor(tight).tar(&tar(&[hole])[..]), "unpacks to more");
    assert_refused(scratch.extractor(tight).tar(&tar(&[file("a/b/c/d", "")])[..]), "limit of 3");
    let deep = "d/".repeat(150);
    assert_refused(scratch.tar(&[file(format!("{deep}{deep}f"), "")]), "256 levels");
    assert_refused(scratch.tar(&[folder(&deep), symlink("l", &deep), file(format!("l/{deep}f"), "")]), "256 levels");
}

#[test]
fn a_file_that_cannot_fit_is_refused_before_it_is_written() {
    let scratch = Scratch::new();
    let boundless = Limits { bytes: u64::MAX, ..GENEROUS };
    let vast = file("f", "").pax("size", (1u64 << 62).to_string());
    assert_eq!(scratch.extractor(boundless).tar(&tar(&[vast])[..]).unwrap_err().kind(), ErrorKind::DiskFull);
    assert!(scratch.names("").is_empty());
}

fn any_entry() -> impl Strategy<Value = Entry> {
    let path = |parts: &'static [&'static str]| {
        prop::collection::vec(prop::sample::select(parts), 1..3).prop_map(|parts| parts.join("/"))
    };
    (0..4, path(&["a", "b", "outside"]), path(&["a", "b", "..", ".", "outside"])).prop_map(
        |(kind, name, to)| match kind {
            0 => file(name, "x"),
            1 => folder(name),
            2 => symlink(name, to),
            _ => hardlink(name, to),
        },
    )
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn any_mix_of_links_stays_inside(entries in prop::collection::vec(any_entry(), 1..8)) {
        let scratch = Scratch::new();
        for entry in entries {
            if let Err(error) = scratch.tar(&[entry]) {
                prop_assert_eq!(error.kind(), ErrorKind::InvalidContent, "{}", error);
            }
        }
        scratch.assert_confined();
    }

    #[test]
    fn a_damaged_zip_is_an_error_of_content(damage in prop::collection::vec((0..180usize, any::<u8>()), 1..4)) {
        let mut archive = zip(&[zipped::dos("d\\f", "content"), zipped::unix("l", "d/f", 0o120_777)]);
        for (at, byte) in damage {
            archive[at] = byte;
        }
        if let Err(error) = Scratch::new().zip(&archive, GENEROUS) {
            prop_assert_eq!(error.kind(), ErrorKind::InvalidContent, "{}", error);
        }
    }
}
