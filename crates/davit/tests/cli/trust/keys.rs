//! Making keys, and signing with them, here or elsewhere.

use std::os::unix::fs::PermissionsExt;

use davit_testkit::Run;
use davit_testkit::pki::base64;

use super::rig::Rig;

fn utf16(text: &str) -> Vec<u8> {
    format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect()
}

#[test]
fn every_kind_of_key_signs_both_formats_and_keeps_the_other_signatures() {
    let rig = Rig::new();
    let kinds = ["ecdsa-p256", "ecdsa-p384", "ed25519", "rsa-2048"];
    for kind in kinds {
        rig.davit(&format!("keygen --algorithm {kind} --output-key-prefix keys/{kind}")).ok();
        rig.sign(&format!("--key keys/{kind}.key")).ok();
        rig.sign(&format!("--key keys/{kind}.key --format simple")).ok();
    }
    for kind in kinds {
        let result = rig.verify(&format!("--pub keys/{kind}.pub --json")).ok().json();
        let formats: Vec<_> = result["signers"].as_array().unwrap().iter().map(|signer| &signer["format"]).collect();
        assert_eq!(formats, ["bundle", "simple"], "{kind}");
        assert_eq!(result["rejected"].as_array().unwrap().len(), 6);
    }
}

#[test]
fn a_key_file_is_private_is_never_replaced_by_accident_and_needs_its_password() {
    let rig = Rig::new();
    assert_eq!(rig.davit("keygen").ok().stdout, "cosign.key\ncosign.pub\n");
    assert_eq!(rig.path("cosign.key").metadata().unwrap().permissions().mode() & 0o777, 0o600);
    let before = rig.read("cosign.key");
    rig.davit("keygen").exits(2).says("cosign.key exists");
    assert_eq!(rig.read("cosign.key"), before);

    let sign = || rig.command("sign --image oci:img:v1 --key cosign.key");
    Run::of(sign().env("COSIGN_PASSWORD", "wrong")).exits(2).says("cosign.key: the password is wrong");
    Run::of(sign().env_remove("COSIGN_PASSWORD")).exits(2).says("set COSIGN_PASSWORD");
    for saved in ["test\r\n".into(), "\u{feff}test".into(), utf16("test\r\nmore")] {
        let piped = std::fs::File::open(rig.write("password", saved)).unwrap();
        Run::of(sign().env_remove("COSIGN_PASSWORD").stdin(piped)).ok();
    }

    rig.sign("--key cosign.pub").exits(2).says("holds no private key");
    rig.verify("--key cosign.key").exits(2).says("holds a private key");
    rig.verify("--key absent.pub").exits(2).says("cannot read absent.pub");
}

#[test]
fn key_files_read_as_people_save_them() {
    let rig = Rig::new();
    let key = rig.key("k");
    rig.write("k.key", utf16(&key.private_pem().replace('\n', "\r\n")));
    rig.sign("--key k.key").ok();
    let public = key.public_pem();
    let spaced = format!("Release key\n\n  {}", public.replace('\n', " \n\n  "));
    for saved in [utf16(&public), spaced.into(), public.replace(['\n', ' '], "\u{a0}").into(), key.spki()] {
        rig.write("saved.pub", saved);
        rig.verify("--key saved.pub").ok();
    }
    rig.write("cut.pub", &public[..100]);
    rig.verify("--key cut.pub").exits(2).says("no END line");
}

