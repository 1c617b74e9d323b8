//! Finds the agent's executable in a verified tarball.

use std::fs::File;
use std::io::{Read, Seek};
use std::path::Path;

use davit_archive::{Budget, Compression, Kind, Limits, decode, shown, tar};
use davit_base::{Error, IoContext, Result, task::Cancel};

use super::executable::{Candidate, Executable};
use crate::config;

/// A release has a handful.
const MAX_ENTRIES: u64 = 100_000;

/// How well a path in a package names the agent's executable. Many releases put everything in one folder.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Match {
    InOneFolder,
    Exact,
}

fn matches(path: &[u8], wanted: &str) -> Option<Match> {
    fn parts(path: &[u8]) -> Vec<&[u8]> {
        path.split(|byte| *byte == b'/').filter(|part| !matches!(*part, b"" | b".")).collect()
    }
    match parts(path).strip_suffix(&parts(wanted.as_bytes())[..])? {
        [] => Some(Match::Exact),
        [_] => Some(Match::InOneFolder),
        _ => None,
    }
}

/// Stages the agent's executable from a tarball. No name in the tarball is ever used as a path.
pub fn unpack(
    archive: &Path,
    package: &config::Package,
    executable: &Executable,
    cancel: &Cancel,
) -> Result<Candidate> {
    let mut file = File::open(archive).at("open", archive)?;
    let mut start = Vec::new();
    (&file).take(10).read_to_end(&mut start).and_then(|_| file.rewind()).at("read", archive)?;
    if Compression::of(&start) != Compression::Gzip {
        return Err(Error::invalid("the package is not a gzipped tarball"));
    }

    let wanted = &*package.agent_binary;
    let limits = Limits { entries: MAX_ENTRIES, bytes: package.max_size.0 };
    let mut reader = tar::Reader::new(decode(file)?, Budget::new(limits));
    let mut best: Option<(Match, Result<Candidate>)> = None;
    while let Some(entry) = reader.next_entry()? {
        cancel.check()?;
        let best_match = best.as_ref().map(|(found, _)| *found);
        let Some(found) = matches(&entry.path, wanted).filter(|found| Some(*found) >= best_match) else { continue };
        let invalid = |cause: &str| Err(Error::invalid(format!("{} in the package {cause}", shown(&entry.path))));
        let candidate = match entry.kind {
            Kind::Directory => continue,
            _ if best_match == Some(Match::InOneFolder) && found == Match::InOneFolder => {
                invalid("is one of several with that name; put its whole path in agent.package.agent_binary")
            }
            Kind::File if entry.size == 0 => invalid("is empty"),
            Kind::File if entry.size > limits.bytes => invalid("is larger than agent.package.max_size"),
            Kind::File => Ok(executable.stage(reader.content(), entry.size, cancel)?),
            _ => invalid("is not a regular file"),
        };
        best = Some((found, candidate));
    }
    match best {
        Some((_, candidate)) => candidate,
        None => Err(Error::invalid(format!("the package holds no file named `{wanted}`"))),
    }
}

#[cfg(test)]
mod tests {
    use davit_base::units::Size;
    use davit_store::{durable, files};
    use davit_testkit::tar::{Entry, file, folder, gzip, symlink, tar};

    use super::*;

    /// What would be installed from this archive, or why nothing would.
    fn unpacked(archive: &[u8]) -> String {
        let dir = tempfile::tempdir().unwrap();
        let executable = Executable(dir.path().join("bin/agent"));
        let path = dir.path().join("archive");
        durable::write(&executable.0, b"old").unwrap();
        durable::write(&path, archive).unwrap();
        let mut package = config::Package::default();
        package.agent_binary.0 = "a".into();
        package.max_size = Size(1 << 20);
        let result =
            unpack(&path, &package, &executable, &Cancel::default()).and_then(|it| executable.commit_candidate(it));
        let outcome =
            result.map_or_else(|error| error.to_string(), |()| std::fs::read_to_string(executable.new_path()).unwrap());
        executable.remove_leftovers(None).unwrap();
        assert_eq!(files::list(&dir.path().join("bin")).unwrap(), [executable.0]);
        outcome
    }

    #[test]
    fn finds_the_executable_or_says_why_not() {
        let cases: [(&[Entry], &str); 11] = [
            (&[file("README", "r"), file("./a", "top")], "top"),
            (&[folder("a"), file("a/a", "nested")], "nested"),
            (&[file("x/a", "1"), file("y/a", "2"), file("a", "top"), file("z/a", "3")], "top"),
            (&[file("a", "first"), file("a", "appended")], "appended"),
            (&[file("._a", "macOS"), file("a", "real")], "real"),
            (&[file("x/a", "1"), file("y/a", "2")], "is one of several"),
            (&[file("x/y/a", "deep"), file("ba", "other")], "holds no file named `a`"),
            (&[symlink("a", "/bin/sh")], "is not a regular file"),
            (&[file("a", "")], "is empty"),
            (&[file("a", vec![0; 2 << 20])], "more than the limit of 1 MiB"),
            (&[file("b", vec![0; 2 << 20]), file("a", "late")], "more than the limit of 1 MiB"),
        ];
        for (entries, expected) in cases {
            let outcome = unpacked(&gzip(&tar(entries)));
            assert!(outcome.contains(expected), "{outcome}");
        }
    }

    #[test]
    fn refuses_what_is_not_a_whole_gzipped_tarball() {
        let plain = tar(&[file("a", "content")]);
        assert_eq!(unpacked(&plain), "the package is not a gzipped tarball");
        let packed = gzip(&plain);
        assert!(unpacked(&packed[..packed.len() - 4]).contains("damaged"));
    }
}
