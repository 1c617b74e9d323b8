//! notation, with OpenSSL as the timestamp authority and the OCSP responder.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Arc, Mutex};

use davit_oci::media;
use davit_testkit::mock::{Mock, Reply, reply};
use davit_testkit::peers::registry2;
use davit_testkit::pki::{self, CODE_SIGNING, Cert, HOUR, OCSP_SIGNING, TIME_STAMPING};
use davit_testkit::serve;
use davit_testkit::{Run, Sandbox, eventually};
use serde_json::{Value, json};

use super::push;
use crate::sandbox;

const CONFIG: &str = ".config/notation";

fn save(sandbox: &Sandbox, name: &str, chain: &[&Cert]) {
    sandbox.write(format!("{name}.key"), chain[0].key.private_pem());
    sandbox.write(format!("{name}.crt"), chain.iter().map(|certificate| certificate.pem()).collect::<String>());
}

/// Makes `NAME.key` and `NAME.crt` the key that notation signs with.
fn choose_key(sandbox: &Sandbox, name: &str) {
    let [key, chain] = ["key", "crt"].map(|ending| sandbox.path(format!("{name}.{ending}")));
    let keys = json!({"default": name, "keys": [{"name": name, "keyPath": key, "certPath": chain}]});
    sandbox.write(format!("{CONFIG}/signingkeys.json"), keys.to_string());
}

fn trust(sandbox: &Sandbox, store: &str, pem: &str) {
    sandbox.write(format!("{CONFIG}/truststore/x509/{store}/root.crt"), pem);
}

fn policy(sandbox: &Sandbox, stores: &[&str], verification: &Value) {
    let statement = json!({
        "name": "all", "registryScopes": ["*"], "signatureVerification": verification, "trustStores": stores,
        "trustedIdentities": ["x509.subject: C=US, ST=WA, O=Release"],
    });
    sandbox.write(
        format!("{CONFIG}/trustpolicy.json"),
        json!({"version": "1.0", "trustPolicies": [statement]}).to_string(),
    );
}

fn notation(sandbox: &Sandbox, args: &str) -> Run {
    sandbox.run(&format!("notation {args} --insecure-registry"))
}

fn davit_verify(sandbox: &Sandbox, image: &str) -> Run {
    sandbox.davit(&format!("verify {image} --trust-policy {CONFIG}/trustpolicy.json"))
}

/// Both verify with the same policy file, and must agree.
#[track_caller]
fn both(sandbox: &Sandbox, image: &str, status: i32) -> Run {
    notation(sandbox, &format!("verify {image}")).exits(status);
    davit_verify(sandbox, image).exits(status)
}

/// Answers with what OpenSSL makes of the request, which it finds in the file `request`.
fn openssl(dir: &Path, args: &str, request: &[u8], content_type: &str) -> Reply {
    static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());
    let _turn = ONE_AT_A_TIME.lock();
    std::fs::write(dir.join("request"), request).unwrap();
    Run::of(Command::new("openssl").args(args.split_whitespace()).current_dir(dir)).ok();
    reply(200, std::fs::read(dir.join("answer")).unwrap()).header("Content-Type", content_type)
}

#[test]
fn signatures_pass_both_ways_with_each_kind_of_key() {
    let sandbox = sandbox();
    let registries = [registry2(&sandbox, "plain"), serve(&sandbox, "served", "")];
    let kinds = ["ec -pkeyopt ec_paramgen_curve:P-256", "ec -pkeyopt ec_paramgen_curve:P-521", "rsa:2048", "rsa:3072"];
    for (number, kind) in kinds.into_iter().enumerate() {
        let profile = "-addext basicConstraints=CA:false -addext keyUsage=critical,digitalSignature";
        let names = "-subj /C=US/ST=WA/O=Release/CN=Release -keyout k.key -out k.crt";
        sandbox.run(&format!("openssl req -x509 -noenc -newkey {kind} {profile} {names}")).ok();
        choose_key(&sandbox, "k");
        trust(&sandbox, "ca/acme", &sandbox.read("k.crt"));
        policy(&sandbox, &["ca:acme"], &json!({"level": "strict"}));
        let registry = &registries[number % 2];
        for envelope in ["jws", "cose"] {
            let image = push(&sandbox, registry, &format!("{envelope}{number}"));
            notation(&sandbox, &format!("sign {image} --signature-format {envelope} -m by=notation --expiry 1h")).ok();
            assert!(davit_verify(&sandbox, &format!("{image} -a by=notation")).ok().stdout.contains("expiry"));
        }
        let image = push(&sandbox, registry, &format!("ours{number}"));
        both(&sandbox, &image, 1);
        sandbox.davit(&format!("sign {image} --key k.key --certificate k.crt -a by=davit --expiry 1h")).ok();
        notation(&sandbox, &format!("verify {image} -m by=davit")).ok();
    }
}

