//! Any text as a reference, a platform and a digest.

use std::path::Path;

use davit_base::ErrorKind;
use davit_oci::{Algorithm, Digest, Location, Platform, Reference, is_tag};
use url::Url;

use crate::{Target, accepted};

pub struct References;

impl Target for References {
    fn open(_: &Path) -> Self {
        Self
    }

    fn seeds(&self) -> Vec<Vec<u8>> {
        let short = Digest::of(b"");
        let long = Algorithm::Sha512.digest(b"");
        let text = format!(
            "debian index.docker.io/a/b:1 docker://localhost:5000/a__b/c--d:v1.0 oci://Reg.Example/a@{long} \
             [::1]:5000/a:t@{short} oci:/x:y/a@b:t oci-archive:a.tar@{short} docker-archive:f.tar:a/b:1 \
             linux/arm/v7 linux/x86_64 linux/arm64/v8.2 {short}"
        );
        text.split(' ').map(Vec::from).collect()
    }

    fn check(&self, input: &[u8]) -> bool {
        let text = String::from_utf8_lossy(input);
        let reference = accepted(text.parse(), ErrorKind::Usage).inspect(check_reference);
        let platform = accepted(text.parse::<Platform>(), ErrorKind::Usage).inspect(|platform| {
            assert_eq!(platform.to_string().parse::<Platform>().unwrap(), *platform);
            assert_eq!(platform.rank(platform).is_some(), platform.os != "unknown", "{platform} and its own code");
        });
        let digest = accepted(text.parse::<Digest>(), ErrorKind::InvalidContent).inspect(|digest| {
            assert_eq!(format!("{}:{}", digest.algorithm().name(), digest.hex()), text);
            assert!(is_tag(&digest.fallback_tag()));
        });
        reference.is_some() || platform.is_some() || digest.is_some()
    }
}

fn check_reference(reference: &Reference) {
    // References are stored as text and read again, so the text must mean the same content.
    assert_eq!(reference.to_string().parse::<Reference>().ok().as_ref(), Some(reference), "{reference}");
    let pinned = reference.at_digest(&Digest::of(b""));
    assert_eq!(pinned.to_string().parse::<Reference>().ok().as_ref(), Some(&pinned), "{pinned}");

    // No part can spill into another part of the URL.
    let Location::Registry { host, repository } = &reference.location else { return };
    let path = format!("/v2/{repository}/manifests/{}", reference.selector());
    if let Ok(url) = Url::parse(&format!("https://{host}{path}")) {
        assert_eq!((url.username(), url.path(), url.query(), url.fragment()), ("", &*path, None, None));
        assert!(url.domain().is_none_or(|domain| host.split(':').next() == Some(domain)), "{url}");
    }
}
