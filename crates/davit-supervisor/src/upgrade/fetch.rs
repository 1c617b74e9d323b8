//! From an offer to something that is ready to run, while the old agent keeps running. Nothing is unpacked before its
//! signature has passed, and [`Ready`] comes from nowhere else.

use std::fs::File;
use std::io::{Read, Seek};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use davit_archive::{Budget, Compression, Kind, Limits, decode, shown, tar};
use davit_base::progress::{Event, Progress};
use davit_base::task::{self, Cancel};
use davit_base::{Error, ErrorKind, IoContext, Result, units::Size};
use davit_host::Host;
use davit_host::packages::{Id, Staged};
use davit_oci::{ByteStream, Digest};
use davit_remote::{Client, TlsFiles};
use davit_store::download::{self, Download};
use davit_store::{durable, files};
use davit_trust::{Blob, BlobSignature, TrustOptions};

use super::executable::{Candidate, Executable};
use super::offer::{Content, Tarball};
use super::status::Meter;
use crate::{Config, config};

/// A release has a handful.
const MAX_ENTRIES: u64 = 100_000;

pub struct Fetcher {
    pub config: Arc<Config>,
    pub host: Host,
    pub trust: TrustOptions,
    pub downloads: PathBuf,
}

pub enum Ready {
    /// `old` is the digest of what it is to replace.
    Executable {
        executable: Executable,
        candidate: Candidate,
        old: Digest,
    },
    AgentType(Box<Staged>),
}

impl Ready {
    pub fn executable(executable: Executable, candidate: Candidate) -> Result<Self> {
        Ok(Self::Executable { old: executable.digest()?, executable, candidate })
    }
}

impl Fetcher {
    pub fn executable(&self) -> Option<Executable> {
        self.config.agent.executable.as_ref().map(|place| Executable(place.0.clone()))
    }

    /// `agent` is the id under which the running agent type is installed.
    pub async fn fetch(&self, content: &Content, agent: Option<Id>, meter: Meter) -> Result<Ready> {
        match (content, self.executable()) {
            (Content::Tarball(tarball), Some(executable)) => {
                let ready = self.fetch_tarball(tarball, executable, meter).await;
                // After a fault of the network, what has arrived is kept for the next attempt.
                if !ready.as_ref().is_err_and(|error| error.kind() == ErrorKind::Network) {
                    durable::discard(&self.downloads).unwrap_or_else(|error| tracing::warn!("{error}"));
                }
                ready
            }
            (Content::Tarball(_), None) => Err(Error::invalid(
                "this supervisor runs an agent type, so the URL must be the oci:// one of an agent type",
            )),
            (Content::Artifact { reference, digest }, _) => {
                self.fetch_artifact(reference, digest.as_ref(), agent, meter).await
            }
        }
    }

    async fn fetch_tarball(&self, tarball: &Tarball, executable: Executable, meter: Meter) -> Result<Ready> {
        let archive = self.download(tarball, meter).await.map_err(|error| match error.kind() {
            ErrorKind::Verification => error.context("the download does not match the offer's content hash"),
            _ => error.context("the download failed"),
        })?;
        let blob = Blob { digest: tarball.digest.clone(), path: Some(archive.clone()) };
        let trust = self.host.trust(self.trust.clone())?;
        let verified = trust.admit_blob(&blob, &BlobSignature::new(tarball.signature.clone())).await;
        verified.map_err(|error| error.context("the signature is not accepted"))?;
        let config = Arc::clone(&self.config);
        task::cancellable(move |cancel| {
            let candidate = unpack(&archive, &config.agent.package, &executable, &cancel)?;
            Ready::executable(executable, candidate)
        })
        .await
    }

    /// Gives a file that has the offered digest.
    async fn download(&self, tarball: &Tarball, meter: Meter) -> Result<PathBuf> {
        let (digest, limit) = (tarball.digest.clone(), self.config.agent.package.max_size);
        let (complete, total) = (self.downloads.join(digest.hex()), Arc::new(OnceLock::new()));
        let known_total = Arc::clone(&total);
        let progress = Progress::new(move |event| {
            if let Event::Transfer { done, fresh, .. } = event {
                meter(done, fresh, known_total.get().copied());
            }
        });
        let (partial, lock) = (complete.with_extension("partial"), complete.with_extension("lock"));
        let download = Download { digest, size: None, limit: limit.0, partial, complete, lock, progress };
        let to_clear = download.clone();
        task::blocking(move || clear_leftovers(&to_clear)).await?;

        // The server's CA may vouch for any host, since the content is checked anyway. Its client certificate names
        // this machine, so it is shown to the server's own host alone.
        let (server, tls) = (&self.config.server, self.config.server.tls.files());
        let is_server = server.endpoint.0.host_str() == tarball.url.host_str();
        let client = self.host.client.with_tls(if is_server {
            tls
        } else {
            TlsFiles { ca_file: tls.ca_file, ..TlsFiles::default() }
        });
        download.run(|offset| self.open(&client, tarball, offset, &total)).await?;
        Ok(download.complete)
    }

