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
const PLAIN_TYPES: [&str; 15] = [
    media::LAYER_TAR,
    media::LAYER_GZIP,
    media::LAYER_ZSTD,
    "application/vnd.docker.image.rootfs.diff.tar.gzip",
    "application/octet-stream",
    "application/gzip",
    "application/tar",
    "application/tar+gzip",
    "application/x-bzip2",
    "application/x-gzip",
    "application/x-tar",
    "application/x-xz",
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

    /// The error for an artifact of the other kind.
    fn wrong_kind(self) -> Error {
        match self {
            Self::Package => Error::invalid("it is an agent type, not a package").hint("install it with --agent-type"),
            Self::AgentType => {
                Error::invalid("it is a package, not an agent type").hint("install it with --agent and --package")
            }
        }
    }

    /// The manifest's one layer, if it is an artifact of this kind.
    pub fn layer(self, manifest: &Manifest) -> Result<&Descriptor> {
        let hint = || format!("publish it with `davit push --kind {}`", self.annotation());
        let [layer] = manifest.layers() else {
            let count = manifest.layers().len();
            return Err(Error::invalid(format!("it has {count} layers, and must have exactly one")).hint(hint()));
        };
        let kind_by_type = match layer.media_type.as_str() {
            media::PACKAGE_TAR_GZIP | media::PACKAGE_ZIP => Some(Self::Package),
            media::AGENT_TYPE_TAR_GZIP => Some(Self::AgentType),
            plain if PLAIN_TYPES.contains(&plain) => None,
            other => return Err(Error::invalid(format!("its layer has the unknown type {other:.200}")).hint(hint())),
        };
        if kind_by_type.is_some_and(|kind| kind != self) {
            return Err(self.wrong_kind());
        }
        let annotations = [layer.annotation(AGENT_ARTIFACT_TYPE), manifest.annotation(AGENT_ARTIFACT_TYPE)];
        let problem = match annotations.into_iter().flatten().find(|value| *value != self.annotation()) {
            Some(value) => format!("is `{value:.80}`, not `{}`", self.annotation()),
            None if kind_by_type.is_some() && annotations == [None, None] => {
                "is missing from both layer and manifest".into()
            }
            None => return Ok(layer),
        };
        Err(Error::invalid(format!("its annotation {AGENT_ARTIFACT_TYPE} {problem}")).hint(hint()))
    }
}
