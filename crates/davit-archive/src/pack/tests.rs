use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;

use super::*;
use crate::{Budget, Limits, Time};

fn tree_of(dir: &Path, fidelity: Fidelity) -> Tree {
    let mut tree = Tree::new(fidelity, 7);
    tree.add(dir, b"").unwrap();
    tree
}

fn read_back(tar: &[u8]) -> Vec<Entry> {
    let mut reader = tar::Reader::new(tar, Budget::new(Limits { entries: 99, bytes: 1 << 20 }));
    std::iter::from_fn(|| reader.next_entry().unwrap()).collect()
}

#[test]
fn what_does_not_fit_a_header_survives_at_every_length() {
    for length in (85..105).chain(985..1000) {
        let entry = Entry {
            kind: Kind::Symlink(vec![b't'; length]),
            uid: 3_000_000,
            mtime: Time { seconds: 1 << 34, nanos: 0 },
            xattrs: vec![(b"user.x".into(), vec![b'\n'; length - 15])],
            ..Entry::file(vec![0xff; length], 0)
        };
        let mut writer = tar::Writer::new(Vec::new());
        writer.add(&entry, io::empty()).unwrap();
        assert_eq!(read_back(&writer.finish().unwrap()), [entry]);
    }
}

#[test]
fn a_system_keeps_modes_and_hard_links_and_plain_files_do_not() {
    let dir = tempfile::tempdir().unwrap();
    let at = |name| dir.path().join(name);
    fs::create_dir(at("a")).unwrap();
    fs::write(at("a-b"), "x").unwrap();
    fs::hard_link(at("a-b"), at("a/z")).unwrap();
    symlink("/etc", at("link")).unwrap();
    for (name, mode) in [("a", 0o1777), ("a-b", 0o4775)] {
        fs::set_permissions(at(name), fs::Permissions::from_mode(mode)).unwrap();
    }
    let listed = |fidelity| {
        let tar = write_tar(&tree_of(dir.path(), fidelity), Vec::new(), &Cancel::default()).unwrap();
        let brief = |entry: Entry| (String::from_utf8(entry.path).unwrap(), entry.mode, entry.kind);
        read_back(&tar).into_iter().map(brief).collect::<Vec<_>>()
    };
    let expected = |folder, file, second| {
        let link = ("link".to_owned(), 0o777, Kind::Symlink(b"/etc".into()));
        [("a/".into(), folder, Kind::Directory), ("a/z".into(), file, Kind::File), ("a-b".into(), file, second), link]
    };
    assert_eq!(listed(Fidelity::System), expected(0o1777, 0o4775, Kind::HardLink(b"a/z".into())));
    assert_eq!(listed(Fidelity::Files), expected(0o755, 0o755, Kind::File));
}

#[test]
fn a_file_that_changes_meanwhile_is_an_error() {
    for later in ["x", "xxx"] {
        let dir = tempfile::tempdir().unwrap();
        fs::write(dir.path().join("f"), "xx").unwrap();
        let tree = tree_of(dir.path(), Fidelity::Files);
        fs::write(dir.path().join("f"), later).unwrap();
        let tar = write_tar(&tree, Vec::new(), &Cancel::default()).map(drop);
        let zip = write_zip(&tree, io::Cursor::new(Vec::new()), &Cancel::default()).map(drop);
        assert!(
            [tar, zip].iter().all(|result| result.as_ref().is_err_and(|e| e.to_string().contains("changed while")))
        );
    }
}
