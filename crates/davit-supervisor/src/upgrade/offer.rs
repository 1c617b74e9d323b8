//! The one shape of offer that is accepted: a single top-level package with an empty name.

use davit_oci::{Digest, Location, Reference};
use prost::Message;
use reqwest::Url;

use crate::opamp::messages::{self, DownloadableFile, PackageAvailable, PackagesAvailable};
use crate::state::{Hash, Label};

#[derive(Clone)]
pub struct Offer {
    pub label: Label,
    pub content: Content,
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

pub fn label(package: &PackageAvailable, all_packages_hash: &[u8]) -> Label {
    let file = package.file.clone().unwrap_or_default();
    let content_hash = Hash(file.content_hash.clone());
    // A server may mint a new token for each message, in the query or a header. That does not make a new offer.
    let download_url = file.download_url.split('?').next().unwrap_or_default().to_owned();
    let lasting =
        PackageAvailable { file: Some(DownloadableFile { download_url, headers: None, ..file }), ..package.clone() };
    Label {
        version: package.version.clone(),
        hash: Hash(package.hash.clone()),
        all_packages_hash: Hash(all_packages_hash.to_vec()),
        content_hash,
        fingerprint: Digest::of(&lasting.encode_to_vec()),
    }
}

impl Offer {
    /// An error says what is wrong with its shape.
    pub fn read(available: &PackagesAvailable) -> Result<Self, String> {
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
        let content = Content::read(file.ok_or("the package has no download URL")?)?;
        Ok(Self { label: label(package, &available.all_packages_hash), content })
    }
}

impl Content {
    fn read(file: &DownloadableFile) -> Result<Self, String> {
        let digest = format!("sha256:{}", hex::encode(&file.content_hash)).parse::<Digest>().map_err(|_| {
            format!("the content hash must be the 32 bytes of a SHA-256, and has {}", file.content_hash.len())
        });
        // The URL stays out of these errors, as it may hold a credential.
        if file.download_url.starts_with("oci://") {
            let reference = file.download_url.parse::<Reference>().ok();
            let reference = reference.filter(|reference| matches!(reference.location, Location::Registry { .. }));
            let reference = reference.ok_or("an oci:// URL must be oci://HOST/REPOSITORY:TAG or …@DIGEST")?;
            return Ok(Self::Artifact {
                reference,
                digest: (!file.content_hash.is_empty()).then_some(digest).transpose()?,
            });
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
        let (download_url, content_hash) = ("https://example.test/a.tar.gz".to_owned(), vec![1; 32]);
        let mut file = DownloadableFile { download_url, content_hash, signature: b"c2ln".to_vec(), headers: None };
        change(&mut file);
        PackageAvailable { file: Some(file), ..Default::default() }
    }

    fn read(packages: Vec<(&str, PackageAvailable)>) -> Result<Offer, String> {
        let packages = packages.into_iter().map(|(name, package)| (name.to_owned(), package)).collect();
        Offer::read(&PackagesAvailable { packages, all_packages_hash: vec![] })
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
        let fingerprint = |change| read(vec![("", package(change))]).unwrap().label.fingerprint;
        assert_eq!(fingerprint(|_| ()), fingerprint(|file| file.download_url += "?token=2"));
        assert_eq!(fingerprint(|_| ()), fingerprint(|file| file.headers = Some(Default::default())));
        assert_ne!(fingerprint(|_| ()), fingerprint(|file| file.download_url += ".2"));
        assert_ne!(fingerprint(|_| ()), fingerprint(|file| file.signature.push(b'A')));
    }
}
