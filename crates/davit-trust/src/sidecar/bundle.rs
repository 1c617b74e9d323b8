//! A policy bundle: a tar.gz of `manifest.json` and the policies. davit reads only the version.

use std::fmt::Display;
use std::io::Read;

use davit_archive::{Budget, Kind, Limits, decode, tar};
use davit_base::{Error, ErrorKind, Result};
use davit_oci::Digest;
use semver::Version;

const MANIFEST: &str = "manifest.json";
const VERSION: &str = "policy_bundle_version";

/// Nothing is extracted, so these only bound the time that a bomb takes.
const LIMITS: Limits = Limits { entries: 100_000, bytes: 2 << 30 };
const MAX_MANIFEST: u64 = 1 << 20;

#[derive(Clone, Debug)]
pub struct Bundle {
    /// The SHA-256 of the bundle's file.
    pub digest: Digest,
    pub version: Version,
}

impl Bundle {
    pub fn parse(bytes: &[u8], origin: impl Display) -> Result<Self> {
        let version = read_manifest(bytes).and_then(|manifest| parse_version(&manifest));
        let version = version.map_err(|error| error.context(origin).with_kind(ErrorKind::InvalidContent))?;
        Ok(Self { digest: Digest::of(bytes), version })
    }
}

fn read_manifest(bundle: &[u8]) -> Result<Vec<u8>> {
    let mut reader = tar::Reader::new(decode(bundle)?, Budget::new(LIMITS));
    let mut found = None;
    while let Some(entry) = reader.next_entry()? {
        let parts = entry.path.split(|byte| *byte == b'/').filter(|part| !matches!(*part, b"" | b"."));
        if !parts.eq([MANIFEST.as_bytes()]) {
            continue;
        }
        // With two manifests, whoever extracts the bundle might use the one that was not checked.
        if found.is_some() || entry.kind != Kind::File || entry.size > MAX_MANIFEST {
            return Err(Error::invalid(format!("{MANIFEST} must be there once, as a file of at most 1 MiB")));
        }
        let mut content = Vec::new();
        reader.content().read_to_end(&mut content).map_err(|cause| Error::unwrap_io(cause, Error::invalid))?;
        found = Some(content);
    }
    found.ok_or_else(|| {
        Error::invalid(format!("the bundle has no {MANIFEST} at its top")).hint("pack it with `tar -czf FILE -C DIR .`")
    })
}

fn parse_version(manifest: &[u8]) -> Result<Version> {
    let fields = super::json::parse_object(manifest, MANIFEST)?;
    let stated = fields.get(VERSION).ok_or_else(|| Error::invalid(format!("{MANIFEST} has no {VERSION}")))?;
    let version = stated.as_str().and_then(|text| text.strip_prefix('v').unwrap_or(text).parse().ok());
    version.ok_or_else(|| {
        Error::invalid(format!("{MANIFEST}: {VERSION}: {:.80} is not a version such as \"1.2.0\"", stated.to_string()))
    })
}
