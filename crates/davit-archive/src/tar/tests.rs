use std::io::BufReader;

use davit_testkit::tar::{self as write, file, folder, hardlink, symlink, tar};
use proptest::prelude::*;

use super::*;
use crate::Limits;

const ROOMY: Limits = Limits { entries: 1000, bytes: 1 << 24 };

/// Through a tiny buffer, so that every field crosses its edge.
fn read(archive: &[u8], limits: Limits) -> Result<Vec<(Entry, Vec<u8>)>> {
    let mut reader = Reader::new(BufReader::with_capacity(37, archive), Budget::new(limits));
    let mut all = Vec::new();
    while let Some(entry) = reader.next_entry()? {
        let mut content = Vec::new();
        reader.content().take(1 << 20).read_to_end(&mut content).map_err(read_error)?;
        all.push((entry, content));
    }
    Ok(all)
}

fn refusal(archive: &[u8], limits: Limits) -> String {
    let error = read(archive, limits).unwrap_err();
    assert_eq!(error.kind(), davit_base::ErrorKind::InvalidContent);
    error.to_string()
}

/// Changes fields of the first header, and mends its checksum.
fn patched(mut archive: Vec<u8>, fields: &[(usize, &[u8])]) -> Vec<u8> {
    for (at, bytes) in fields.iter().chain([&(148, &b"        "[..])]) {
        archive[*at..][..bytes.len()].copy_from_slice(bytes);
    }
    let sum: u32 = archive[..BLOCK].iter().copied().map(u32::from).sum();
    archive[148..155].copy_from_slice(format!("{sum:06o}\0").as_bytes());
    archive
}

#[test]
fn pax_overrides_the_header() {
    let name = [b"\xff\n".repeat(80), b"x".to_vec()].concat();
    let entry = file(&name, "data").pax("uid", "3000000").pax("mtime", "-1.25").pax("atime", "1.1234567899");
    let entry = entry.pax("SCHILY.xattr.user.a", "one\n12 x=two\n").pax("LIBARCHIVE.xattr.user.b%3D", "aGk");
    let [(entry, content)] = &read(&tar(&[entry]), ROOMY).unwrap()[..] else { panic!() };
    assert_eq!((&entry.path, entry.uid, &content[..]), (&name, 3_000_000, &b"data"[..]));
    assert_eq!(entry.mtime, Time { seconds: -2, nanos: 750_000_000 });
    assert_eq!(entry.atime, Some(Time { seconds: 1, nanos: 123_456_789 }));
    assert_eq!(entry.xattrs, [("user.a".into(), "one\n12 x=two\n".into()), ("user.b=".into(), "hi".into())]);
}

#[test]
fn reads_gnu_and_ustar_names_and_numbers() {
    let long = |kind, text: &str| write::Entry { kind, ..file("././@LongLink", format!("{text}\0")) };
    let entries = read(
        &tar(&[long(b'L', "long"), long(b'K', "target"), symlink("l", "t").pax("path", "pax").pax("linkpath", "pax")]),
        ROOMY,
    )
    .unwrap();
    assert_eq!((&entries[0].0.path[..], &entries[0].0.kind), (&b"long"[..], &Kind::Symlink("target".into())));

    let fields: [(usize, &[u8]); 3] = [(345, b"pre/fix"), (108, &[0x80, 0, 0, 0, 1, 0, 0, 0]), (136, &[0xff; 12])];
    let (entry, _) = read(&patched(tar(&[file("name", "")]), &fields), ROOMY).unwrap().remove(0);
    assert_eq!((&entry.path[..], entry.uid, entry.mtime.seconds), (&b"pre/fix/name"[..], 1 << 24, -1));
}