#[test]
fn a_cose_envelope_that_was_altered_is_refused() {
    let sandbox = sandbox();
    let registry = serve(&sandbox, "storage", "");
    let image = push(&sandbox, &registry, "app");
    let root = Cert::root("Acme");
    save(&sandbox, "k", &[&root.issue("Release", pki::signer(CODE_SIGNING)), &root]);
    sandbox.write("root.crt", root.pem());
    choose_key(&sandbox, "k");
    notation(&sandbox, &format!("sign {image} --signature-format cose -m stage=test")).ok();
    sandbox.davit(&format!("copy {image} oci:signed:v1")).ok();
    let result = sandbox.davit("verify oci:signed:v1 --ca root.crt --json").ok().json();
    let path = format!("signed/blobs/{}", result["signers"][0]["signature"].as_str().unwrap().replace(':', "/"));
    let mut envelope = std::fs::read(sandbox.path(path)).unwrap();
    let at = envelope.windows(6).position(|part| part == b"\"test\"").unwrap();
    envelope[at + 1..at + 5].copy_from_slice(b"prod");
    sandbox.write("altered", envelope);
    let kind = media::NOTATION_SIGNATURE;
    sandbox.run(&format!("oras attach --plain-http --artifact-type {kind} {image} altered:application/cose")).ok();
    sandbox.davit(&format!("verify {image} --ca root.crt -a stage=prod")).exits(1).says("with its own certificate");
}

#[test]
fn a_timestamp_keeps_a_signature_good_after_its_certificate_has_expired() {
    let sandbox = sandbox();
    let registry = serve(&sandbox, "storage", "");
    let root = Cert::root("Acme");
    let clock_root = Cert::root("Clock");
    save(&sandbox, "clock", &[&clock_root]);
    // An RSA authority with fractions of a second, as the public ones are.
    let request = "req -config /dev/null -noenc -newkey rsa:2048 -subj /CN=Stamps -keyout tsa.key -out tsa.crt -CA clock.crt -CAkey clock.key";
    let profile = "-addext basicConstraints=CA:false -addext keyUsage=critical,digitalSignature";
    sandbox.run(&format!("openssl {request} {profile} -addext extendedKeyUsage=critical,{TIME_STAMPING}")).ok();
    let settings = "serial = serial\nsigner_cert = tsa.crt\nsigner_key = tsa.key\nsigner_digest = sha256\ncerts = clock.crt\n\
                    default_policy = 1.2.3\ndigests = sha256\ness_cert_id_alg = sha256\naccuracy = secs:1\n\
                    clock_precision_digits = 3\n";
    sandbox.write("tsa.cnf", format!("[tsa]\ndefault_tsa = ours\n[ours]\n{settings}"));
    let dir = sandbox.dir().to_owned();
    let authority = Mock::new(move |request| {
        let args = "ts -reply -config tsa.cnf -queryfile request -out answer";
        openssl(&dir, args, &request.body, "application/timestamp-reply")
    });
    let stamp = format!("--timestamp-url http://{} --timestamp-root-cert clock.crt", authority.address);
    choose_key(&sandbox, "k");
    trust(&sandbox, "ca/acme", &root.pem());
    trust(&sandbox, "tsa/clock", &clock_root.pem());
    trust(&sandbox, "tsa/foreign", &Cert::root("Clock").pem());

    // With no `verifyTimestamp`, both insist on a timestamp.
    let ours = push(&sandbox, &registry, "ours");
    save(&sandbox, "k", &[&root.issue("Release", pki::signer(CODE_SIGNING)), &root]);
    policy(&sandbox, &["ca:acme", "tsa:clock"], &json!({"level": "strict"}));
    sandbox.davit(&format!("sign {ours} --key k.key --certificate k.crt")).ok();
    both(&sandbox, &ours, 1);
    sandbox
        .davit(&format!("sign {ours} --key k.key --certificate k.crt --timestamp-url http://{}", authority.address))
        .ok();
    both(&sandbox, &ours, 0);

    // A busy machine may not finish signing within the certificate's life. It then gets one that lives longer.
    let (leaf, images) = (2..7)
        .find_map(|doubling| {
            let images =
                ["jws", "cose", "unstamped"].map(|name| push(&sandbox, &registry, &format!("{name}{doubling}")));
            let leaf = Cert::new("Release", Some(&root), -HOUR..1 << doubling, pki::signer(CODE_SIGNING));
            save(&sandbox, "k", &[&leaf, &root]);
            let flags = [stamp.clone(), format!("{stamp} --signature-format cose"), String::new()];
            let mut runs =
                images.iter().zip(flags).map(|(image, flags)| notation(&sandbox, &format!("sign {image} {flags}")));
            (runs.all(|run| run.status == Some(0)) && leaf.seconds_left() >= 2).then_some((leaf, images))
        })
        .unwrap();
    eventually("the certificate's expiry", || (leaf.seconds_left() < 0).then_some(()));

    let strict = json!({"level": "strict", "verifyTimestamp": "afterCertExpiry"});
    for image in &images[..2] {
        policy(&sandbox, &["ca:acme", "tsa:clock"], &strict);
        assert!(both(&sandbox, image, 0).stdout.contains("timestamp"));
        policy(&sandbox, &["ca:acme", "tsa:foreign"], &strict);
        both(&sandbox, image, 1).says("its timestamp");
        policy(&sandbox, &["ca:acme"], &strict);
        both(&sandbox, image, 1).says("expired at");
    }
    policy(&sandbox, &["ca:acme", "tsa:clock"], &strict);
    both(&sandbox, &images[2], 1).says("expired at");

    // The timestamp is outside the signature, so anyone can move it to another.
    let envelope = |image: &str| -> Value {
        let found = sandbox.davit(&format!("verify {image} --json --ca clock.crt")).exits(1).json();
        let digest = found["rejected"][0]["signature"].as_str().unwrap();
        sandbox.run(&format!("crane blob {}@{digest}", image.trim_end_matches(":v1"))).ok().json()
    };
    let mut unstamped = envelope(&images[2]);
    unstamped["header"] = envelope(&images[0])["header"].take();
    sandbox.write("moved", unstamped.to_string());
    let attach = format!("oras attach --plain-http --artifact-type {}", media::NOTATION_SIGNATURE);
    sandbox.run(&format!("{attach} {} moved:application/jose+json", images[2])).ok();
    both(&sandbox, &images[2], 1).says("its timestamp is about another signature");
}

