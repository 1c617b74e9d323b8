//! What a manifest must look like to be installed: one layer, of a known type, marked as what it is.

use davit_base::{Error, Result};
use davit_oci::media::{self, annotation::AGENT_ARTIFACT_TYPE};
use davit_oci::{Descriptor, Manifest};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Artifact {
    Package,
    AgentType,
}

/// What oras and its like call an archive. These need no annotation.
const PLAIN_TYPES: [&str; 13] = [
    media::LAYER_TAR,
    media::LAYER_GZIP,
    media::LAYER_ZSTD,
    "application/vnd.docker.image.rootfs.diff.tar.gzip",
    "application/octet-stream",
    "application/gzip",
    "application/tar",
    "application/tar+gzip",
    "application/x-gzip",
    "application/x-tar",
    "application/x-zip-compressed",
    "application/zip",
    "application/zstd",
];

impl Artifact {
    fn annotation(self) -> &'static str {
        match self {
            Self::Package => "package",
            Self::AgentType => "agent-type",
        }
    }

    fn mistaken(self) -> Error {
        match self {
            Self::Package => Error::invalid("it is an agent type, not a package").hint("install it with --agent-type"),
            Self::AgentType => {
                Error::invalid("it is a package, not an agent type").hint("install it with --agent and --package")
            }
        }
    }

    /// The manifest's one layer, if it is an artifact of this kind.
    pub fn layer(self, manifest: &Manifest) -> Result<&Descriptor> {
        let publish = || format!("publish it with `davit push --kind {}`", self.annotation());
        let [layer] = manifest.layers() else {
            let count = manifest.layers().len();
            return Err(Error::invalid(format!("it has {count} layers, and must have exactly one")).hint(publish()));
        };
        let typed = match layer.media_type.as_str() {
            media::PACKAGE_TAR_GZIP | media::PACKAGE_ZIP => Some(Self::Package),
            media::AGENT_TYPE_TAR_GZIP => Some(Self::AgentType),
            plain if PLAIN_TYPES.contains(&plain) => None,
            other => return Err(Error::invalid(format!("its layer has the unknown type {other:.200}")).hint(publish())),
        };
        if typed.is_some_and(|typed| typed != self) {
            return Err(self.mistaken());
        }
        let marks = [layer.annotation(AGENT_ARTIFACT_TYPE), manifest.annotation(AGENT_ARTIFACT_TYPE)];
        let wrong = match marks.into_iter().flatten().find(|mark| *mark != self.annotation()) {
            Some(mark) => format!("is `{mark:.80}`, not `{}`", self.annotation()),
            None if typed.is_some() && marks == [None, None] => "is missing from both layer and manifest".into(),
            None => return Ok(layer),
        };
        Err(Error::invalid(format!("its annotation {AGENT_ARTIFACT_TYPE} {wrong}")).hint(publish()))
    }
}
