//! Attaches a sidecar to an image.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use bytes::Bytes;
use davit_base::{Error, ErrorKind, Result, units::Size};
use davit_oci::media::{self, annotation};
use davit_oci::{Digest, Manifest, Target};
use jiff::{SignedDuration, Timestamp};
use serde_json::json;

use super::{Attached, Image, Mode, Sidecar, bundle::Bundle, lock::Lock};

impl Sidecar {
    /// The bytes of the user's file, which are attached as they are.
    pub fn read_file(self, path: &Path) -> Result<Bytes> {
        let mut bytes = Vec::new();
        let read = File::open(path).and_then(|file| match file.metadata()?.len() {
            size if size > self.limit() => Ok(size),
            // A pipe states no size.
            _ => file.take(self.limit() + 1).read_to_end(&mut bytes).map(|size| size as u64),
        });
        match read.map_err(|cause| Error::usage(format!("cannot read {}: {cause}", path.display())))? {
            0 => Err(Error::invalid(format!("{} is empty", path.display()))),
            size if size > self.limit() => {
                Err(Error::invalid(format!("{} is larger than the limit of {}", path.display(), Size(self.limit()))))
            }
            _ => Ok(bytes.into()),
        }
    }

    /// A lock must at least be JSON. Whatever else would fail a verification later is a warning now.
    pub fn inspect(self, bytes: &[u8], path: &Path, image: &Image) -> Result<()> {
        let verdict = match self {
            Self::Lock => {
                let lock = Lock::parse(bytes, path.display())?;
                lock.check_image(image.manifest.digest()).and_then(|()| lock.check_fingerprint().map(drop))
            }
            Self::Policy => Bundle::parse(bytes, path.display()).map(drop),
        };
        if let Err(error) = verdict {
            tracing::warn!("this will not pass `davit verify --require-{}`: {error}", self.name());
        }
        Ok(())
    }

    /// The name under which oras and `davit pull` save it.
    fn title(self) -> &'static str {
        match self {
            Self::Lock => "autonomy.lock.json",
            Self::Policy => "bundle.tar.gz",
        }
    }
}

impl Image {
    /// Makes `bytes` the sidecar that counts. If they already are, its manifest stays, and so do its signatures.
    pub async fn attach(&self, target: &dyn Target, sidecar: Sidecar, bytes: Bytes, mode: Mode) -> Result<Attached> {
        let tags = if mode == Mode::Sidecar { self.tags(sidecar) } else { Vec::new() };
        for tag in &tags {
            let there = absent_if_denied(crate::tagged(target, tag).await)?;
            if there.is_some_and(|there| Sidecar::of(&there) != Some(sidecar)) {
                let (taken, name) = (self.reference.at_tag(tag), sidecar.name());
                return Err(Error::usage(format!("{taken} exists, and is no {name} sidecar"))
                    .hint("delete that tag, or name the image by its digest"));
            }
        }
        let current = match self.candidates(target, sidecar).await {
            // Tags are what is left when the referrers route is out of order, so they cannot depend on it.
            Err(error) if mode == Mode::Sidecar && error.kind() == ErrorKind::Network => None,
            other => self.newest(absent_if_denied(other)?),
        };
        let manifest = match current {
            Some(same)
                if same.layer().digest == Digest::of(&bytes) && same.mode() == mode && same.subject().is_some() =>
            {
                same.manifest
            }
            other => {
                self.new_manifest(target, sidecar, bytes, mode, after(other.and_then(|old| old.created()))?).await?
            }
        };
        if tags.is_empty() {
            target.put_manifest(&manifest, None).await?;
        }
        for tag in tags.iter().rev() {
            target.put_manifest(&manifest, Some(tag)).await?;
        }
        target.finish().await?;
        Ok(Attached { sidecar, manifest, tag: tags.into_iter().next() })
    }

    async fn new_manifest(
        &self,
        target: &dyn Target,
        sidecar: Sidecar,
        bytes: Bytes,
        mode: Mode,
        created: Timestamp,
    ) -> Result<Manifest> {
        let (config, layer) =
            (target.put_bytes(media::CONFIG, "{}".into()), target.put_bytes(sidecar.media_type(), bytes));
        let (config, mut layer) = futures_util::try_join!(config, layer)?;
        layer.annotations.insert(annotation::TITLE.to_owned(), sidecar.title().to_owned());
        let mut content = json!({
            "schemaVersion": 2,
            "mediaType": media::MANIFEST,
            "artifactType": sidecar.media_type(),
            "config": config,
            "layers": [layer],
            "annotations": {annotation::CREATED: created, annotation::SIDECAR_SUBJECT: self.manifest.digest()},
        });
        if mode == Mode::Referrers {
            content["subject"] = json!(self.manifest.descriptor());
        }
        Manifest::from_json(&content)
    }
}

/// If access is really denied, the write that follows says so.
fn absent_if_denied<T: Default>(result: Result<T>) -> Result<T> {
    result.or_else(|error| if error.kind() == ErrorKind::Denied { Ok(T::default()) } else { Err(error) })
}

/// Now, or just after `previous` if the clock that dated that was ahead of this one.
fn after(previous: Option<Timestamp>) -> Result<Timestamp> {
    let next = previous.map(|previous| previous.checked_add(SignedDuration::from_micros(1))).transpose();
    let next = next.map_err(|_| Error::invalid("the current sidecar has the last possible date").hint("delete it"))?;
    Ok(next.unwrap_or(Timestamp::MIN).max(Timestamp::now()))
}