#[test]
fn revocation_goes_by_ocsp_and_then_by_the_list() {
    let sandbox = sandbox();
    let registry = serve(&sandbox, "storage", "");
    let root = Cert::root("Acme");
    save(&sandbox, "root", &[&root]);
    save(&sandbox, "responder", &[&root.issue("Responder", pki::signer(OCSP_SIGNING))]);
    save(&sandbox, "unappointed", &[&root.issue("Other", pki::signer(CODE_SIGNING))]);
    save(&sandbox, "foreign", &[&Cert::root("Acme").issue("Responder", pki::signer(OCSP_SIGNING))]);
    let (dir, signer): (PathBuf, _) = (sandbox.dir().to_owned(), Arc::new(Mutex::new("root")));
    let current = Arc::clone(&signer);
    let server = Mock::new(move |request| match (request.target.strip_prefix("/ocsp"), *current.lock().unwrap()) {
        (None, _) => std::fs::read(dir.join("list")).map_or_else(|_| reply(404, ""), |list| reply(200, list)),
        (Some(_), "nobody") => reply(404, ""),
        (Some(path), name) => {
            let in_path = path.replace("%2F", "/").replace("%2B", "+").replace("%3D", "=");
            let body = in_path.strip_prefix('/').map_or_else(|| request.body.clone(), pki::unbase64);
            let args = format!("ocsp -index index -CA root.crt -rsigner {name}.crt -rkey {name}.key -ndays 1");
            openssl(&dir, &format!("{args} -reqin request -respout answer"), &body, "application/ocsp-response")
        }
    });
    let leaf = root.issue("Release", pki::signer(CODE_SIGNING));
    let leaf = leaf.with(pki::ocsp_at(&format!("http://{}/ocsp", server.address)));
    let leaf = leaf.with(pki::list_at("2.5.29.31", &format!("http://{}/list", server.address)));
    let answers = |name: &'static str, state: &str| {
        *signer.lock().unwrap() = name;
        let (flag, since) = if state == "revoked" { ("R", "240101000000Z") } else { ("V", "") };
        let serial = if state == "unknown" { 1 } else { leaf.serial };
        sandbox.write("index", format!("{flag}\t491231000000Z\t{since}\t{serial:04X}\tunknown\t/CN=Release\n"));
    };
    save(&sandbox, "k", &[&leaf, &root]);
    trust(&sandbox, "ca/acme", &root.pem());
    policy(&sandbox, &["ca:acme"], &json!({"level": "strict"}));
    let image = push(&sandbox, &registry, "app");
    sandbox.davit(&format!("sign {image} --key k.key --certificate k.crt")).ok();

    // notation gives a responder two seconds, which a busy machine can miss, so it is asked only where that cannot
    // change the verdict.
    for name in ["root", "responder"] {
        answers(name, "good");
        davit_verify(&sandbox, &image).ok();
        answers(name, "revoked");
        both(&sandbox, &image, 1).says("is revoked");
    }
    answers("root", "unknown");
    // The list is not served yet, and might tell. So davit's refusal is one to try again.
    notation(&sandbox, &format!("verify {image}")).exits(1);
    davit_verify(&sandbox, &image).exits(4).says("does not know the certificate");
    for name in ["unappointed", "foreign"] {
        answers(name, "good");
        davit_verify(&sandbox, &image).exits(4).says("not signed for the issuer");
    }
    answers("nobody", "good");
    notation(&sandbox, &format!("verify {image}")).exits(1);
    davit_verify(&sandbox, &image).exits(4).says("revocation status");
    sandbox.write("list", root.crl(1, -HOUR..HOUR, &[(&leaf, 1)], &[]));
    both(&sandbox, &image, 1).says("is revoked");
    policy(&sandbox, &["ca:acme"], &json!({"level": "permissive"}));
    both(&sandbox, &image, 0).says("is revoked");
    policy(&sandbox, &["ca:acme"], &json!({"level": "strict"}));
    sandbox.write("list", root.crl(2, -HOUR..HOUR, &[], &[]));
    davit_verify(&sandbox, &image).ok();
}
