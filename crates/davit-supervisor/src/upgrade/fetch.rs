//! From an offer to something that is ready to run, while the old agent keeps running. Nothing is unpacked before its
//! signature has passed, and [`Ready`] comes from nowhere else.

use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use davit_base::progress::{Event, Progress};
use davit_base::{Error, ErrorKind, Result, task, units::Size};
use davit_host::Host;
use davit_oci::{ByteStream, Digest};
use davit_packages::{Id, Packages, PackagesConfig, Staged};
use davit_remote::{Client, TlsFiles};
use davit_store::download::{self, Download};
use davit_store::{durable, files};
use davit_trust::{Blob, BlobSignature, TrustOptions};

use super::executable::{Candidate, Executable, need_room};
use super::offer::{Content, Offer, Tarball};
use super::status::Meter;
use super::tarball::unpack;
use crate::Config;

pub struct Fetcher {
    pub config: Arc<Config>,
    pub host: Host,
    pub packages: PackagesConfig,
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
    pub fn packages(&self) -> Packages {
        Packages::new(self.host.clone(), self.packages)
    }

    pub fn executable(&self) -> Option<Executable> {
        self.config.agent.executable.as_ref().map(|place| Executable(place.0.clone()))
    }

    /// `agent` is the id under which the running agent type is installed.
    pub async fn fetch(&self, offer: &Offer, agent: Option<Id>, meter: Meter) -> Result<Ready> {
        match (&offer.content, self.executable()) {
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
                self.fetch_artifact(reference, digest.as_ref(), &offer.label.version, agent, meter).await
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
    need_room(folder, size.saturating_sub(offset))
}
