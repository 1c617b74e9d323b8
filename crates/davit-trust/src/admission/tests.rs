use std::io;
use std::path::Path;

use async_trait::async_trait;
use davit_base::{Error, ErrorKind};
use davit_oci::{ByteStream, Descriptor, Location, Memory, Selector};
use davit_testkit::pki::{self, Cert};
use davit_testkit::sigstore::{Sigstore, Who};

use super::*;
use crate::testing::{Fixture, NAME, assert_fails, chain, image, index};
use crate::{Format, Signing};

const KEY_A: &str = "keys = ['a.pub']";

#[tokio::test]
async fn a_signature_counts_for_its_own_key_and_manifest_only() {
    for format in [Format::Bundle, Format::Simple] {
        let fixture = Fixture::new();
        fixture.key("b");
        fixture.sign(&fixture.key("a"), Signing { format, ..Signing::default() }).await;
        image(&fixture.repository, "v2");

        let admitted = fixture.admit(fixture.options(KEY_A)).await.unwrap();
        assert_eq!(admitted.signers()[0].format, Some(format));
        assert_fails(fixture.admit(fixture.options("keys = ['b.pub']")).await, "does not verify with the key");
        let other = fixture.admit_from(&fixture.repository, "r.example/app:v2", fixture.options(KEY_A)).await;
        assert_fails(other, "no signature was found");
    }
}

#[tokio::test]
async fn a_notary_signature_needs_its_authority_and_subject() {
    for format in [Format::Notation, Format::Nv2] {
        let fixture = Fixture::new();
        let ca = Cert::root("Root");
        let leaf = ca.issue("Acme", pki::signer(pki::CODE_SIGNING));
        fixture.write("ca.crt", ca.pem());
        fixture.write("other.crt", Cert::root("Other").pem());
        let signing = Signing { format, chain: chain(&[&leaf, &ca]), ..Signing::default() };
        fixture.sign(&fixture.private(&leaf.key), signing).await;

        let admit = |signer: &str| fixture.admit(fixture.policy(&format!("signers = [{{ {signer} }}]")));
        admit("ca = 'ca.crt', subject = 'O=Acme'").await.unwrap();
        assert_fails(admit("ca = 'ca.crt', subject = 'O=Evil'").await, "is not a trusted one");
        assert_fails(admit("ca = 'other.crt'").await, "does not lead to a trusted authority");
    }
}

#[tokio::test]
async fn every_layer_of_options_must_be_met() {
    let fixture = Fixture::new();
    let second = fixture.key("b");
    fixture.sign(&fixture.key("a"), Signing::default()).await;
    let configured = fixture.options("keys = ['b.pub']");

    for flags in [KEY_A, "allow_unsigned = true"] {
        assert_fails(fixture.admit(fixture.options(flags).over(&configured)).await, "the config file requires one");
    }
    fixture.sign(&second, Signing::default()).await;
    assert_eq!(fixture.admit(fixture.options(KEY_A).over(&configured)).await.unwrap().signers().len(), 2);
}

#[tokio::test]
async fn one_key_in_two_formats_does_not_fill_a_quorum() {
    let fixture = Fixture::new();
    let key = fixture.key("a");
    fixture.sign(&key, Signing::default()).await;
    fixture.sign(&key, Signing { format: Format::Simple, ..Signing::default() }).await;
    let policy = fixture.policy("require = 2\nsigners = [{ key = 'a.pub' }, { key = 'a.pub' }]");
    assert_fails(fixture.admit(policy).await, "1 of the 2 distinct signers");
}

#[tokio::test]
async fn a_digest_is_covered_by_a_signed_index_behind_a_tag() {
    let fixture = Fixture::new();
    let key = fixture.key("a");
    let parent = index(&fixture.repository, "multi", &fixture.image);
    let name = format!("r.example/app@{}", fixture.image.digest());
    assert!(fixture.admit_from(&fixture.repository, &name, fixture.options(KEY_A)).await.is_err());

    fixture.sign_manifest(&parent, &key, Signing::default()).await;
    let admitted = fixture.admit_from(&fixture.repository, &name, fixture.options(KEY_A)).await.unwrap();
    assert_eq!(admitted.signers()[0].subject, *parent.digest());
}

