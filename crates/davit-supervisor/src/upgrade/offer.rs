//! An offer of an upgrade. From a server, one shape is accepted: a single top-level package with an empty name.

use davit_oci::{Digest, Location, Reference};
use prost::Message;
use reqwest::Url;

use crate::opamp::messages::{self, DownloadableFile, PackageAvailable, PackagesAvailable};
use crate::state::{OfferId, OpaqueHash};

#[derive(Clone)]
pub struct Offer {
    pub id: OfferId,
    pub content: Content,
    pub origin: Origin,
}

/// Who wants a version installed, and so how far the version that they state can be believed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    /// The version is not signed.
    Server,
    /// The followed tag. The version is from a signed annotation.
    VersionedRelease,
    /// The followed tag. Until the agent states its version, the start of the release's digest stands in for it.
    UnversionedRelease,
    /// The operator, who goes back to the previous executable.
    Rollback,
}

impl Origin {
    pub fn states_version(self) -> bool {
        self != Self::UnversionedRelease
    }

    pub fn is_release(self) -> bool {
        matches!(self, Self::VersionedRelease | Self::UnversionedRelease)
    }
}

#[derive(Clone)]
pub enum Content {
    Tarball(Tarball),
    /// Its signature is in the registry. `digest` is that of its index, its manifest or its layer.
    Artifact {
        reference: Reference,
        digest: Option<Digest>,
    },
}

#[derive(Clone)]
pub struct Tarball {
    pub url: Url,
    pub headers: Vec<(String, String)>,
    pub digest: Digest,
    pub signature: Vec<u8>,
}

pub fn identify(package: &PackageAvailable, all_packages_hash: &[u8]) -> OfferId {
    let file = package.file.clone().unwrap_or_default();
    let content_hash = OpaqueHash(file.content_hash.clone());
    // A server may mint a new token for each message, in the query or a header. That does not make a new offer.
    let download_url = file.download_url.split('?').next().unwrap_or_default().to_owned();
    let without_tokens =
        PackageAvailable { file: Some(DownloadableFile { download_url, headers: None, ..file }), ..package.clone() };
    OfferId {
        version: package.version.clone(),
        hash: OpaqueHash(package.hash.clone()),
        all_packages_hash: OpaqueHash(all_packages_hash.to_vec()),
        content_hash,
        fingerprint: Digest::of(&without_tokens.encode_to_vec()),
    }
}

impl Offer {
    /// The offer of a release that a followed tag names. `pinned` has its `digest`.
    pub fn of_release(pinned: Reference, digest: &Digest, signed_version: Option<&str>) -> Self {
        let hash = OpaqueHash(hex::decode(digest.hex()).unwrap_or_default());
        let (version, origin) = match signed_version {
            Some(version) => (version.to_owned(), Origin::VersionedRelease),
            None => (format!("{:.19}", digest.to_string()), Origin::UnversionedRelease),
        };
        let id = OfferId {
            version,
            hash: hash.clone(),
            all_packages_hash: hash.clone(),
            content_hash: hash,
            fingerprint: digest.clone(),
        };
        Self { id, content: Content::Artifact { reference: pinned, digest: None }, origin }
    }

    /// An error says what is wrong with the offer's shape.
    pub fn parse(available: &PackagesAvailable) -> Result<Self, String> {
        let (name, package) = match (available.packages.first_key_value(), available.packages.len()) {
            (Some(only), 1) => only,
            (_, count) => return Err(format!("the offer must hold exactly one package, and holds {count}")),
        };
        if !name.is_empty() {
            return Err(format!("the package's name must be empty, and is `{name:.80}`"));
        }
        if package.kind != messages::TOP_LEVEL {
            return Err("the package must be top-level, and is an addon".to_owned());
        }
        let file = package.file.as_ref().filter(|file| !file.download_url.is_empty());
        let content = Content::parse(file.ok_or("the package has no download URL")?)?;
        Ok(Self { id: identify(package, &available.all_packages_hash), content, origin: Origin::Server })
    }
}