    /// The tarball from `offset` on, unless its stated size is too much. That size goes into `total`.
    async fn open(&self, client: &Client, tarball: &Tarball, offset: u64, total: &OnceLock<u64>) -> Result<ByteStream> {
        let (pieces, size) = client.open(tarball.url.as_str(), &tarball.headers, offset).await?;
        if let Some(size) = size {
            total.get_or_init(|| size);
            check_room(size, offset, self.config.agent.package.max_size, &self.downloads)?;
        }
        Ok(pieces)
    }
}

/// Removes what earlier offers left, and a whole download that is not what its name says.
fn clear_leftovers(download: &Download) -> Result<()> {
    let is_ours = |path: &PathBuf| path.with_extension("") == download.complete;
    let others = files::list(durable::parent(&download.complete))?.into_iter().filter(|path| !is_ours(path));
    let damaged =
        download::check_file(&download.complete, &download.digest).is_err().then(|| download.complete.clone());
    others.chain(damaged).try_for_each(|path| durable::discard(&path))
}

fn check_room(size: u64, offset: u64, limit: Size, folder: &Path) -> Result<()> {
    if size > limit.0 {
        return Err(Error::invalid(format!("it has {}, and agent.package.max_size is {limit}", Size(size))));
    }
    match (size.saturating_sub(offset), files::free_bytes(folder)?) {
        (needed, free) if needed > free => {
            let (needed, free, folder) = (Size(needed), Size(free), folder.display());
            Err(Error::new(ErrorKind::DiskFull, format!("it needs {needed}, and {folder} has {free}")))
        }
        _ => Ok(()),
    }
}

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
fn unpack(archive: &Path, package: &config::Package, executable: &Executable, cancel: &Cancel) -> Result<Candidate> {
    let (mut file, mut start) = (File::open(archive).at("open", archive)?, Vec::new());
    (&file).take(10).read_to_end(&mut start).and_then(|_| file.rewind()).at("read", archive)?;
    if !Compression::of(&start).is_ok_and(|compression| compression == Compression::Gzip) {
        return Err(Error::invalid("the package is not a gzipped tarball"));
    }
    let (wanted, limits) = (&*package.agent_binary, Limits { entries: MAX_ENTRIES, bytes: package.max_size.0 });
    let mut reader = tar::Reader::new(decode(file)?, Budget::new(limits));
    let mut best: Option<(Match, Result<Candidate>)> = None;
    while let Some(entry) = reader.next_entry()? {
        cancel.check()?;
        let so_far = best.as_ref().map(|(found, _)| *found);
        let Some(found) = matches(&entry.path, wanted).filter(|found| Some(*found) >= so_far) else { continue };
        let unfit = |cause: &str| Err(Error::invalid(format!("{} in the package {cause}", shown(&entry.path))));
        let candidate = match entry.kind {
            Kind::Directory => continue,
            _ if so_far == Some(Match::InOneFolder) && found == Match::InOneFolder => {
                unfit("is one of several with that name; put its whole path in agent.package.agent_binary")
            }
            Kind::File if entry.size == 0 => unfit("is empty"),
            Kind::File if entry.size > limits.bytes => unfit("is larger than agent.package.max_size"),
            Kind::File => Ok(executable.stage(reader.content(), entry.size, cancel)?),
            _ => unfit("is not a regular file"),
        };
        best = Some((found, candidate));
    }
    best.ok_or_else(|| Error::invalid(format!("the package holds no file named `{wanted}`")))?.1
}

#[cfg(test)]
mod tests {
    use davit_testkit::tar::{Entry, file, folder, gzip, symlink, tar};

    use super::*;

    /// What would be installed from this archive, or why nothing would.
    fn unpacked(archive: &[u8]) -> String {
        let dir = tempfile::tempdir().unwrap();
        let (executable, path) = (Executable(dir.path().join("bin/agent")), dir.path().join("archive"));
        durable::write(&executable.0, b"old").unwrap();
        durable::write(&path, archive).unwrap();
        let mut package = config::Package::default();
        (package.agent_binary.0, package.max_size) = ("a".into(), Size(1 << 20));
        let result = unpack(&path, &package, &executable, &Cancel::default()).and_then(|it| executable.place(it));
        let said =
            result.map_or_else(|error| error.to_string(), |()| std::fs::read_to_string(executable.new_path()).unwrap());
        executable.tidy().unwrap();
        assert_eq!(files::list(&dir.path().join("bin")).unwrap(), [executable.0]);
        said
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
            let said = unpacked(&gzip(&tar(entries)));
            assert!(said.contains(expected), "{said}");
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
