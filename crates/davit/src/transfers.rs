//! Pulling and copying in the library's API.

use std::path::PathBuf;

use davit_oci::{Platform, Reference};
use davit_publish::copy::{CopyOptions, copy};
use davit_publish::pull;
use davit_trust::{NoRule, Want};

use crate::client::parse_platform;
use crate::{Client, Result, Signer};

/// Which artifact's files to fetch, and where to.
#[derive(Clone, Debug)]
#[must_use]
pub struct PullRequest {
    reference: String,
    folder: PathBuf,
    platform: Option<String>,
    max_unpacked_bytes: u64,
}

impl PullRequest {
    /// Fetches into `folder`, which is made if need be. Its other files stay.
    pub fn new(reference: impl Into<String>, folder: impl Into<PathBuf>) -> Self {
        Self { reference: reference.into(), folder: folder.into(), platform: None, max_unpacked_bytes: 16 << 30 }
    }

    /// Which platform to take from an index. By default, this host's.
    pub fn platform(self, platform: impl Into<String>) -> Self {
        Self { platform: Some(platform.into()), ..self }
    }

    /// The most that the artifact's packed folders may unpack to. By default 16 GiB.
    pub fn max_unpacked_bytes(self, max_unpacked_bytes: u64) -> Self {
        Self { max_unpacked_bytes, ..self }
    }
}

/// An artifact whose files were fetched.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Pulled {
    /// The digest of its manifest.
    pub digest: String,
    /// Its files and folders.
    pub paths: Vec<PathBuf>,
    /// Who signed it. Empty if no trust rule applied.
    pub signers: Vec<Signer>,
}

/// What to copy, and where to.
#[derive(Clone, Debug)]
#[must_use]
pub struct CopyRequest {
    from: String,
    to: String,
    platform: Option<String>,
    referrers: bool,
}

impl CopyRequest {
    /// Each side is a registry, a layout or an archive. If `to` has no tag, the copy keeps the source's.
    pub fn new(from: impl Into<String>, to: impl Into<String>) -> Self {
        Self { from: from.into(), to: to.into(), platform: None, referrers: true }
    }

    /// Copy only this platform's image, without the index and the index's signatures.
    pub fn platform(self, platform: impl Into<String>) -> Self {
        Self { platform: Some(platform.into()), ..self }
    }

    /// Whether signatures and other attachments come along. By default they do.
    pub fn referrers(self, referrers: bool) -> Self {
        Self { referrers, ..self }
    }
}

/// A finished copy.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Copied {
    /// The copy, with its digest.
    pub reference: String,
    /// The digest of the source, and so of the copy.
    pub digest: String,
    /// The size of the blobs that the target lacked.
    pub bytes_copied: u64,
    /// Who signed the source. Empty if no trust rule applied.
    pub signers: Vec<Signer>,
}

impl Client {
    /// Verifies an artifact and fetches its files, as `davit pull` does. **Where no trust rule applies, it checks digests
    /// alone**, unless the client [requires a signature](crate::Builder::require_signature).
    pub async fn pull(&self, request: PullRequest) -> Result<Pulled> {
        self.run_with_trust(move |services, trust| async move {
            let reference: Reference = request.reference.parse()?;
            let want = parse_platform(request.platform.as_deref())?
                .map_or(Want::Platform(Platform::host()), Want::StrictPlatform);
            let source = services.host.source(&reference.location).await?;
            let artifact = trust.admit(&*source, &reference, &want, NoRule::Warn).await?;

            let options = pull::Options {
                folder: request.folder,
                max_unpacked: request.max_unpacked_bytes,
                all_layers: false,
                progress: services.host.progress,
            };
            let paths = pull::pull(&*source, &artifact, options).await?;
            Ok(Pulled {
                digest: artifact.manifest().digest().to_string(),
                paths,
                signers: Signer::list(artifact.signers()),
            })
        })
        .await
    }

    /// Verifies content and copies it with every digest kept, as `davit copy` does. With no trust rule it behaves as
    /// [`Client::pull`] does.
    pub async fn copy(&self, request: CopyRequest) -> Result<Copied> {
        self.run_with_trust(move |services, trust| async move {
            let options = CopyOptions {
                platform: parse_platform(request.platform.as_deref())?,
                referrers: request.referrers,
                ..CopyOptions::default()
            };
            let from = request.from.parse()?;
            let to = request.to.parse()?;
            let copied = copy(&services.host, &trust, &from, &to, &options).await?;
            Ok(Copied {
                reference: copied.reference,
                digest: copied.digest.to_string(),
                bytes_copied: copied.summary.bytes_copied,
                signers: Signer::list(&copied.signers),
            })
        })
        .await
    }
}
