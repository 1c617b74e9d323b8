//! Packs files into manifests and blobs, and pushes those. Packing comes first and touches no target, and nothing in
//! it depends on the clock, the machine or the reference, so the same input gives the same digest.

mod agent;
mod artifact;
mod blobs;
mod image;
mod manifest;
mod packer;

use std::path::{Path, PathBuf};

use davit_base::progress::{Event, Progress, Stage};
use davit_base::{Error, Result, task};
use davit_oci::media::annotation;
use davit_oci::{Annotations, Descriptor, Manifest, Platform, ProgressSource, Reference, Target};
use futures_util::{TryStreamExt, stream};
use jiff::Timestamp;

pub use self::agent::PackageFormat;
pub use self::artifact::ArtifactTypes;
use self::blobs::LocalBlobs;
pub use self::image::RunConfig;
use self::manifest::ManifestDraft;
use self::packer::Packer;

#[derive(Clone, Debug)]
pub enum Kind {
    Package { format: Option<PackageFormat>, version: Option<String> },
    AgentType { version: Option<String> },
    Image(RunConfig),
    Artifact(ArtifactTypes),
}

#[derive(Clone, Debug)]
pub struct Request {
    pub kind: Kind,
    pub paths: Vec<PathBuf>,
    /// Several platforms make an index. Each takes the path in the same position, or all take the only path.
    pub platforms: Vec<Platform>,
    pub annotations: Annotations,
    /// The time that goes into archives, configs and annotations. With `None`, no time is recorded.
    pub created: Option<Timestamp>,
    /// The manifest that the result is attached to.
    pub subject: Option<Descriptor>,
}

/// The paths that make one manifest.
struct PlatformInput<'a> {
    platform: Option<&'a Platform>,
    paths: &'a [PathBuf],
}

/// Content that is ready to push. Dropping it removes its temporary files.
pub struct Packed {
    top: Manifest,
    /// What `top` lists, if it is an index.
    children: Vec<Manifest>,
    blobs: LocalBlobs,
    progress: Progress,
}

impl Request {
    /// New archives are kept in `tmp` until the result is dropped.
    pub async fn pack(self, tmp: &Path, progress: &Progress) -> Result<Packed> {
        progress.send(Event::Stage(Stage::Packing));
        let tmp = tmp.to_owned();
        let progress = progress.clone();
        task::cancellable(move |cancel| self.pack_with(Packer::new(tmp, self.created, cancel), progress)).await
    }

    fn validate(&self) -> Result<()> {
        for (position, platform) in self.platforms.iter().enumerate() {
            if self.platforms[..position].contains(platform) {
                return Err(Error::usage(format!("the platform {platform} is given twice")));
            }
        }
        for path in &self.paths {
            if path == "-" {
                return Err(
                    Error::usage("cannot pack stdin").hint("write it to a file first; for a file named -, write ./-")
                );
            }
            let metadata = path.metadata().map_err(|cause| Error::unreadable_input(path.display(), cause))?;
            if !metadata.is_file() && !metadata.is_dir() {
                return Err(Error::usage(format!("{} is neither a file nor a folder", path.display())));
            }
        }
        Ok(())
    }

