//! The root disks that a node keeps, and their export to a file of the user's.

mod cache;
mod export;

use std::path::Path;

use davit_base::Result;
pub use davit_disk::{DiskKey, Meta, Process, Request, checksum, format_scratch, pull_failed};
use davit_oci::Reference;
use davit_trust::{Admitted, Trust, Want};

pub use self::cache::{Disk, DiskFiles, Wish};
use crate::Node;

/// The whole pipeline: resolves and verifies `reference`, then gives the cached disk, or writes the file `output`.
pub async fn get(
    node: &Node,
    trust: &Trust,
    reference: &Reference,
    request: &Request,
    output: Option<&Path>,
) -> Result<(Disk, Admitted)> {
    let source = node.host.cached_source(&reference.location);
    let want = Want::Platform(request.wanted_platform());
    let admitted = node.admit_image(trust, &*source, reference, &want).await?;
    let disk = match output {
        Some(file) => export::export(node, source, &admitted, request, file).await?,
        None => cache::ensure(node, source, &admitted, request).await?,
    };
    Ok((disk, admitted))
}
