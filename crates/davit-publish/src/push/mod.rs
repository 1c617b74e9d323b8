//! Packs files into manifests and blobs, and pushes those. Packing comes first and touches no target, and nothing in
//! it depends on the clock, the machine or the reference, so the same input gives the same digest.

mod agent;
mod artifact;
mod blobs;
mod image;

use std::path::{Path, PathBuf};

use davit_archive::pack::{Fidelity, Format, Tree};
use davit_base::progress::{Event, Progress};
use davit_base::{Error, Result, task};
use davit_oci::media::{self, annotation};
use davit_oci::{Annotations, Descriptor, Manifest, Platform, Reference, Target};
use futures_util::{TryStreamExt, stream};
use jiff::Timestamp;
use serde_json::{Value, json};

pub use self::agent::PackageFormat;
use self::blobs::{Blobs, Packer};
pub use self::image::RunConfig;

#[derive(Clone, Debug)]
pub enum Kind {
    Package { format: Option<PackageFormat>, version: Option<String> },
    AgentType { version: Option<String> },
    Image(RunConfig),
    Artifact { artifact_type: Option<String>, media_type: Option<String> },
}

#[derive(Clone, Debug)]
pub struct Request {
    pub kind: Kind,
    pub paths: Vec<PathBuf>,
    /// Several make an index: of one path for each, in order, or of the one path for all.
    pub platforms: Vec<Platform>,
    pub annotations: Annotations,
    /// The time that goes into archives, configs and annotations. Without it, none does.
    pub created: Option<Timestamp>,
}

/// What one kind makes of the paths of one platform.
struct Parts {
    artifact_type: Option<String>,
    config: Descriptor,
    layers: Vec<Descriptor>,
    annotations: Annotations,
}

/// Ready to push. Its temporary files go when it is dropped.
pub struct Packed {
    top: Manifest,
    /// What `top` lists, if it is an index.
    listed: Vec<Manifest>,
    blobs: Blobs,
}

impl Request {
    /// Archives that it makes are kept in `tmp`.
    pub async fn pack(self, tmp: &Path, progress: &Progress) -> Result<Packed> {
        progress.send(Event::Stage(davit_base::progress::Stage::Packing));
        let (tmp, progress) = (tmp.to_owned(), progress.clone());
        task::cancellable(move |cancel| self.pack_with(Packer::new(tmp, self.created, progress, cancel))).await
    }

    fn groups(&self) -> Result<Vec<(Option<&Platform>, &[PathBuf])>> {
        let (platforms, paths) = (&self.platforms, &self.paths);
        if let Some((_, twice)) = platforms.iter().enumerate().find(|(at, one)| platforms[..*at].contains(one)) {
            return Err(Error::usage(format!("the platform {twice} is given twice")));
        }
        for path in paths {
            let found =
                path.metadata().map_err(|cause| Error::usage(format!("cannot read {}: {cause}", path.display())))?;
            if !found.is_file() && !found.is_dir() {
                return Err(Error::usage(format!("{} is neither a file nor a folder", path.display())));
            }
        }
        match (platforms.len(), paths.len()) {
            (0 | 1, _) => Ok(vec![(platforms.first(), paths)]),
            (_, 1) => Ok(platforms.iter().map(|platform| (Some(platform), &paths[..])).collect()),
            (wanted, given) if wanted == given => Ok(platforms.iter().map(Some).zip(paths.chunks(1)).collect()),
            (wanted, given) => Err(Error::usage(format!("there are {wanted} platforms, but {given} paths"))
                .hint("give one path for each platform, in the same order, or one path for all")),
        }
    }

