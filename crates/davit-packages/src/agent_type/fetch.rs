//! An agent type from a registry: verified like any other content, and kept in the cache by its digest.

use std::io::Read;

use davit_archive::{Budget, Kind, Limits, decode, tar};
use davit_base::progress::Event;
use davit_base::{Error, ErrorKind, Result, text};
use davit_oci::{Platform, Reference};
use davit_trust::{NoRule, TrustOptions, Want};

use super::AgentType;
use crate::{Packages, artifact::Artifact, step};

/// Far above any real one, and little to hold in memory.
const LIMITS: Limits = Limits { entries: 100, bytes: 4 << 20 };

/// The archive's one YAML file. Hidden files, such as macOS adds, do not count.
fn document(archive: &[u8]) -> Result<Vec<u8>> {
    let (mut reader, mut found) = (tar::Reader::new(decode(archive)?, Budget::new(LIMITS)), Vec::new());
    while let Some(entry) = reader.next_entry()? {
        let name = entry.path.rsplit(|byte| *byte == b'/').next().unwrap_or_default();
        if entry.kind == Kind::File && !name.starts_with(b".") && reader.data_offset().is_some() {
            let mut bytes = Vec::new();
            reader.content().read_to_end(&mut bytes).map_err(|cause| Error::unwrap_io(cause, Error::invalid))?;
            found.push((name.ends_with(b".yaml") || name.ends_with(b".yml"), bytes));
        }
    }
    // Beside a licence or a README, the ending tells which one is meant.
    if found.len() > 1 {
        found.retain(|(is_yaml, _)| *is_yaml);
    }
    match <[_; 1]>::try_from(found) {
        Ok([(_, bytes)]) => Ok(bytes),
        Err(found) => Err(Error::invalid(format!("its archive has {} YAML files, and must have one", found.len()))),
    }
}

impl Packages {
    pub async fn fetch_type(
        &self,
        reference: &Reference,
        platform: &Platform,
        trust: &TrustOptions,
    ) -> Result<AgentType> {
        self.host.progress.send(Event::Stage(step::VERIFYING));
        let (source, blobs) = (self.host.cached_source(&reference.location), self.host.blobs());
        let trust = self.host.trust(trust.clone())?;
        let admitted = trust.admit(&*source, reference, &Want::Platform(platform.clone()), NoRule::Refuse).await?;
        let named = |error: Error| error.context(reference);
        let layer = Artifact::AgentType.layer(admitted.manifest()).map_err(named)?;
        let archive = blobs.read(&*source, layer, LIMITS.bytes).await?;
        blobs.put_manifest(admitted.manifest()).await?;
        blobs.put_manifest(admitted.top()).await?;
        let pinned = Reference { digest: Some(admitted.top().digest().clone()), ..reference.clone() }.to_string();
        let parsed = text::decode(&document(&archive).map_err(named)?, &pinned)
            .and_then(|text| AgentType::parse(text, pinned, None));
        parsed.map_err(|error| error.with_kind(ErrorKind::InvalidContent))
    }
}
