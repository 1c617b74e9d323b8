//! Turns an offer into a [`StagedUpgrade`] while the old agent keeps running. Nothing is unpacked before its signature
//! has been verified.

use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use davit_base::progress::{Event, Progress};
use davit_base::{Error, ErrorKind, Result, task, units::Size};
use davit_host::Host;
use davit_oci::media::annotation;
use davit_oci::{ByteStream, Digest, Platform, Reference};
use davit_packages::{AgentType, Id, Packages, PackagesConfig, Staged, TypeRequest};
use davit_remote::{Client, CustomTls, SystemRoots};
use davit_store::download::{self, Download};
use davit_store::{durable, files};
use davit_trust::{Admitted, Blob, BlobSignature, NoRule, TrustOptions, Want};

use super::executable::{Executable, require_free_space};
use super::offer::{Content, Offer, Origin, Tarball};
use super::staged::StagedUpgrade;
use super::status::DownloadMeter;
use super::{artifact, tarball, version};
use crate::config::Config;
use crate::storage::is_digest;

pub struct Fetcher {
    pub config: Arc<Config>,
    pub host: Host,
    pub packages: PackagesConfig,
    pub trust: TrustOptions,
    pub downloads: PathBuf,
}

impl Fetcher {
    /// `None` if the agent is an agent type.
    pub fn executable(&self) -> Option<Executable> {
        self.config.agent.executable.as_ref().map(|path| Executable(path.0.clone()))
    }

    pub fn packages(&self) -> Packages {
        self.packages_with(Progress::default())
    }

    fn packages_with(&self, progress: Progress) -> Packages {
        Packages::new(Host { progress, ..self.host.clone() }, self.packages)
    }

    pub async fn prefetch_roots(&self) -> Result<()> {
        self.host.trust(self.trust.clone())?.prefetch_roots().await
    }

    /// Checks the signature of an artifact for this platform.
    pub async fn admit(&self, reference: &Reference) -> Result<Admitted> {
        let source = self.host.source(&reference.location).await?;
        let trust = self.host.trust(self.trust.clone())?;
        let admitted = trust.admit(&*source, reference, &Want::Platform(Platform::host()), NoRule::Refuse).await?;
        admitted.check_package_platform(&*source, &Platform::host()).await?;
        Ok(admitted)
    }

    /// `running` is the agent's version, and `agent` the id under which the running agent type is installed.
    pub async fn fetch(
        &self,
        offer: &Offer,
        running: &str,
        agent: Option<Id>,
        meter: Arc<DownloadMeter>,
    ) -> Result<StagedUpgrade> {
        match &offer.content {
            Content::Tarball(tarball) => {
                let result = self.fetch_tarball(tarball, meter).await;
                // After a network error, what has arrived is kept for the next attempt.
                let can_resume = result.as_ref().is_err_and(|error| error.kind() == ErrorKind::Network);
                if !can_resume && let Err(error) = remove_downloads(&self.downloads) {
                    tracing::warn!("{error}");
                }
                result
            }
            Content::Artifact { reference, digest } => {
                let pinned = self.verify_and_pin(offer, reference, digest.as_ref()).await?;
                self.fetch_artifact(pinned, offer, running, agent, meter).await
            }
        }
    }

    /// Checks the signature, the offered digest and the offered version, and returns a reference by digest.
    async fn verify_and_pin(
        &self,
        offer: &Offer,
        reference: &Reference,
        offered: Option<&Digest>,
    ) -> Result<Reference> {
        let admitted = self.admit(reference).await.map_err(|error| match error.kind() {
            // A followed release had a valid signature a moment ago, so a mirror that lacks it is no verdict.
            ErrorKind::Verification if offer.origin.is_release() => error.with_kind(ErrorKind::NotFound),
            _ => error,
        })?;
        if self.config.agent.package.refuse_downgrade
            && let Some(signed_version) = admitted.annotation(annotation::VERSION)
        {
            version::confirm(&offer.id.version, signed_version)?;
        }

        let resolved = admitted.top().digest();

        if let Some(offered) = offered {
            let manifest = admitted.manifest();
            let is_layer = manifest.layers().iter().any(|layer| layer.digest == *offered);
            if offered != resolved && offered != manifest.digest() && !is_layer {
                let message = format!("{reference} is {resolved}, and the offer's content hash is {offered}");
                return Err(Error::verification(message));
            }
        }
        Ok(Reference { digest: Some(resolved.clone()), ..reference.clone() })
    }

    async fn fetch_artifact(
        &self,
        reference: Reference,
        offer: &Offer,
        running: &str,
        agent: Option<Id>,
        meter: Arc<DownloadMeter>,
    ) -> Result<StagedUpgrade> {
        let packages = self.packages_with(Progress::new(move |event| {
            if let Event::Transfer { done, fresh, total, .. } = event {
                meter.record(done, fresh, total);
            }
        }));
        let package = &self.config.agent.package;
        if let Some(executable) = self.executable() {
            return artifact::stage(&packages, reference, &self.trust, &package.agent_binary, executable).await;
        }

        let agent_type = packages.fetch_type(&reference, &Platform::host(), &self.trust).await?;
        // The version is checked before staging, which runs the post-install commands.
        match (agent_type.name().version, offer.origin) {
            _ if !package.refuse_downgrade => {}
            (Some(signed), Origin::Server) => version::confirm(&offer.id.version, &signed)?,
            (signed, Origin::UnversionedRelease) => {
                version::refuse_downgrade(&signed.ok_or_else(version::none_signed)?, running)?
            }
            _ => {}
        }
        let staged = self.stage_agent_type(&packages, agent_type, agent).await?;
        Ok(StagedUpgrade::AgentType(Box::new(staged)))
    }