    fn pack_with(&self, mut packer: Packer) -> Result<Packed> {
        let mut annotations = Annotations::new();
        annotations.extend(self.created.map(|time| (annotation::CREATED.to_owned(), time.to_string())));
        annotations.extend(self.annotations.clone());
        let (mut listed, mut entries) = (Vec::new(), Vec::new());
        for (platform, paths) in self.groups()? {
            let parts = match &self.kind {
                Kind::Package { format, version } => {
                    agent::package(&mut packer, paths, platform, *format, version.as_deref())
                }
                Kind::AgentType { version } => agent::agent_type(&mut packer, paths, platform, version.as_deref()),
                Kind::Image(run) => image::image(&mut packer, paths, platform, run),
                Kind::Artifact { artifact_type, media_type } => {
                    artifact::artifact(&mut packer, paths, platform, artifact_type.as_deref(), media_type.as_deref())
                }
            }?;
            let artifact_type = parts.artifact_type.clone();
            let manifest = parts.manifest(&annotations)?;
            entries.push(Descriptor { platform: platform.cloned(), artifact_type, ..manifest.descriptor() });
            listed.push(manifest);
        }
        let top = match listed.pop_if(|_| entries.len() == 1) {
            Some(only) => only,
            None => document(json!({"mediaType": media::INDEX, "manifests": entries}), &annotations)?,
        };
        Ok(Packed { top, listed, blobs: packer.blobs })
    }
}

impl Parts {
    fn manifest(mut self, annotations: &Annotations) -> Result<Manifest> {
        let mut content = json!({"mediaType": media::MANIFEST, "config": self.config, "layers": self.layers});
        if let Some(artifact_type) = self.artifact_type {
            content["artifactType"] = artifact_type.into();
        }
        self.annotations.extend(annotations.clone());
        document(content, &self.annotations)
    }
}

fn document(mut content: Value, annotations: &Annotations) -> Result<Manifest> {
    content["schemaVersion"] = 2.into();
    if !annotations.is_empty() {
        content["annotations"] = json!(annotations);
    }
    Manifest::from_json(&content)
}

impl Packed {
    /// A tiny image whose one file says `label`, to try signing and sidecars on.
    pub fn test_image(label: &str) -> Result<Self> {
        let mut blobs = Blobs::new(Progress::default());
        let top = image::test_image(&mut blobs, label)?.manifest(&Annotations::new())?;
        Ok(Self { top, listed: Vec::new(), blobs })
    }

    pub fn top(&self) -> &Manifest {
        &self.top
    }

    /// The tag moves last, so it never names anything incomplete.
    pub async fn push(&self, target: &dyn Target, reference: &Reference) -> Result<()> {
        if let Some(named) = reference.digest.as_ref().filter(|named| *named != self.top.digest()) {
            return Err(Error::verification(format!("the content has the digest {}, not {named}", self.top.digest()))
                .hint("push to a tag"));
        }
        self.blobs.progress.send(Event::Stage(davit_base::progress::Stage::Pushing));
        let put =
            async |blob| if target.has_blob(blob).await? { Ok(()) } else { target.put_blob(blob, &self.blobs).await };
        stream::iter(self.blobs.descriptors().map(Ok)).try_for_each_concurrent(crate::AT_ONCE, put).await?;
        for manifest in &self.listed {
            target.put_manifest(manifest, None).await?;
        }
        target.put_manifest(&self.top, crate::tag_of(reference)).await?;
        target.finish().await
    }
}

/// What the folders among `paths` hold, and the files among them by their own names.
fn gather(packer: &Packer, paths: &[PathBuf], fidelity: Fidelity) -> Result<Tree> {
    let mut tree = packer.tree(fidelity);
    for path in paths {
        tree.add(path, if path.is_dir() { b"" } else { path.file_name().unwrap_or_default().as_encoded_bytes() })?;
    }
    Ok(tree)
}

/// The one path, if it is an archive.
fn sole_archive<'a>(packer: &Packer, paths: &'a [PathBuf]) -> Result<Option<(&'a Path, Format)>> {
    match paths {
        [path] if path.is_file() => Ok(Format::check(path, &packer.cancel)?.map(|format| (path.as_path(), format))),
        _ => Ok(None),
    }
}
