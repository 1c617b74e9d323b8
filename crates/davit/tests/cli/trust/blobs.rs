//! Signatures of plain files.

use davit_oci::Digest;
use davit_testkit::mock::{Mock, reply};
use davit_testkit::pki::base64;
use davit_testkit::sigstore::{Rekor, Sigstore};
use serde_json::{Value, json};

use super::rig::{IDENTITY, Rig, developer};

#[test]
fn a_file_signed_with_a_key_verifies_by_path_and_by_digest() {
    let rig = Rig::new();
    rig.key("k");
    rig.key("other");
    rig.write("file", "content");
    rig.write("altered", "content.");
    rig.write("sig", rig.davit("sign-blob file --key k.key --bundle bundle.json").ok().stdout);
    for form in ["--bundle bundle.json", "--signature sig"] {
        let verify = |what: &str, key: &str| rig.davit(&format!("verify-blob {what} {form} --key {key}.pub --offline"));
        assert!(verify("file", "k").ok().stdout.starts_with("verified file\nsigned by k.pub"));
        verify(Digest::of(b"content").as_str(), "k").ok();
        verify("altered", "k").exits(1);
        verify("file", "other").exits(1).says("does not verify with the key in other.pub");
        verify("absent", "k").exits(2);
        verify("sha256:12", "k").exits(2);
        rig.davit(&format!("verify-blob file {form}")).exits(1).says("no trust rule covers file");
    }
    for junk in ["", "{", "{}", "a b c", "\u{1}\u{2}"] {
        rig.write("junk", junk);
        rig.davit("verify-blob file --bundle junk --key k.pub").exits(1).says("the bundle is malformed");
        rig.davit("verify-blob file --signature junk --key k.pub").exits(1);
    }
}

#[test]
fn ed25519_needs_the_file_itself() {
    let rig = Rig::new();
    rig.write("file", "content");
    rig.davit("keygen --algorithm ed25519").ok();
    rig.davit("sign-blob file --key cosign.key --bundle bundle.json").ok();
    rig.davit("verify-blob file --bundle bundle.json --key cosign.pub").ok();
    let by_digest = format!("verify-blob {} --bundle bundle.json --key cosign.pub", Digest::of(b"content"));
    rig.davit(&by_digest).exits(1).says("name the file itself");
}

#[test]
fn with_a_trusted_root_a_keys_signature_must_be_in_the_log() {
    let rig = Rig::new();
    let sigstore = Sigstore::start();
    rig.key("k");
    rig.write("file", "content");
    rig.write("root.json", sigstore.trusted_root());
    rig.write("sig", rig.davit("sign-blob file --key k.key --bundle bundle.json").ok().stdout);
    let verify = |form: &str| rig.davit(&format!("verify-blob file {form} --key k.pub --trusted-root root.json"));
    verify("--bundle bundle.json").exits(1).says("no transparency log entry");
    verify("--signature sig").exits(1).says("the log has no entry for it");
}

#[test]
fn a_keyless_signature_verifies_in_every_form_and_a_pair_is_looked_up() {
    let rig = Rig::new();
    let sigstore = Sigstore::start();
    let signed = sigstore.sign_blob(b"content", &developer());
    let promise: Value = serde_json::from_str(&signed.promise).unwrap();
    let old = json!({"base64Signature": signed.signature, "cert": base64(&signed.certificate), "rekorBundle": promise});
    rig.write("root.json", sigstore.trusted_root());
    rig.write("file", "content");
    rig.write("altered", "content.");
    rig.write("bundle.json", &signed.bundle);
    rig.write("old.json", old.to_string());
    rig.write("pair", signed.pair());
    rig.write("sig", &signed.signature);
    rig.write("cert.pem", &signed.certificate);
    rig.write("cert.b64", base64(&signed.certificate));
    let verify = |args: &str| rig.davit(&format!("verify-blob {args} --trusted-root root.json {IDENTITY}"));
    let forms = [
        "--bundle bundle.json --offline",
        "--bundle old.json --offline",
        "--signature pair",
        "--signature sig --certificate cert.pem",
        "--signature sig --certificate cert.b64",
    ];
    for form in forms {
        assert_eq!(verify(&format!("file {form} --json")).ok().json()["signers"][0]["identity"], "dev@example.com");
        verify(&format!("altered {form}")).exits(1);
    }
    // An altered file is refused before the log is searched.
    assert_eq!(sigstore.rekor.server.requests().len(), 3);

    let with_log = |url: String| verify(&format!("file --signature pair --rekor-url {url}"));
    let forging = Rekor::start();
    with_log(forging.url()).exits(1).says("the log has no entry for it");
    let mut entry =
        serde_json::from_str::<Value>(&signed.bundle).unwrap()["verificationMaterial"]["tlogEntries"][0].take();
    entry["inclusionProof"]["hashes"][0] = base64([0; 32]).into();
    forging.add(&entry);
    with_log(forging.url()).exits(1).says("inclusion proof");
    let mislabelled = json!([{"0".repeat(80): promise["Payload"]}]).to_string();
    let mislabelling = Mock::new(move |_| reply(200, &mislabelled));
    with_log(format!("http://{}", mislabelling.address)).exits(1).says("does not match its UUID");
}

#[test]
fn a_bundle_is_written_through_a_link_or_to_stdout_and_a_wrapped_signature_reads() {
    let rig = Rig::new();
    rig.key("k");
    rig.write("file", "content");
    std::os::unix::fs::symlink(rig.write("target.json", ""), rig.path("link.json")).unwrap();
    let bare = rig.davit("sign-blob file --key k.key --bundle link.json").ok().stdout;
    assert!(rig.path("link.json").is_symlink());
    rig.write("printed.json", rig.davit("sign-blob file --key k.key --bundle -").ok().stdout);
    rig.write("wrapped", format!("{} \r\n{}", &bare[..76], &bare[76..]));
    for form in ["--bundle target.json", "--bundle printed.json", "--signature wrapped"] {
        rig.davit(&format!("verify-blob file {form} --key k.pub")).ok();
    }
}

#[test]
fn a_result_never_replaces_the_key_or_the_signed_file() {
    let sandbox = crate::sandbox();
    let key = davit_testkit::pki::Key::generate().private_pem();
    sandbox.write("k.key", &key);
    sandbox.write("file", "content");
    for args in ["public-key --output ./k.key", "sign-blob file --bundle file", "sign-blob file --bundle k.key"] {
        sandbox.davit(&format!("{args} --key k.key")).exits(2).says("is also an input");
    }
    assert_eq!([sandbox.read("k.key"), sandbox.read("file")], [key, "content".to_owned()]);
}
