//! From a reference to a root disk.

use std::path::Path;
use std::sync::Arc;

use davit_base::{Error, Result};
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
        let batch = MetricsBatch::default();
        let pull = async {
            let source = self.host.cached_source(&reference.location);
            let want = Want::Platform(request.wanted_platform());
            let admitted = admit_image(&self.host, trust, &*source, reference, &want).await?;

            let build = self.prepare_build(source, &admitted, request, &batch);
            let disk = match output {
                Some(file) => export(&build, file).await?,
                None => build.cached_disk().await?,
            };
            Ok((disk, admitted))
        };
        let result = self.within_pull_timeout(reference, &batch, pull).await;
        batch.save(&self.host.state_dir).await;
        result
    }

    /// Limits a whole pull: its lookups, its signatures, its waits for locks and its build.
    pub(crate) async fn within_pull_timeout<T>(
        &self,
        image: &Reference,
        batch: &MetricsBatch,
        pull: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let limit = self.cache.config.pull_timeout;
        if let Ok(result) = tokio::time::timeout(limit.0, pull).await {
            return result;
        }
        let error = Error::network(format!("{image} was not pulled within {limit}"))
            .hint("the next try resumes; `pull_timeout` under [cache] in davit.toml allows more time");
        let error = davit_disk::pull_failed(error);
        batch.count_failure(&error);
        Err(error)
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