    pub async fn stage_agent_type(
        &self,
        packages: &Packages,
        agent_type: AgentType,
        agent: Option<Id>,
    ) -> Result<Staged> {
        let variables = self.config.agent.variables.iter().map(|(name, value)| (name.clone(), value.0.clone()));
        let source = agent_type.name().source;
        let request = TypeRequest { agent, agent_type, variables: variables.collect(), platform: Platform::host() };
        let staged = packages.stage_type(request, &self.trust).await?;
        if staged.deployment().commands.is_empty() {
            return Err(Error::invalid(format!("the agent type {source} has no command to run")));
        }
        Ok(staged)
    }

    async fn fetch_tarball(&self, tarball: &Tarball, meter: Arc<DownloadMeter>) -> Result<StagedUpgrade> {
        let Some(executable) = self.executable() else {
            return Err(Error::invalid(
                "this supervisor runs an agent type, so the URL must be the oci:// one of an agent type",
            ));
        };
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
            let candidate = tarball::unpack(&archive, &config.agent.package, &executable, &cancel)?;
            StagedUpgrade::executable(executable, candidate)
        })
        .await
    }

    /// Returns the path of a file that has the offered digest.
    async fn download(&self, tarball: &Tarball, meter: Arc<DownloadMeter>) -> Result<PathBuf> {
        let total = Arc::new(OnceLock::new());
        let known_total = Arc::clone(&total);
        let progress = Progress::new(move |event| {
            if let Event::Transfer { done, fresh, .. } = event {
                meter.record(done, fresh, known_total.get().copied());
            }
        });

        let complete = self.downloads.join(tarball.digest.hex());
        let download = Download {
            digest: tarball.digest.clone(),
            size: None,
            limit: self.config.agent.package.max_size.0,
            partial: complete.with_extension("partial"),
            lock: complete.with_extension("lock"),
            complete,
            progress,
        };
        let current = download.clone();
        task::blocking(move || remove_stale_downloads(&current)).await?;

        let client = self.download_client()?;
        download.run(|offset| self.open(&client, tarball, offset, &total)).await?;
        Ok(download.complete)
    }

    /// The server's CA may vouch for any host, since the content is verified anyway. The client certificate identifies
    /// this machine, so only the server's own host is shown it.
    fn download_client(&self) -> Result<Client> {
        let Some(server) = &self.config.server else { return Ok(self.host.client.clone()) };
        let tls = CustomTls { system_roots: SystemRoots::Trusted, ..server.tls.load()? };
        Ok(self.host.client.with_tls(server.endpoint.0.host_str().unwrap_or_default(), tls))
    }

    /// Opens the tarball at `offset`, unless its stated size is too large. That size is stored in `total`.
    async fn open(&self, client: &Client, tarball: &Tarball, offset: u64, total: &OnceLock<u64>) -> Result<ByteStream> {
        let (chunks, size) = client.open(tarball.url.as_str(), &tarball.headers, offset).await?;
        if let Some(size) = size {
            total.get_or_init(|| size);
            check_size(size, offset, self.config.agent.package.max_size, &self.downloads)?;
        }
        Ok(chunks)
    }
}

/// The files in `downloads/` that are davit's. The operator may keep others there.
fn own_downloads(folder: &Path) -> Result<Vec<PathBuf>> {
    let mut paths = files::list(folder)?;
    paths.retain(|path| {
        let has_own_extension = path.extension().is_none_or(|extension| extension == "partial" || extension == "lock");
        path.file_stem().is_some_and(is_digest) && has_own_extension && path.is_file()
    });
    Ok(paths)
}

fn remove_downloads(folder: &Path) -> Result<()> {
    for path in own_downloads(folder)? {
        durable::discard(&path)?;
    }
    // This fails if the operator has files there.
    let _ = std::fs::remove_dir(folder);
    Ok(())
}

/// Removes what earlier offers left, and a complete download that does not match its digest.
fn remove_stale_downloads(current: &Download) -> Result<()> {
    for path in own_downloads(durable::parent(&current.complete))? {
        let is_damaged = || path == current.complete && download::check_file(&path, &current.digest).is_err();
        if path.with_extension("") != current.complete || is_damaged() {
            durable::discard(&path)?;
        }
    }
    Ok(())
}

fn check_size(size: u64, offset: u64, limit: Size, folder: &Path) -> Result<()> {
    if size > limit.0 {
        return Err(Error::invalid(format!("it has {}, and agent.package.max_size is {limit}", Size(size))));
    }
    require_free_space(folder, size.saturating_sub(offset))
}
