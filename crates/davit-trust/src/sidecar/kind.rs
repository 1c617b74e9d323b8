//! The two kinds of sidecar, and the two ways to attach one.

use std::fmt;

use davit_oci::{Manifest, media};
use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Sidecar {
    Lock,
    Policy,
}

impl Sidecar {
    pub const ALL: [Self; 2] = [Self::Lock, Self::Policy];

    /// The sidecars that a pair of flags or keys asks for.
    pub fn selected(lock: bool, policy: bool) -> Vec<Self> {
        let is_selected = |sidecar: &Self| if *sidecar == Self::Lock { lock } else { policy };
        Self::ALL.into_iter().filter(is_selected).collect()
    }

    /// Which sidecar a manifest is, if any.
    pub fn of(manifest: &Manifest) -> Option<Self> {
        let [layer] = manifest.layers() else { return None };
        Self::ALL.into_iter().find(|sidecar| {
            layer.media_type == sidecar.media_type() || manifest.artifact_type() == Some(sidecar.media_type())
        })
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Lock => "lock",
            Self::Policy => "policy",
        }
    }

    pub fn media_type(self) -> &'static str {
        match self {
            Self::Lock => media::LOCK,
            Self::Policy => media::POLICY_BUNDLE,
        }
    }

    /// The name under which oras and `davit pull` save the sidecar.
    pub fn title(self) -> &'static str {
        match self {
            Self::Lock => "autonomy.lock.json",
            Self::Policy => "bundle.tar.gz",
        }
    }

    /// The size limit. A sidecar is held in memory while it is checked.
    pub fn max_bytes(self) -> u64 {
        match self {
            Self::Lock => davit_base::text::MAX_FILE,
            Self::Policy => 256 << 20,
        }
    }
}

/// How a sidecar is tied to its image.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    /// By its `subject`.
    Referrers,
    /// By a tag.
    Sidecar,
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Referrers => "referrers",
            Self::Sidecar => "sidecar",
        })
    }
}
