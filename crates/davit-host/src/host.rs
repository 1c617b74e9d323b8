//! What every operation works with: the state folder, the network, the trust rules and the way to report progress.

use std::sync::Arc;

use davit_base::{Result, progress::Progress};
use davit_oci::{Location, Source, Target};
use davit_remote::Client;
use davit_store::{Blobs, Layout, LayoutWriter, StateDir};
use davit_trust::{Trust, TrustOptions};

use crate::cached_source::CachedSource;
use crate::signature_repository::{WithSignatures, signature_repository};

/// Cloning is cheap.
#[derive(Clone)]
pub struct Host {
    pub state_dir: StateDir,
    pub client: Client,
    /// The `[trust]` table of `davit.toml`.
    pub trust_options: Arc<TrustOptions>,
    pub progress: Progress,
}

impl Host {
    pub fn blobs(&self) -> Blobs {
        Blobs::new(self.state_dir.clone(), self.progress.clone())
    }

    /// Builds the trust check for these flags, on top of the config file's.
    pub fn trust(&self, flags: TrustOptions) -> Result<Trust> {
        Trust::new(flags.over(&self.trust_options), self.client.clone(), &self.state_dir)
    }

    /// Opens a location to read from.
    pub async fn source(&self, location: &Location) -> Result<Arc<dyn Source>> {
        match location {
            Location::Registry { host, repository } => {
                let content = self.client.source(host, repository);
                let Some(Location::Registry { host, repository }) = signature_repository(location)? else {
                    return Ok(content);
                };
                Ok(Arc::new(WithSignatures::new(content, self.client.source(&host, &repository))))
            }
            Location::Layout(dir) => Ok(Arc::new(Layout::open(dir).await?)),
            Location::OciArchive(file) => Ok(Arc::new(Layout::open_archive(file, &self.state_dir.scratch()).await?)),
            Location::DockerArchive(file) => {
                Ok(Arc::new(Layout::open_docker_archive(file, &self.state_dir.scratch()).await?))
            }
        }
    }

    /// Like [`Host::source`], but a manifest that is asked for by digest comes from the cache if it is there.
    pub fn cached_source(&self, location: &Location) -> Arc<dyn Source> {
        Arc::new(CachedSource::new(self.clone(), location.clone()))
    }

    /// Opens a location to write to.
    pub async fn target(&self, location: &Location) -> Result<Arc<dyn Target>> {
        match location {
            Location::Registry { host, repository } => Ok(self.client.target(host, repository)),
            Location::Layout(dir) => Ok(Arc::new(LayoutWriter::new(dir))),
            Location::OciArchive(file) => Ok(Arc::new(LayoutWriter::archive(file, &self.state_dir.scratch()).await?)),
            Location::DockerArchive(file) => {
                Ok(Arc::new(LayoutWriter::docker_archive(file, &self.state_dir.scratch()).await?))
            }
        }
    }
}