#[test]
fn reads_every_sparse_form() {
    let pax_0_0 =
        ["size=9", "offset=1", "numbytes=2", "offset=6", "numbytes=1"].iter().fold(file("f", "abc"), |entry, pair| {
            let (key, value) = pair.split_once('=').unwrap();
            entry.pax(format!("GNU.sparse.{key}"), value)
        });
    let hidden = |data: &[u8]| file("GNUSparseFile.0/f", data).pax("GNU.sparse.name", "f");
    let pax_0_1 = hidden(b"abc").pax("GNU.sparse.size", "9").pax("GNU.sparse.map", "1,2,6,1,9,0");
    let map = format!("{:\0<512}abc", "2\n1\n2\n6\n1\n");
    let pax_1_0 = hidden(map.as_bytes()).pax("GNU.sparse.major", "1").pax("GNU.sparse.realsize", "9");
    let pair = |offset, length| format!("{offset:011o}\0{length:011o}\0");
    let fields: [(usize, &[u8]); 4] =
        [(156, b"S"), (257, b"ustar  \0"), (386, &pair(1, 2).into_bytes()), (482, b"\x0111")];
    let mut gnu = patched(tar(&[file("f", "abc")]), &fields);
    gnu.splice(BLOCK..BLOCK, format!("{:\0<512}", pair(6, 1)).bytes());
    for archive in [tar(&[pax_0_0]), tar(&[pax_0_1]), tar(&[pax_1_0]), gnu] {
        let [(entry, content)] = &read(&archive, ROOMY).unwrap()[..] else { panic!() };
        assert_eq!((&entry.path[..], entry.size, &content[..]), (&b"f"[..], 9, &b"\0ab\0\0\0c\0\0"[..]));
    }
    for map in ["6,1,1,2", "1,2", "1,2,9,1", "1,2,6", "18446744073709551615,3"] {
        let entry = file("f", "abc").pax("GNU.sparse.size", "9").pax("GNU.sparse.map", map);
        assert!(refusal(&tar(&[entry]), ROOMY).contains("sparse map"), "{map}");
    }
}

#[test]
fn an_archive_may_end_after_any_whole_entry_only() {
    let archive = tar(&[file("a", "12345"), file("b", "")]);
    for (length, entries) in [(0, 0), (BLOCK + 5, 1), (2 * BLOCK, 1), (3 * BLOCK, 2), (4 * BLOCK, 2)] {
        assert_eq!(read(&archive[..length], ROOMY).unwrap().len(), entries);
    }
    assert_eq!(read(&[&archive[..], &[0; 30_000], b"junk"].concat(), ROOMY).unwrap().len(), 2);
    for length in [BLOCK + 4, 2 * BLOCK + 200] {
        assert!(refusal(&archive[..length], ROOMY).contains("ends in the middle"));
    }
    assert!(refusal(&[&[0; BLOCK][..], &archive].concat(), ROOMY).contains("lone zero block"));
    assert_eq!(refusal(&b"plain text".repeat(100), ROOMY), "it is not a tar archive");
}

#[test]
fn a_link_has_no_data_whatever_its_size_says() {
    let archive = patched(tar(&[hardlink("l", "t"), folder("d")]), &[(124, b"00000001000")]);
    assert_eq!(read(&archive, ROOMY).unwrap().len(), 2);
}

#[test]
fn limits_refuse_before_the_data_is_read() {
    let claims = |kind: &[u8]| patched(file("f", "").bytes(), &[(124, b"77777777777"), (156, kind)]);
    assert!(refusal(&claims(b"0"), ROOMY).contains("limit of 16 MiB"));
    assert!(refusal(&claims(b"x"), ROOMY).contains("limit of 1 MiB"));
    assert!(refusal(&tar(&[folder("a"), folder("b")]), Limits { entries: 1, ..ROOMY }).contains("limit of 1"));
    let scattered = file("f", "abc").pax("GNU.sparse.size", "99999").pax("GNU.sparse.map", "0,1,5000,1,10000,1");
    assert!(refusal(&tar(&[scattered]), Limits { bytes: 10_000, ..ROOMY }).contains("unpacks to more"));
    assert!(refusal(&vec![0; 9000], Limits { bytes: 5000, ..ROOMY }).contains("unpacks to more"));
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn damage_gives_an_error_or_whole_files(damage in prop::collection::vec((0..2048usize, any::<u8>()), 1..4)) {
        let sparse = file("f", "abc").pax("GNU.sparse.size", "9").pax("GNU.sparse.map", "1,2,6,1").pax("mtime", "1.5");
        let mut archive = tar(&[sparse, symlink("l", "t")]);
        for (at, byte) in damage {
            archive[at] = byte;
        }
        for (entry, content) in read(&patched(archive, &[]), ROOMY).unwrap_or_default() {
            prop_assert_eq!(entry.size.min(1 << 20), content.len() as u64);
        }
    }
}
