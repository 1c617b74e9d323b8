//! An agent type from a registry: verified like any other content, and kept in the cache by its digest.

use std::io::Read;

use davit_archive::{Budget, Kind, Limits, decode, tar};
use davit_base::progress::{Event, Stage};
use davit_base::{Error, ErrorKind, Result, text};
use davit_host::Host;
use davit_oci::{Platform, Reference};
use davit_trust::{NoRule, TrustOptions, Want};

use super::AgentType;
use crate::artifact::Artifact;

/// Far above any real one, and little to hold in memory.
const LIMITS: Limits = Limits { entries: 100, bytes: 4 << 20 };

struct ArchivedFile {
    is_yaml: bool,
    bytes: Vec<u8>,
}

/// Returns the archive's one YAML file. Hidden files, such as macOS adds, do not count.
fn document(archive: &[u8]) -> Result<Vec<u8>> {
    let mut reader = tar::Reader::new(decode(archive)?, Budget::new(LIMITS));
    let mut found = Vec::new();
    while let Some(entry) = reader.next_entry()? {
        let name = entry.path.rsplit(|byte| *byte == b'/').next().unwrap_or_default();
        if entry.kind == Kind::File && !name.starts_with(b".") && reader.data_offset().is_some() {
            let mut bytes = Vec::new();
            reader.content().read_to_end(&mut bytes).map_err(|cause| Error::unwrap_io(cause, Error::invalid))?;
            found.push(ArchivedFile { is_yaml: name.ends_with(b".yaml") || name.ends_with(b".yml"), bytes });
        }
    }
    // Beside a licence or a README, the ending tells which one is meant.
    if found.len() > 1 {
        found.retain(|file| file.is_yaml);
    }
    match <[_; 1]>::try_from(found) {
        Ok([file]) => Ok(file.bytes),
        Err(found) => Err(Error::invalid(format!("its archive has {} YAML files, and must have one", found.len()))),
    }
}

pub async fn fetch(host: &Host, reference: &Reference, platform: &Platform, trust: &TrustOptions) -> Result<AgentType> {
    host.progress.send(Event::Stage(Stage::Verifying));
    let source = host.cached_source(&reference.location);
    let want = Want::Platform(platform.clone());
    let admitted = host.trust(trust.clone())?.admit(&*source, reference, &want, NoRule::Refuse).await?;

    let with_reference = |error: Error| error.context(reference);
    let layer = Artifact::AgentType.layer(admitted.manifest()).map_err(with_reference)?;
    let blobs = host.blobs();
    let archive = blobs.read(&*source, layer, LIMITS.bytes).await?;
    blobs.put_manifest(admitted.manifest()).await?;
    blobs.put_manifest(admitted.top()).await?;

    let bytes = document(&archive).map_err(with_reference)?;
    let pinned = Reference { digest: Some(admitted.top().digest().clone()), ..reference.clone() }.to_string();
    let parsed = text::decode(&bytes, &pinned).and_then(|text| AgentType::parse(text, pinned, None));
    // A mistake in a fetched document is the publisher's, and not a usage error.
    parsed.map_err(|error| error.with_kind(ErrorKind::InvalidContent))
}