#[test]
fn a_platform_is_covered_by_its_own_signature_or_by_an_index_that_lists_it() {
    let rig = Rig::new();
    rig.key("top");
    rig.key("all");
    let outer = rig.layout.tag("outer", rig.layout.index(std::slice::from_ref(&rig.index)));
    rig.davit("sign oci:img:outer --key top.key").ok();
    let digest = &rig.image.digest;
    for reference in [":outer --platform linux/amd64", &format!(":outer@{digest}"), &format!("@{digest}")] {
        let result = rig.davit(&format!("verify oci:img{reference} --key top.pub --json")).ok().json();
        assert_eq!(result["digest"], digest.as_str());
        assert_eq!(result["signers"][0]["subject"], outer.digest.as_str());
    }
    let unlisted = rig.layout.tag("unlisted", rig.layout.image_for("linux/s390x", &[])).digest;
    rig.davit(&format!("verify oci:img:outer@{unlisted} --key top.pub")).exits(1).says("no signature was found");

    assert_eq!(rig.davit("sign oci:img:outer --key all.key --recursive").ok().stdout.lines().count(), 4);
    for tag in ["outer", "multi", "v1", "other"] {
        rig.davit(&format!("verify oci:img:{tag} --key all.pub")).ok();
    }
}

#[test]
fn a_signed_platform_does_not_vouch_for_its_index_or_its_neighbour() {
    let rig = Rig::new();
    rig.key("k");
    rig.sign("--key k.key").ok();
    rig.davit("verify oci:img:multi --platform linux/amd64 --key k.pub").ok();
    rig.davit("verify oci:img:multi --platform linux/arm64 --key k.pub").exits(1);
    rig.davit("verify oci:img:multi --key k.pub").exits(1);
}

#[test]
fn a_payload_is_signed_elsewhere_and_only_a_right_signature_is_stored() {
    for format in ["bundle", "simple"] {
        let rig = Rig::new();
        let hsm = rig.key("hsm");
        let stranger = rig.key("stranger");
        let payload = rig.sign(&format!("--format {format} --print-payload -a team=a")).ok().stdout;
        rig.write("payload", &payload);
        let attach = format!("--format {format} --payload payload --signature sig --public-key hsm.pub");

        rig.write("sig", stranger.sign(&payload));
        rig.sign(&attach).exits(1).says("exact bytes with ECDSA and SHA-256");
        rig.write("sig", base64(hsm.sign(&payload)) + "\n");
        rig.davit(&format!("sign oci:img:other {attach}")).exits(1).says("it signs other content");
        rig.verify("--key hsm.pub").exits(1).says("no signature was found");

        rig.sign(&attach).ok();
        rig.write("sig", hsm.sign(&payload));
        rig.sign(&attach).ok();
        let result = rig.verify("--key hsm.pub -a team=a --json").ok().json();
        assert_eq!(result["signers"].as_array().unwrap().len(), 2);
    }
}

#[test]
fn age_and_annotations_come_only_from_under_the_signature() {
    for format in ["bundle", "simple"] {
        let rig = Rig::new();
        let sign = |name: &str, extra: &str| {
            rig.key(name);
            rig.command(&format!("sign oci:img:v1 --format {format} --key {name}.key {extra}"))
        };
        Run::of(&mut sign("fresh", "-a stage=prod")).ok();
        Run::of(&mut sign("old", "-a autonomy.signed-at=2020-01-01T00:00:00Z")).ok();
        Run::of(&mut sign("future", "-a autonomy.signed-at=2999-01-01T00:00:00Z")).ok();
        Run::of(sign("undated", "").env("AUTONOMY_TRUST_TIME", "false")).ok();

        rig.verify("--key fresh.pub --max-age 1d --annotation stage=prod").ok();
        rig.verify("--key fresh.pub -a stage=test").exits(1).says("lacks the signed annotation stage=test");
        rig.verify("--key old.pub").ok();
        rig.verify("--key old.pub --max-age 365d").exits(1).says("more than 365d ago");
        rig.verify("--key old.pub --key fresh.pub --max-age 365d").ok();
        rig.verify("--key future.pub --max-age 1d").exits(1).says("dated in the future");
        rig.verify("--key undated.pub --max-age 1d").exits(1).says("no signed time");
        let mut clockless = rig.command("verify oci:img:v1 --key undated.pub --max-age 1d");
        Run::of(clockless.env("AUTONOMY_TRUST_TIME", "false")).ok().says("--max-age is not checked");
    }
}