impl Content {
    /// Where the content comes from, without credentials.
    pub fn redacted_source(&self) -> String {
        match self {
            Self::Tarball(tarball) => davit_remote::raw::redacted(&tarball.url),
            Self::Artifact { reference, .. } => reference.to_string(),
        }
    }

    fn parse(file: &DownloadableFile) -> Result<Self, String> {
        let digest = format!("sha256:{}", hex::encode(&file.content_hash)).parse::<Digest>().map_err(|_| {
            format!("the content hash must be the 32 bytes of a SHA-256, and has {}", file.content_hash.len())
        });
        // The URL stays out of these errors, as it may hold a credential.
        if file.download_url.starts_with("oci://") {
            let reference = file.download_url.parse::<Reference>().ok();
            let reference = reference.filter(|reference| matches!(reference.location, Location::Registry { .. }));
            let reference = reference.ok_or("an oci:// URL must be oci://HOST/REPOSITORY:TAG or …@DIGEST")?;
            let digest = if file.content_hash.is_empty() { None } else { Some(digest?) };
            return Ok(Self::Artifact { reference, digest });
        }

        let url = Url::parse(&file.download_url).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let url = url.ok_or("the download URL must start with https://, http:// or oci://")?;
        let digest = digest?;
        if file.signature.trim_ascii().is_empty() {
            return Err("the package has no signature".to_owned());
        }
        let headers = file.headers.iter().flat_map(|list| &list.headers);
        let headers = headers.map(|header| (header.key.clone(), header.value.clone())).collect();
        Ok(Self::Tarball(Tarball { url, headers, digest, signature: file.signature.clone() }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn package(change: fn(&mut DownloadableFile)) -> PackageAvailable {
        let download_url = "https://example.test/a.tar.gz".to_owned();
        let content_hash = vec![1; 32];
        let mut file = DownloadableFile { download_url, content_hash, signature: b"c2ln".to_vec(), headers: None };
        change(&mut file);
        PackageAvailable { file: Some(file), ..Default::default() }
    }

    fn read(packages: Vec<(&str, PackageAvailable)>) -> Result<Offer, String> {
        let packages = packages.into_iter().map(|(name, package)| (name.to_owned(), package)).collect();
        Offer::parse(&PackagesAvailable { packages, all_packages_hash: vec![] })
    }

    #[test]
    fn every_other_shape_is_refused_with_its_reason() {
        let good = || package(|_| ());
        let only = |change| vec![("", package(change))];
        for (packages, reason) in [
            (vec![], "exactly one package, and holds 0"),
            (vec![("", good()), ("b", good())], "exactly one package, and holds 2"),
            (vec![("agent", good())], "must be empty, and is `agent`"),
            (vec![("", PackageAvailable { kind: 1, ..good() })], "must be top-level"),
            (vec![("", PackageAvailable::default())], "no download URL"),
            (only(|file| file.content_hash = vec![b'a'; 64]), "32 bytes of a SHA-256, and has 64"),
            (only(|file| file.content_hash.clear()), "32 bytes of a SHA-256, and has 0"),
            (only(|file| file.signature = b" \n".to_vec()), "no signature"),
            (only(|file| file.download_url = "file:///a.tar.gz".into()), "must start with https://"),
            (only(|file| file.download_url = "oci:layout".into()), "must start with https://"),
            (only(|file| file.download_url = "oci:///a/layout".into()), "must be oci://HOST"),
        ] {
            let refusal = read(packages).err().unwrap();
            assert!(refusal.contains(reason), "{refusal}");
        }
    }

    #[test]
    fn a_fresh_token_makes_no_new_offer() {
        let fingerprint = |change| read(vec![("", package(change))]).unwrap().id.fingerprint;
        assert_eq!(fingerprint(|_| ()), fingerprint(|file| file.download_url += "?token=2"));
        assert_eq!(fingerprint(|_| ()), fingerprint(|file| file.headers = Some(Default::default())));
        assert_ne!(fingerprint(|_| ()), fingerprint(|file| file.download_url += ".2"));
        assert_ne!(fingerprint(|_| ()), fingerprint(|file| file.signature.push(b'A')));
    }
}
