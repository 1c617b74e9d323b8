//! Pushing and resolving in the library's API.

use std::collections::BTreeMap;
use std::path::PathBuf;

use davit_base::Error;
use davit_oci::Reference;
use davit_publish::push::{ArtifactTypes, Kind, Request, RunConfig};
use davit_publish::resolve;

use crate::{Client, Result};

/// What a reference names.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Resolved {
    /// The reference with its digest added, so that it keeps naming this content.
    pub reference: String,
    /// The digest of the manifest or the index.
    pub digest: String,
    /// The manifests' digests by platform, such as `linux/arm64`. A manifest that names no platform is left out.
    pub platforms: BTreeMap<String, String>,
}

impl Resolved {
    fn of(resolved: resolve::Resolved) -> Self {
        let mut platforms = BTreeMap::new();
        for manifest in resolved.manifests {
            if let Some(platform) = manifest.platform {
                // Of two manifests for one platform, every client takes the first.
                platforms.entry(platform).or_insert_with(|| manifest.digest.to_string());
            }
        }
        Self { reference: resolved.reference, digest: resolved.digest.to_string(), platforms }
    }
}

/// What to pack and where to push it. A mistake in it is an error of [`Client::push`].
#[derive(Clone, Debug)]
#[must_use]
pub struct PushRequest {
    reference: String,
    kind: Kind,
    paths: Vec<PathBuf>,
    platforms: Vec<String>,
    annotations: BTreeMap<String, String>,
    version: Option<String>,
    run: RunConfig,
}

impl PushRequest {
    fn of(reference: impl Into<String>, kind: Kind, path: impl Into<PathBuf>) -> Self {
        Self {
            reference: reference.into(),
            kind,
            paths: vec![path.into()],
            platforms: Vec::new(),
            annotations: BTreeMap::new(),
            version: None,
            run: RunConfig::default(),
        }
    }

    /// A package, from a folder, a file or an archive.
    pub fn package(reference: impl Into<String>, path: impl Into<PathBuf>) -> Self {
        Self::of(reference, Kind::Package { format: None, version: None }, path)
    }

    /// An agent type, from its YAML file.
    pub fn agent_type(reference: impl Into<String>, path: impl Into<PathBuf>) -> Self {
        Self::of(reference, Kind::AgentType { version: None }, path)
    }

    /// A container image of one layer, from a folder or a tar file.
    pub fn image(reference: impl Into<String>, path: impl Into<PathBuf>) -> Self {
        Self::of(reference, Kind::Image(RunConfig::default()), path)
    }

    /// An artifact of this media type, with one layer for each file or folder, as oras makes it.
    pub fn artifact(reference: impl Into<String>, artifact_type: impl Into<String>, path: impl Into<PathBuf>) -> Self {
        let types = ArtifactTypes { artifact: Some(artifact_type.into()), ..ArtifactTypes::default() };
        Self::of(reference, Kind::Artifact(types), path)
    }

    /// One more file or folder.
    pub fn path(mut self, path: impl Into<PathBuf>) -> Self {
        self.paths.push(path.into());
        self
    }

    /// One more platform. Several make an index, of one path each in the same order, or of the only path.
    pub fn platform(mut self, platform: impl Into<String>) -> Self {
        self.platforms.push(platform.into());
        self
    }

    /// An annotation of the manifest.
    pub fn annotation(mut self, key: impl Into<String>, value: impl Into<String>) -> Self {
        self.annotations.insert(key.into(), value.into());
        self
    }

    /// For a package or an agent type: the version to record.
    pub fn version(self, version: impl Into<String>) -> Self {
        Self { version: Some(version.into()), ..self }
    }

    /// For an image: the program to start, and its first arguments.
    pub fn entrypoint(mut self, words: impl IntoIterator<Item: Into<String>>) -> Self {
        self.run.entrypoint = words.into_iter().map(Into::into).collect();
        self
    }

    /// For an image: an environment variable.
    pub fn env(mut self, name: &str, value: &str) -> Self {
        self.run.env.push(format!("{name}={value}"));
        self
    }

    /// For an image: who runs the entrypoint, as `USER[:GROUP]`.
    pub fn user(mut self, user: impl Into<String>) -> Self {
        self.run.user = Some(user.into());
        self
    }

    fn into_request(self) -> davit_base::Result<Request> {
        let mut kind = self.kind;
        match &mut kind {
            Kind::Package { version, .. } | Kind::AgentType { version } => *version = self.version,
            _ if self.version.is_some() => return Err(Error::usage("only a package or an agent type has a version")),
            _ => {}
        }
        match &mut kind {
            Kind::Image(run) => *run = self.run,
            _ if self.run != RunConfig::default() => {
                return Err(Error::usage("only an image has an entrypoint, an environment or a user"));
            }
            _ => {}
        }
        let platforms = self.platforms.iter().map(|platform| platform.parse()).collect::<davit_base::Result<_>>()?;
        Ok(Request { kind, paths: self.paths, platforms, annotations: self.annotations, created: None, subject: None })
    }
}

impl Client {
    /// Finds the digests that a reference names now, as `davit resolve` does. It checks no signature.
    pub async fn resolve(&self, reference: &str) -> Result<Resolved> {
        let reference = reference.to_owned();
        self.run(|services| async move {
            let reference: Reference = reference.parse()?;
            let source = services.host.source(&reference.location).await?;
            resolve::Resolved::fetch(&*source, &reference, None).await.map(Resolved::of)
        })
        .await
    }

    /// Packs files and pushes them, as `davit push` does. The same input gives the same digest.
    pub async fn push(&self, request: PushRequest) -> Result<Resolved> {
        self.run(|services| async move {
            let host = services.host;
            let reference = request.reference.parse::<Reference>()?.for_writing();
            let packed = request.into_request()?.pack(&host.state_dir.tmp(), &host.progress).await?;
            packed.push(&*host.target(&reference.location).await?, &reference).await?;
            Ok(Resolved::of(resolve::Resolved::of(&reference, packed.top())))
        })
        .await
    }
}
