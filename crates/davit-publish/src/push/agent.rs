//! Packages and agent types: one archive as the one layer, marked by its media type and an annotation.

use std::collections::BTreeMap;
use std::fs::File;
use std::path::{Path, PathBuf};

use davit_archive::pack::{Fidelity, Format};
use davit_archive::{Budget, Compression, Kind, Limits, decode, tar};
use davit_base::{Error, IoContext, Result, text};
use davit_oci::media::{self, annotation};
use davit_oci::{Annotations, Descriptor, Platform};
use serde::de::IgnoredAny;
use serde_json::json;

use super::{Packer, Parts, gather, sole_archive};

/// An archive beyond these is a package that was given the wrong kind.
const AGENT_TYPE_LIMITS: Limits = Limits { entries: 1000, bytes: 4 * text::MAX_FILE };

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PackageFormat {
    TarGzip,
    Zip,
}

pub(super) fn package(
    packer: &mut Packer,
    paths: &[PathBuf],
    platform: Option<&Platform>,
    format: Option<PackageFormat>,
    version: Option<&str>,
) -> Result<Parts> {
    // Not the folder's name: a copy of the folder elsewhere is the same input.
    let stem = platform.map_or("package".to_owned(), |platform| format!("package-{platform}").replace('/', "-"));
    let (layer, title) = match (sole_archive(packer, paths)?, format) {
        (Some((path, Format::Zip)), None | Some(PackageFormat::Zip)) => {
            (packer.file(media::PACKAGE_ZIP, path)?, own_name(path))
        }
        (Some((path, Format::Zip)), _) | (Some((path, _)), Some(PackageFormat::Zip)) => {
            return Err(Error::usage(format!("{} is an archive of another format", path.display()))
                .hint("leave out --format, or unpack it and push the folder"));
        }
        (Some((path, Format::Tar(Compression::Gzip))), _) => {
            (packer.file(media::PACKAGE_TAR_GZIP, path)?, own_name(path))
        }
        (Some((path, _)), _) => (packer.recompress(media::PACKAGE_TAR_GZIP, path)?.0, format!("{stem}.tar.gz")),
        (None, format) => {
            let tree = gather(packer, paths, Fidelity::Files)?;
            if tree.entries().next().is_none() {
                return Err(Error::usage(format!("there is nothing to pack in {}", paths[0].display())));
            }
            match format {
                Some(PackageFormat::Zip) => (packer.zip(media::PACKAGE_ZIP, &tree)?, format!("{stem}.zip")),
                _ => (packer.tar_gzip(media::PACKAGE_TAR_GZIP, &tree)?.0, format!("{stem}.tar.gz")),
            }
        }
    };
    Ok(parts(packer, "package", layer, title, platform, version))
}

pub(super) fn agent_type(
    packer: &mut Packer,
    paths: &[PathBuf],
    platform: Option<&Platform>,
    version: Option<&str>,
) -> Result<Parts> {
    let (layer, title) = match (sole_archive(packer, paths)?, paths) {
        (Some((path, Format::Tar(Compression::Gzip))), _) => {
            require_one_definition(path).map_err(|error| error.context(path.display()))?;
            (packer.file(media::AGENT_TYPE_TAR_GZIP, path)?, own_name(path))
        }
        (None, [path]) => {
            let file = definition(path)?;
            let keys: Option<BTreeMap<String, IgnoredAny>> = text::read_yaml(&file)?;
            if keys.is_none_or(|keys| keys.is_empty()) {
                return Err(Error::usage(format!("{} is empty", file.display())));
            }
            let mut tree = packer.tree(Fidelity::Files);
            // Those who read it look for the one file with such an ending.
            let name = if is_yaml(&file) { own_name(&file) } else { format!("{}.yaml", own_name(&file)) };
            tree.add(&file, name.as_bytes())?;
            (packer.tar_gzip(media::AGENT_TYPE_TAR_GZIP, &tree)?.0, "agent-type.tar.gz".to_owned())
        }
        _ => return Err(Error::usage("an agent type is one YAML file, or a tar.gz that holds one")),
    };
    Ok(parts(packer, "agent-type", layer, title, platform, version))
}

fn is_yaml(path: &Path) -> bool {
    path.extension().is_some_and(|ending| ending == "yaml" || ending == "yml")
}

fn require_one_definition(archive: &Path) -> Result<()> {
    let file = File::open(archive).at("open", archive)?;
    let (mut reader, mut count) = (tar::Reader::new(decode(file)?, Budget::new(AGENT_TYPE_LIMITS)), 0);
    while let Some(entry) = reader.next_entry()? {
        let path = PathBuf::from(String::from_utf8_lossy(&entry.path).as_ref());
        // macOS packs a file's attributes beside it, as `._NAME`.
        count += usize::from(entry.kind == Kind::File && is_yaml(&path) && !own_name(&path).starts_with("._"));
    }
    if count == 1 {
        Ok(())
    } else {
        Err(Error::invalid(format!("it holds {count} YAML files, and an agent type has one")))
    }
}

/// The file itself, or the only YAML file of a folder.
fn definition(path: &Path) -> Result<PathBuf> {
    let mut found = if path.is_dir() { davit_store::files::list(path)? } else { return Ok(path.to_owned()) };
    found.retain(|file| is_yaml(file));
    match &found[..] {
        [only] => Ok(only.clone()),
        _ => {
            Err(Error::usage(format!("{} holds {} YAML files", path.display(), found.len()))
                .hint("name the one to push"))
        }
    }
}

fn own_name(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().into_owned()
}

fn parts(
    packer: &mut Packer,
    kind: &str,
    mut layer: Descriptor,
    title: String,
    platform: Option<&Platform>,
    version: Option<&str>,
) -> Parts {
    // Readers differ on where they look for these two, so both the layer and the manifest have them.
    let mut annotations = Annotations::from([(annotation::AGENT_ARTIFACT_TYPE.to_owned(), kind.to_owned())]);
    annotations.extend(version.map(|version| (annotation::VERSION.to_owned(), version.to_owned())));
    layer.annotations = annotations.clone();
    layer.annotations.insert(annotation::TITLE.to_owned(), title);
    let config = packer.blobs.add_bytes(media::CONFIG, platform.map_or(json!({}), |own| json!(own)).to_string());
    Parts { artifact_type: Some(media::AGENT_ARTIFACT.to_owned()), config, layers: vec![layer], annotations }
}