#[tokio::test]
async fn content_with_no_rule_passes_only_where_that_is_allowed() {
    let fixture = Fixture::new();
    assert_fails(fixture.admit(TrustOptions::default()).await, "no trust rule covers");

    let allowed = fixture.options("allow_unsigned = true");
    assert!(fixture.admit(allowed.clone()).await.unwrap().signers().is_empty());
    assert_fails(fixture.admit(TrustOptions { signed_only: true, ..allowed }).await, "and it needs one");
}

#[tokio::test]
async fn a_keyless_signature_needs_its_identity_issuer_and_file() {
    let fixture = Fixture::new();
    let sigstore = Sigstore::start();
    fixture.write("root.json", sigstore.trusted_root());
    let signature =
        BlobSignature::new(sigstore.sign_blob(b"content", &Who::new("me@example.com", "https://id")).bundle);

    for (identity, issuer, content, passes) in [
        ("me@example.com", "https://id", "content", true),
        ("you@example.com", "https://id", "content", false),
        ("me@example.com", "https://other", "content", false),
        ("me@example.com", "https://id", "altered", false),
    ] {
        let signer = format!("identities = [{{ identity = '{identity}', issuer = '{issuer}' }}]");
        let trust = fixture.trust(fixture.options(&format!("trusted_root = 'root.json'\n{signer}"))).unwrap();
        let blob = Blob { digest: Digest::of(content.as_bytes()), path: None };
        assert_eq!(trust.admit_blob(&blob, &signature).await.is_ok(), passes, "{signer} on {content}");
    }
}

/// A repository in which one kind of request fails.
struct Failing<'a> {
    repository: &'a Memory,
    request: &'static str,
    error: Error,
}

impl Failing<'_> {
    fn check(&self, request: &str) -> Result<()> {
        if request == self.request { Err(self.error.clone()) } else { Ok(()) }
    }
}

#[async_trait]
impl Source for Failing<'_> {
    fn location(&self) -> &Location {
        self.repository.location()
    }

    async fn manifest(&self, selector: &Selector) -> Result<Manifest> {
        self.repository.manifest(selector).await
    }

    async fn blob(&self, blob: &Descriptor, offset: u64) -> Result<ByteStream> {
        self.check("blob")?;
        self.repository.blob(blob, offset).await
    }

    async fn referrers(&self, subject: &Digest) -> Result<Vec<Descriptor>> {
        self.check("referrers")?;
        self.repository.referrers(subject).await
    }

    async fn config_referrers(&self, subject: &Digest) -> Result<Vec<Descriptor>> {
        self.repository.config_referrers(subject).await
    }

    async fn tags(&self) -> Result<Vec<String>> {
        self.check("tags")?;
        self.repository.tags().await
    }
}

#[tokio::test]
async fn a_failure_to_read_a_signature_is_not_a_bad_signature() {
    const EMFILE: i32 = 24;
    let fixture = Fixture::new();
    let parent = index(&fixture.repository, "multi", &fixture.image);
    fixture.sign_manifest(&parent, &fixture.key("a"), Signing::default()).await;
    let name = format!("r.example/app@{}", fixture.image.digest());

    let out_of_files = Error::io("open", Path::new("cache"), io::Error::from_raw_os_error(EMFILE));
    for error in [out_of_files, Error::network("the connection broke")] {
        for request in ["blob", "referrers", "tags"] {
            let source = Failing { repository: &fixture.repository, request, error: error.clone() };
            let refusal = fixture.admit_from(&source, &name, fixture.options(KEY_A)).await.unwrap_err();
            assert_eq!(refusal.kind(), error.kind(), "{request}: {refusal}");
            assert_eq!(refusal.is_local(), error.is_local(), "{request}: {refusal}");
            assert_eq!(refusal.errno(), error.errno(), "{request}: {refusal}");
        }
    }

    let refusal = fixture.admit_from(&fixture.repository, NAME, fixture.options(KEY_A)).await.unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::Verification);
    assert!(!refusal.is_local());
}
