//! `--verity`: a byte that changes on the host is a read error in the guest.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use davit_testkit::Run;

use super::{node, run_script};

#[test]
fn veritysetup_accepts_the_tree_and_a_flipped_byte_is_a_read_error_on_both_kernels() {
    let node = node();
    let instance = node.call("instance create vm oci:images:app --stacked --verity").ok().json();
    let drives = instance["drives"].as_array().unwrap();
    for drive in drives {
        let words = [&drive["path"], &drive["verity"]["path"], &drive["verity"]["root_hash"]];
        Run::of(node.program("/sbin/veritysetup").arg("verify").args(words.map(|word| word.as_str().unwrap()))).ok();
    }

    let top = drives.last().unwrap()["path"].as_str().unwrap();
    let bytes = fs::read(top).unwrap();
    let offset = bytes.chunks(4096).position(|block| block.starts_with(b"a block of the top layer")).unwrap() * 4096;
    File::options().write(true).open(top).unwrap().write_all_at(b"A", offset as u64).unwrap();

    // The second run has no flag: an instance that asked for verity keeps it.
    for (suite, flags) in [("bookworm", "--verity"), ("forky", "--name vm")] {
        let run = Run::of(&mut run_script(&node, suite, flags, "head -c 4 /etc/group; cat added"));
        assert_eq!(run.exits(1).says("Input/output error").stdout, "root");
    }
}
