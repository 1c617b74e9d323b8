//! Platforms (image-spec, "Image Index: platform"), and which of several suits a host best.

use std::{fmt, str::FromStr};

use davit_base::{Error, Result};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Platform {
    #[serde(default, deserialize_with = "crate::json::null_as_default")]
    pub architecture: String,
    #[serde(default, deserialize_with = "crate::json::null_as_default")]
    pub os: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub variant: Option<String>,
}

/// A variant as a version, such as 8.2 for arm64's `v8.2`. A later one runs an earlier one's code.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Level {
    major: u32,
    minor: u32,
}

impl Level {
    const fn major(major: u32) -> Self {
        Self { major, minor: 0 }
    }
}

impl Platform {
    pub fn new(os: &str, architecture: &str, variant: Option<&str>) -> Self {
        Self { architecture: architecture.to_owned(), os: os.to_owned(), variant: variant.map(str::to_owned) }
    }

    /// The platform that this program runs on.
    pub fn host() -> Self {
        let os = match std::env::consts::OS {
            "macos" => "darwin",
            other => other,
        };
        Self::new(os, canonical_architecture(std::env::consts::ARCH), None)
    }

    /// Whether a host of this platform can run `offered`, and if so how well: higher is better.
    /// `unknown/unknown`, which marks an attestation, never suits.
    pub fn rank(&self, offered: &Self) -> Option<Level> {
        let architecture = canonical_architecture(&self.architecture);
        if offered.os == "unknown"
            || self.os != offered.os
            || architecture != canonical_architecture(&offered.architecture)
        {
            return None;
        }
        match (self.level(), offered.level()) {
            (Some(have), Some(need)) => (need <= have).then_some(need),
            _ if self.variant() == offered.variant() => Some(Level::major(1)),
            _ => offered.variant().is_none().then_some(Level::major(0)),
        }
    }

    /// Whether some hosts of this platform run `other`: it differs at most in a variant that this one leaves open, or
    /// in being the 32-bit form.
    pub fn may_run(&self, other: &Self) -> bool {
        let pair = (canonical_architecture(&self.architecture), canonical_architecture(&other.architecture));
        let is_related = pair.0 == pair.1 || matches!(pair, ("amd64", "386") | ("arm64", "arm"));
        self.os == other.os && is_related && self.variant().is_none()
    }

    fn variant(&self) -> Option<&str> {
        self.variant.as_deref().filter(|variant| !variant.is_empty())
    }

    /// `None` for a variant that is no version.
    fn level(&self) -> Option<Level> {
        let Some(variant) = self.variant() else {
            return match canonical_architecture(&self.architecture) {
                "amd64" => Some(Level::major(1)),
                "arm" => Some(Level::major(7)),
                "arm64" => Some(Level::major(8)),
                _ => None,
            };
        };
        let version = variant.trim_start_matches('v');
        let (major, minor) = version.split_once('.').unwrap_or((version, "0"));
        Some(Level { major: major.parse().ok()?, minor: minor.parse().ok()? })
    }
}

fn canonical_architecture(name: &str) -> &str {
    match name {
        "x86_64" | "x86-64" => "amd64",
        "aarch64" => "arm64",
        "x86" | "i386" => "386",
        "loongarch64" => "loong64",
        "powerpc64" if cfg!(target_endian = "little") => "ppc64le",
        other => other,
    }
}

impl FromStr for Platform {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let lower = text.trim().to_ascii_lowercase();
        let parts: Vec<&str> = lower.split('/').collect();
        let plain =
            |part: &&str| !part.is_empty() && part.bytes().all(|b| b.is_ascii_alphanumeric() || b"._-".contains(&b));
        if !(2..=3).contains(&parts.len()) || !parts.iter().all(plain) {
            return Err(Error::usage(format!("`{text}` is not a platform such as linux/amd64 or linux/arm/v7")));
        }
        Ok(Self::new(parts[0], canonical_architecture(parts[1]), parts.get(2).copied()))
    }
}

impl fmt::Display for Platform {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let variant = self.variant().map(|variant| format!("/{variant}")).unwrap_or_default();
        f.pad(&davit_base::printable(&format!("{}/{}{variant}", self.os, self.architecture)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_host_may_run_its_own_family_unless_it_names_a_variant() {
        let may_run = |host: &str, other: &str| host.parse::<Platform>().unwrap().may_run(&other.parse().unwrap());
        assert!(may_run("linux/amd64", "linux/386") && may_run("linux/amd64", "linux/amd64/v2"));
        assert!(!may_run("linux/amd64", "linux/arm64") && !may_run("linux/amd64", "windows/amd64"));
        assert!(!may_run("linux/arm/v6", "linux/arm/v7"));
    }

    #[test]
    fn picks_the_best_compatible_variant() {
        for (host, offered, best) in [
            ("linux/arm/v6", "linux/arm/v7 linux/arm/v5", Some("linux/arm/v5")),
            ("linux/arm", "linux/arm/v5 linux/arm/v7 linux/arm/v6", Some("linux/arm/v7")),
            ("linux/arm64", "linux/arm/v7 linux/arm64/v8", Some("linux/arm64/v8")),
            ("linux/aarch64/v8", "linux/arm64", Some("linux/arm64")),
            ("linux/amd64", "linux/amd64/v3 linux/amd64 windows/amd64", Some("linux/amd64")),
            ("linux/amd64/v3", "linux/amd64 linux/amd64/v2 linux/amd64/v4", Some("linux/amd64/v2")),
            ("linux/riscv64", "linux/riscv64/rva23u64 linux/riscv64", Some("linux/riscv64")),
            ("unknown/unknown", "unknown/unknown", None),
        ] {
            let host: Platform = host.parse().unwrap();
            let ranked = offered.split(' ').filter_map(|name| Some((host.rank(&name.parse().unwrap())?, name)));
            assert_eq!(ranked.max().map(|(_, name)| name), best, "{host}");
        }
    }
}
