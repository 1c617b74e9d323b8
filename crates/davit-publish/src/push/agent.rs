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

use super::manifest::ManifestDraft;
use super::packer::{ExistingArchive, Packer};

/// A larger archive is not an agent type, but a package that was pushed with the wrong `--kind`.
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
) -> Result<ManifestDraft> {
    // The title must not depend on the folder's name: a copy of the folder elsewhere is the same input.
    let stem = platform.map_or("package".to_owned(), |platform| format!("package-{platform}").replace('/', "-"));
    let layer = match packer.sole_archive(paths)? {
        Some(archive) => package_from_archive(packer, archive, format, &stem)?,
        None => package_from_files(packer, paths, format, &stem)?,
    };
    Ok(draft(packer, "package", layer, platform, version))
}

fn package_from_archive(
    packer: &mut Packer,
    archive: ExistingArchive<'_>,
    wanted: Option<PackageFormat>,
    stem: &str,
) -> Result<Descriptor> {
    let ExistingArchive { path, format } = archive;
    let actual = if matches!(format, Format::Zip) { PackageFormat::Zip } else { PackageFormat::TarGzip };
    if wanted.is_some_and(|wanted| wanted != actual) {
        return Err(Error::usage(format!("{} is an archive of another format", path.display()))
            .hint("leave out --format, or unpack it and push the folder"));
    }
    Ok(match format {
        Format::Zip => titled(packer.file(media::PACKAGE_ZIP, path)?, file_name(path)),
        Format::Tar(Compression::Gzip) => titled(packer.file(media::PACKAGE_TAR_GZIP, path)?, file_name(path)),
        Format::Tar(_) => titled(packer.recompress(media::PACKAGE_TAR_GZIP, path)?.blob, format!("{stem}.tar.gz")),
    })
}

fn package_from_files(
    packer: &mut Packer,
    paths: &[PathBuf],
    format: Option<PackageFormat>,
    stem: &str,
) -> Result<Descriptor> {
    let tree = packer.tree_of(paths, Fidelity::Files)?;
    if tree.entries().next().is_none() {
        return Err(Error::usage(format!("there is nothing to pack in {}", paths[0].display())));
    }
    Ok(match format {
        Some(PackageFormat::Zip) => titled(packer.zip(media::PACKAGE_ZIP, &tree)?, format!("{stem}.zip")),
        _ => titled(packer.tar_gzip(media::PACKAGE_TAR_GZIP, &tree)?.blob, format!("{stem}.tar.gz")),
    })
}

pub(super) fn agent_type(
    packer: &mut Packer,
    paths: &[PathBuf],
    platform: Option<&Platform>,
    version: Option<&str>,
) -> Result<ManifestDraft> {
    let layer = match (packer.sole_archive(paths)?, paths) {
        (Some(ExistingArchive { path, format: Format::Tar(Compression::Gzip) }), _) => {
            require_one_definition(path).map_err(|error| error.context(path.display()))?;
            titled(packer.file(media::AGENT_TYPE_TAR_GZIP, path)?, file_name(path))
        }
        (None, [path]) => {
            let file = find_definition(path)?;
            let keys: Option<BTreeMap<String, IgnoredAny>> = text::read_yaml(&file)?;
            if keys.is_none_or(|keys| keys.is_empty()) {
                return Err(Error::usage(format!("{} is empty", file.display())));
            }
            let mut tree = packer.empty_tree(Fidelity::Files);
            // Readers look for the archive's one file with a YAML extension.
            let name = if is_yaml(&file) { file_name(&file) } else { format!("{}.yaml", file_name(&file)) };
            tree.add(&file, name.as_bytes())?;
            titled(packer.tar_gzip(media::AGENT_TYPE_TAR_GZIP, &tree)?.blob, "agent-type.tar.gz".to_owned())
        }
        _ => return Err(Error::usage("an agent type is one YAML file, or a tar.gz that holds one")),
    };
    Ok(draft(packer, "agent-type", layer, platform, version))
}

fn is_yaml(path: &Path) -> bool {
    path.extension().is_some_and(|ending| ending == "yaml" || ending == "yml")
}

fn require_one_definition(archive: &Path) -> Result<()> {
    let file = File::open(archive).at("open", archive)?;
    let mut reader = tar::Reader::new(decode(file)?, Budget::new(AGENT_TYPE_LIMITS));
    let mut count = 0;
    while let Some(entry) = reader.next_entry()? {
        let path = PathBuf::from(String::from_utf8_lossy(&entry.path).as_ref());
        // macOS packs a file's attributes beside it, as `._NAME`.
        if entry.kind == Kind::File && is_yaml(&path) && !file_name(&path).starts_with("._") {
            count += 1;
        }
    }
    if count != 1 {
        return Err(Error::invalid(format!("it holds {count} YAML files, and an agent type has one")));
    }
    Ok(())
}

/// The file itself, or the only YAML file of a folder.
fn find_definition(path: &Path) -> Result<PathBuf> {
    if !path.is_dir() {
        return Ok(path.to_owned());
    }
    let mut found = davit_store::files::list(path)?;
    found.retain(|file| is_yaml(file));
    match &found[..] {
        [only] => Ok(only.clone()),
        _ => {
            Err(Error::usage(format!("{} holds {} YAML files", path.display(), found.len()))
                .hint("name the one to push"))
        }
    }
}

fn file_name(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().into_owned()
}

fn titled(mut layer: Descriptor, title: String) -> Descriptor {
    layer.annotations.insert(annotation::TITLE.to_owned(), title);
    layer
}

fn draft(
    packer: &mut Packer,
    kind: &str,
    mut layer: Descriptor,
    platform: Option<&Platform>,
    version: Option<&str>,
) -> ManifestDraft {
    // Readers differ on where they look for the kind and the version, so both the layer and the manifest have them.
    let mut annotations = Annotations::from([(annotation::AGENT_ARTIFACT_TYPE.to_owned(), kind.to_owned())]);
    if let Some(version) = version {
        annotations.insert(annotation::VERSION.to_owned(), version.to_owned());
    }
    layer.annotations.extend(annotations.clone());

    let config = platform.map_or(json!({}), |platform| json!(platform));
    let config = packer.blobs.add_bytes(media::CONFIG, config.to_string());
    ManifestDraft { artifact_type: Some(media::AGENT_ARTIFACT.to_owned()), config, layers: vec![layer], annotations }
}