    fn inputs(&self) -> Result<Vec<PlatformInput<'_>>> {
        let Self { platforms, paths, .. } = self;
        let input = |platform, paths| PlatformInput { platform: Some(platform), paths };
        match (platforms.len(), paths.len()) {
            (0 | 1, _) => Ok(vec![PlatformInput { platform: platforms.first(), paths }]),
            (_, 1) => Ok(platforms.iter().map(|platform| input(platform, paths.as_slice())).collect()),
            (wanted, given) if wanted == given => {
                Ok(platforms.iter().zip(paths.chunks(1)).map(|(platform, path)| input(platform, path)).collect())
            }
            (wanted, given) => Err(Error::usage(format!("there are {wanted} platforms, but {given} paths"))
                .hint("give one path for each platform, in the same order, or one path for all")),
        }
    }

    fn pack_with(&self, mut packer: Packer, progress: Progress) -> Result<Packed> {
        self.validate()?;
        let mut annotations = self.annotations.clone();
        if let Some(created) = self.created {
            annotations.entry(annotation::CREATED.to_owned()).or_insert_with(|| created.to_string());
        }

        let mut children = Vec::new();
        let mut entries = Vec::new();
        for input in self.inputs()? {
            let draft = self.draft(&mut packer, &input)?;
            let artifact_type = draft.artifact_type.clone();
            let manifest = draft.build(&annotations, self.subject.as_ref())?;
            entries.push(Descriptor { platform: input.platform.cloned(), artifact_type, ..manifest.descriptor() });
            children.push(manifest);
        }

        let top = if children.len() == 1 { children.remove(0) } else { manifest::index(&entries, &annotations)? };
        Ok(Packed { top, children, blobs: packer.blobs, progress })
    }

    fn draft(&self, packer: &mut Packer, input: &PlatformInput<'_>) -> Result<ManifestDraft> {
        let PlatformInput { platform, paths } = *input;
        match &self.kind {
            Kind::Package { format, version } => agent::package(packer, paths, platform, *format, version.as_deref()),
            Kind::AgentType { version } => agent::agent_type(packer, paths, platform, version.as_deref()),
            Kind::Image(run) => image::image(packer, paths, platform, run),
            Kind::Artifact(types) => artifact::artifact(packer, paths, platform, types),
        }
    }
}

impl Packed {
    /// A tiny image whose one file says `label`, to try signing and sidecars on.
    pub fn test_image(label: &str) -> Result<Self> {
        let mut blobs = LocalBlobs::default();
        let top = image::test_image(&mut blobs, label)?.build(&Annotations::new(), None)?;
        Ok(Self { top, children: Vec::new(), blobs, progress: Progress::default() })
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
        self.progress.send(Event::Stage(Stage::Pushing));
        let blobs = ProgressSource::new(&self.blobs, &self.progress);
        let put = async |blob| {
            if !target.has_blob(blob).await? {
                target.put_blob(blob, &blobs).await?;
            }
            Ok::<(), Error>(())
        };
        stream::iter(self.blobs.descriptors().map(Ok))
            .try_for_each_concurrent(crate::MAX_CONCURRENT_REQUESTS, put)
            .await?;

        for manifest in &self.children {
            target.put_manifest(manifest, None).await?;
        }
        target.put_manifest(&self.top, crate::sidecar::find::effective_tag(reference)).await?;
        target.finish().await
    }
}

#[cfg(test)]
mod tests {
    use davit_base::task::Cancel;

    use super::*;

    fn pack(dir: &Path, paths: &[&str], platforms: &[&str]) -> Result<Packed> {
        for path in paths {
            davit_store::durable::write(&dir.join(path).join("app"), path.as_bytes())?;
        }
        let request = Request {
            kind: Kind::Image(RunConfig::default()),
            paths: paths.iter().map(|path| dir.join(path)).collect(),
            platforms: platforms.iter().map(|platform| platform.parse().unwrap()).collect(),
            annotations: Annotations::new(),
            created: None,
            subject: None,
        };
        request.pack_with(Packer::new(dir.join("tmp"), None, Cancel::default()), Progress::default())
    }

    #[test]
    fn the_digest_does_not_depend_on_where_the_files_are() {
        let digest = || pack(tempfile::tempdir().unwrap().path(), &["a"], &[]).unwrap().top().digest().clone();
        assert_eq!(digest(), digest());
    }

    #[test]
    fn platforms_pair_with_paths_or_share_one() {
        let dir = tempfile::tempdir().unwrap();
        let platforms = ["linux/amd64", "linux/arm64"];
        let shares_a_layer = |packed: Packed| packed.children[0].layers() == packed.children[1].layers();
        assert!(shares_a_layer(pack(dir.path(), &["a"], &platforms).unwrap()));
        assert!(!shares_a_layer(pack(dir.path(), &["a", "b"], &platforms).unwrap()));
        assert!(pack(dir.path(), &["a", "b", "c"], &platforms).is_err());
        assert!(pack(dir.path(), &["a"], &["linux/amd64", "linux/amd64"]).is_err());
    }
}
