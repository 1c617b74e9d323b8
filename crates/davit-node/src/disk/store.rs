//! From a reference to a root disk.

use std::path::Path;
use std::sync::Arc;

use davit_base::Result;
use davit_disk::{DiskConfig, Request};
use davit_host::Host;
use davit_oci::{Reference, Source};
use davit_trust::{Admitted, Trust, Want};
use tokio_util::sync::CancellationToken;

use super::build::DiskBuild;
use super::export::export;
use super::files::Disk;
use crate::cache::Cache;
use crate::metrics::MetricsBatch;
use crate::signatures::admit_image;

/// Cloning is cheap.
#[derive(Clone)]
pub struct DiskStore {
    pub(crate) host: Host,
    pub(crate) cache: Cache,
    pub(crate) config: DiskConfig,
}

impl DiskStore {
    /// Resolves and verifies `reference`. Then returns its cached disk, or with `output` writes the disk to that file.
    pub async fn get(
        &self,
        trust: &Trust,
        reference: &Reference,
        request: &Request,
        output: Option<&Path>,
    ) -> Result<(Disk, Admitted)> {
        let source = self.host.cached_source(&reference.location);
        let want = Want::Platform(request.wanted_platform());
        let admitted = admit_image(&self.host, trust, &*source, reference, &want).await?;

        let batch = MetricsBatch::default();
        let build = self.prepare_build(source, &admitted, request, &batch);
        let disk = match output {
            Some(file) => export(&build, file).await,
            None => build.cached_disk().await,
        };
        batch.save(&self.host.state_dir).await;
        Ok((disk?, admitted))
    }

    pub(crate) fn prepare_build<'a>(
        &'a self,
        source: Arc<dyn Source>,
        admitted: &'a Admitted,
        request: &'a Request,
        batch: &'a MetricsBatch,
    ) -> DiskBuild<'a> {
        DiskBuild {
            host: &self.host,
            cache: &self.cache,
            config: &self.config,
            source,
            admitted,
            request,
            batch,
            cancel: CancellationToken::new(),
        }
    }
}
