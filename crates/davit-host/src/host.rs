//! What every operation works with: the root, the config, the network and the way to report progress.

use std::sync::Arc;

use davit_base::{Error, Result, progress::Progress};
use davit_oci::{Place, Source, Target};
use davit_remote::Client;
use davit_store::{Blobs, Layout, LayoutWriter, Root};
use davit_trust::{Trust, TrustOptions};

use crate::{Config, cached::Cached};

/// Making one does no I/O, and cloning is cheap.
#[derive(Clone)]
pub struct Host {
    pub root: Root,
    pub config: Arc<Config>,
    pub client: Client,
    pub progress: Progress,
}

impl Host {
    pub fn new(config: Config, progress: Progress) -> Result<Self> {
        let root = Root::new(&config.root.clone().map_or_else(Root::default_path, Ok)?)?;
        let client = Client::new(config.network.clone(), config.registries.clone());
        Ok(Self { root, config: Arc::new(config), client, progress })
    }

    pub fn blobs(&self) -> Blobs {
        Blobs::new(self.root.clone(), self.progress.clone())
    }

    /// The trust check for these flags, on top of the config file's.
    pub fn trust(&self, flags: TrustOptions) -> Result<Trust> {
        Trust::new(flags.over(&self.config.trust), self.client.clone(), &self.root)
    }

    /// Opens a place to read from.
    pub async fn source(&self, place: &Place) -> Result<Arc<dyn Source>> {
        match place {
            Place::Registry { host, repository } => Ok(self.client.source(host, repository)),
            Place::Layout(dir) => Ok(Arc::new(Layout::open(dir).await?)),
            Place::OciArchive(file) => Ok(Arc::new(Layout::open_archive(file, &self.root.tmp()).await?)),
            Place::DockerArchive(file) => Ok(Arc::new(Layout::open_docker_archive(file, &self.root.tmp()).await?)),
        }
    }

    /// The same, but a manifest that is asked for by digest comes from the cache if it is there.
    pub fn cached_source(&self, place: &Place) -> Arc<dyn Source> {
        Arc::new(Cached::new(self.clone(), place.clone()))
    }

    /// Opens a place to write to.
    pub async fn target(&self, place: &Place) -> Result<Arc<dyn Target>> {
        match place {
            Place::Registry { host, repository } => Ok(self.client.target(host, repository)),
            Place::Layout(dir) => Ok(Arc::new(LayoutWriter::new(dir))),
            Place::OciArchive(file) => Ok(Arc::new(LayoutWriter::archive(file, &self.root.tmp()).await?)),
            Place::DockerArchive(_) => {
                Err(Error::usage(format!("cannot write to {place}: that form keeps no digests"))
                    .hint("write oci-archive:FILE"))
            }
        }
    }
}
