//! Keys in SoftHSM, in moto's KMS and behind a KMS plugin. cosign verifies what each signs.

use davit_testkit::peers::{cosign_offline, cosign_sign_simple};
use davit_testkit::pki::Key;
use davit_testkit::{Run, Sandbox, Server, free_address, serve};

use super::push;
use crate::sandbox;

/// Signs an image and a file with `key`, and verifies both with the same reference and with `NAME.pub`.
fn sign_and_verify(
    sandbox: &Sandbox,
    registry: &Server,
    name: &str,
    key: &str,
    environment: &[(&str, &str)],
) -> String {
    let davit = |args: &str| Run::of(sandbox.command(args).envs(environment.iter().copied())).ok();
    let image = push(sandbox, registry, name);
    sandbox.write("file", "content");
    davit(&format!("public-key --key {key} --output {name}.pub"));
    davit(&format!("sign {image} --key {key} --format simple"));
    davit(&format!("sign-blob file --key {key} --bundle file.json"));
    davit(&format!("verify {image} --key {key}"));
    davit(&format!("verify-blob file --bundle file.json --key {name}.pub"));
    image
}

fn cosign_verify(sandbox: &Sandbox, name: &str, image: &str) {
    sandbox
        .run(&format!("cosign verify --key {name}.pub --new-bundle-format=false --insecure-ignore-tlog {image}"))
        .ok();
}

#[test]
fn softhsm_signs_with_each_kind_of_key() {
    let sandbox = sandbox();
    let registry = serve(&sandbox, "storage", "");
    std::fs::create_dir(sandbox.path("tokens")).unwrap();
    sandbox.write(
        ".config/softhsm2/softhsm2.conf",
        format!("directories.tokendir = {}", sandbox.path("tokens").display()),
    );
    sandbox.run("softhsm2-util --init-token --free --label release --pin 1234 --so-pin 5678").ok();
    let uri = |name: &str| format!("pkcs11:token=release;object={name}?module-path=/usr/lib/softhsm/libsofthsm2.so");

    let kinds = [("p256", "ec -pkeyopt ec_paramgen_curve:P-256"), ("rsa", "rsa"), ("ed25519", "ed25519")];
    for (id, (name, algorithm)) in kinds.into_iter().enumerate() {
        sandbox.run(&format!("openssl genpkey -algorithm {algorithm} -out {name}.pem")).ok();
        sandbox
            .run(&format!("softhsm2-util --import {name}.pem --token release --label {name} --id 0{id} --pin 1234"))
            .ok();
        let image = sign_and_verify(&sandbox, &registry, name, &uri(name), &[("COSIGN_PKCS11_PIN", "1234")]);
        assert_eq!(
            sandbox.read(format!("{name}.pub")),
            sandbox.run(&format!("openssl pkey -in {name}.pem -pubout")).stdout
        );
        cosign_verify(&sandbox, name, &image);
    }

    // notation's format takes RSA-PSS.
    let profile = "-addext basicConstraints=CA:false -addext keyUsage=critical,digitalSignature";
    sandbox
        .run(&format!("openssl req -x509 -config /dev/null -key rsa.pem -subj /CN=Release {profile} -out rsa.crt"))
        .ok();
    sandbox.davit(&format!("sign oci:img:v1 --key {}&pin-value=1234 --certificate rsa.crt", uri("rsa"))).ok();
    sandbox.davit("verify oci:img:v1 --ca rsa.crt").ok();

    sandbox.davit(&format!("sign-blob file --key {}", uri("rsa"))).exits(2).says("needs a PIN");
    let wrong =
        sandbox.davit(&format!("sign-blob file --key {}&pin-value=0000", uri("rsa"))).exits(3).says("PIN is wrong");
    assert!(!wrong.stderr.contains("0000"));
    sandbox.davit(&format!("public-key --key {}", uri("absent"))).exits(3);
    // Reading a public key spends none of the tries that a token allows.
    sandbox.davit(&format!("public-key --key {}&pin-value=0000", uri("rsa"))).ok();
    let misspelled = sandbox.davit("public-key --key pkcs11:token=release;object=rsa;pin=0000").exits(2);
    assert!(!misspelled.stderr.contains("0000"));
}

#[test]
fn aws_kms_signs_with_ecdsa_and_rsa() {
    let sandbox = sandbox();
    let registry = serve(&sandbox, "storage", "");
    let address = free_address();
    let (host, port) = address.split_once(':').unwrap();
    let _moto = Server::listening(sandbox.program("moto_server").args(["--host", host, "--port", port]), &address);
    let endpoint = format!("http://{address}");
    let environment = [
        ("AWS_ACCESS_KEY_ID", "test"),
        ("AWS_SECRET_ACCESS_KEY", "test"),
        ("AWS_REGION", "eu-west-1"),
        ("AWS_ENDPOINT_URL", &endpoint),
    ];

    for (name, spec) in [("p256", "ECC_NIST_P256"), ("p384", "ECC_NIST_P384"), ("rsa", "RSA_2048")] {
        let request = format!(r#"{{"KeySpec":"{spec}","KeyUsage":"SIGN_VERIFY"}}"#);
        let headers = "-H X-Amz-Target:TrentService.CreateKey -H Content-Type:application/x-amz-json-1.1";
        let create =
            format!("curl -fsS --aws-sigv4 aws:amz:eu-west-1:kms -u test:test {headers} -d {request} {endpoint}");
        let created = sandbox.run(&create).ok().json();
        let key = format!("awskms:///{}", created["KeyMetadata"]["Arn"].as_str().unwrap());
        let image = sign_and_verify(&sandbox, &registry, name, &key, &environment);
        // KMS signs with SHA-384 on that curve, and cosign takes SHA-256 for a key in a file.
        if name != "p384" {
            cosign_verify(&sandbox, name, &image);
        }
    }
    Run::of(sandbox.command("public-key --key awskms:///alias/absent").envs(environment)).exits(3);
}

#[test]
fn one_plugin_serves_cosign_and_davit() {
    let sandbox = sandbox();
    let registry = serve(&sandbox, "storage", "");
    cosign_offline(&sandbox);
    sandbox.write("held.pem", Key::generate().private_pem());
    let ours = sign_and_verify(&sandbox, &registry, "ours", "openssl://held.pem", &[]);
    cosign_verify(&sandbox, "ours", &ours);

    let theirs = push(&sandbox, &registry, "theirs");
    cosign_sign_simple(&sandbox, "openssl://held.pem", &theirs);
    sandbox.davit(&format!("verify {theirs} --key openssl://held.pem")).ok();
    sandbox.davit(&format!("verify {theirs} --key openssl://absent.pem")).exits(4).says("cannot use the key");
}
