//! Attaches a sidecar to an image.

use std::io::{self, Read};
use std::path::Path;

use bytes::Bytes;
use davit_base::pipe::Input;
use davit_base::{Error, ErrorKind, Result, units::Size};
use davit_oci::media::{self, annotation};
use davit_oci::{Digest, Manifest, Target};
use jiff::{SignedDuration, Timestamp};
use serde_json::json;

use super::find::manifest_at_tag;
use super::{Attached, Image, Mode, Sidecar, bundle::Bundle, lock::Lock};

/// Reads the user's file. Its bytes are attached as they are.
pub fn read_file(sidecar: Sidecar, path: &Path) -> Result<Bytes> {
    let limit = sidecar.max_bytes();
    match read_up_to(path, limit) {
        Ok(Some(bytes)) if bytes.is_empty() => Err(Error::invalid(format!("{} is empty", path.display()))),
        Ok(Some(bytes)) => Ok(bytes.into()),
        Ok(None) => Err(Error::invalid(format!("{} is larger than the limit of {}", path.display(), Size(limit)))),
        Err(cause) => Err(Error::unreadable_input(path.display(), cause)),
    }
}

/// `None` if the file has more than `limit` bytes.
fn read_up_to(path: &Path, limit: u64) -> io::Result<Option<Vec<u8>>> {
    let file = Input::open(path)?;
    if file.0.metadata()?.len() > limit {
        return Ok(None);
    }
    // A pipe states no size, so the read is limited too.
    let mut bytes = Vec::new();
    file.take(limit + 1).read_to_end(&mut bytes)?;
    Ok((bytes.len() as u64 <= limit).then_some(bytes))
}

/// Refuses a lock that is not JSON, and warns of anything else that would fail a later verification.
pub fn check_content(sidecar: Sidecar, bytes: &[u8], path: &Path, image: &Image) -> Result<()> {
    let verdict = match sidecar {
        Sidecar::Lock => {
            let lock = Lock::parse(bytes, path.display())?;
            lock.check_image(image.manifest.digest()).and_then(|()| lock.check_fingerprint().map(drop))
        }
        Sidecar::Policy => Bundle::parse(bytes, path.display()).map(drop),
    };
    if let Err(error) = verdict {
        tracing::warn!("this will not pass `davit verify --require-{}`: {error}", sidecar.name());
    }
    Ok(())
}

/// Makes `bytes` the image's current sidecar. If they already are, the manifest is reused, and so keeps its signatures.
pub async fn attach(
    target: &dyn Target,
    image: &Image,
    sidecar: Sidecar,
    bytes: Bytes,
    mode: Mode,
) -> Result<Attached> {
    let tags = if mode == Mode::Sidecar { image.tags(sidecar) } else { Vec::new() };
    for tag in &tags {
        let existing = absent_if_denied(manifest_at_tag(target, tag).await)?;
        if existing.is_some_and(|existing| Sidecar::of(&existing) != Some(sidecar)) {
            let taken = image.reference.at_tag(tag);
            return Err(Error::usage(format!("{taken} exists, and is no {} sidecar", sidecar.name()))
                .hint("delete that tag, or name the image by its digest"));
        }
    }

    let current = match image.candidates(target, sidecar).await {
        // Tags are the fallback for a broken referrers route, so attaching by tag must not depend on that route.
        Err(error) if mode == Mode::Sidecar && error.kind() == ErrorKind::Network => None,
        other => image.newest(absent_if_denied(other)?),
    };
    let is_unchanged = |current: &Attached| {
        current.layer().digest == Digest::of(&bytes) && current.mode() == mode && current.subject().is_some()
    };
    let manifest = match current {
        Some(current) if is_unchanged(&current) => current.manifest,
        _ => {
            let created = timestamp_after(current.and_then(|current| current.created()))?;
            new_manifest(target, image, sidecar, bytes, mode, created).await?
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

/// Uploads the sidecar's blobs, and returns a manifest that names them.
async fn new_manifest(
    target: &dyn Target,
    image: &Image,
    sidecar: Sidecar,
    bytes: Bytes,
    mode: Mode,
    created: Timestamp,
) -> Result<Manifest> {
    let put_config = target.put_bytes(media::CONFIG, "{}".into());
    let put_layer = target.put_bytes(sidecar.media_type(), bytes);
    let (config, mut layer) = futures_util::try_join!(put_config, put_layer)?;
    layer.annotations.insert(annotation::TITLE.to_owned(), sidecar.title().to_owned());

    let mut content = json!({
        "schemaVersion": 2,
        "mediaType": media::MANIFEST,
        "artifactType": sidecar.media_type(),
        "config": config,
        "layers": [layer],
        "annotations": {annotation::CREATED: created, annotation::SIDECAR_SUBJECT: image.manifest.digest()},
    });
    if mode == Mode::Referrers {
        content["subject"] = json!(image.manifest.descriptor());
    }
    Manifest::from_json(&content)
}

/// Some registries answer "denied" for what does not exist. If access really is denied, the write that follows says so.
fn absent_if_denied<T: Default>(result: Result<T>) -> Result<T> {
    match result {
        Err(error) if error.kind() == ErrorKind::Denied => Ok(T::default()),
        other => other,
    }
}

/// The current time, or just after `previous` if that came from a clock that is ahead of this one.
fn timestamp_after(previous: Option<Timestamp>) -> Result<Timestamp> {
    let Some(previous) = previous else { return Ok(Timestamp::now()) };
    match previous.checked_add(SignedDuration::from_micros(1)) {
        Ok(next) => Ok(next.max(Timestamp::now())),
        Err(_) => Err(Error::invalid("the current sidecar has the last possible date").hint("delete it")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_sidecar_is_dated_after_the_one_that_it_replaces() {
        let future = Timestamp::now() + SignedDuration::from_hours(1);
        assert!(timestamp_after(Some(future)).unwrap() > future);
        assert!(timestamp_after(Some(Timestamp::MAX)).is_err());
    }
}
