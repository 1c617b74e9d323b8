//! nv2 and notation signatures, and notation's policy. Timestamps, OCSP and COSE are tested against real peers.

use std::sync::{Arc, Mutex};

use davit_oci::media;
use davit_testkit::Run;
use davit_testkit::mock::{Mock, reply};
use davit_testkit::pki::{self, CODE_SIGNING, Cert, HOUR, SERVER_AUTH, base64, der, extension, now};
use davit_testkit::serve;
use serde_json::{Value, json};

use super::rig::Rig;

/// Writes `NAME.key` and `NAME.crt`, and gives the flags that sign with them.
fn signing(rig: &Rig, name: &str, chain: &[&Cert]) -> String {
    rig.write(format!("{name}.key"), chain[0].key.private_pem());
    rig.write(format!("{name}.crt"), chain.iter().map(|certificate| certificate.pem()).collect::<String>());
    format!("--key {name}.key --certificate {name}.crt")
}

fn url_safe(bytes: impl AsRef<[u8]>) -> String {
    base64(bytes).replace('+', "-").replace('/', "_").replace('=', "")
}

fn x5c(chain: &[&Cert]) -> Vec<String> {
    chain.iter().map(|certificate| base64(&certificate.der)).collect()
}

fn merged(mut base: Value, changes: &Value) -> Value {
    changes.as_object().unwrap().iter().for_each(|(key, value)| base[key] = value.clone());
    base
}

fn attach_nv2(rig: &Rig, document: &str) {
    let config = rig.layout.blob(media::NV2_SIGNATURE, document);
    let index = json!({"schemaVersion": 2, "mediaType": media::NV2_INDEX, "config": config, "manifests": [rig.image]});
    rig.layout.tag("nv2", rig.layout.blob(media::NV2_INDEX, index.to_string()));
}

/// Signs by hand, with white space inside the signed value, and replaces the last such signature.
fn forge_nv2(rig: &Rig, chain: &[&Cert], changes: &Value) {
    let signed = format!("{:#}", merged(json!(rig.image), changes));
    let header = json!({"typ": "x509", "alg": "ES256", "x5c": x5c(chain), "sig": base64(chain[0].key.sign(&signed))});
    attach_nv2(rig, &format!("{{\"signed\": {signed}, \"signature\": {header}}}"));
}

fn forge_jws(rig: &Rig, chain: &[&Cert], changes: &Value) {
    let header = json!({
        "alg": "ES256", "cty": "application/vnd.cncf.notary.payload.v1+json", "crit": ["io.cncf.notary.signingScheme"],
        "io.cncf.notary.signingScheme": "notary.x509", "io.cncf.notary.signingTime": "2024-01-01T01:00:00+01:00",
    });
    let protected = url_safe(merged(header, changes).to_string());
    let payload = url_safe(json!({"targetArtifact": rig.image}).to_string());
    let signature = url_safe(chain[0].key.sign(format!("{protected}.{payload}")));
    let jws =
        json!({"payload": payload, "protected": protected, "header": {"x5c": x5c(chain)}, "signature": signature});
    rig.attach(&rig.image, media::NOTATION_SIGNATURE, rig.layout.blob("application/jose+json", jws.to_string()));
}

fn trusting(root: &Cert) -> Rig {
    let rig = Rig::new();
    rig.write("root.crt", root.pem());
    rig.write("notation/truststore/x509/ca/acme/root.cer", &root.der);
    rig
}

fn under_notation(rig: &Rig, changes: &Value) -> Run {
    let statement = json!({
        "name": "all", "registryScopes": ["*"], "signatureVerification": {"level": "strict"},
        "trustStores": ["ca:acme"], "trustedIdentities": ["*"],
    });
    let policy = json!({"version": "1.0", "trustPolicies": [merged(statement, changes)]});
    rig.write("notation/trustpolicy.json", policy.to_string());
    rig.verify("--trust-policy notation/trustpolicy.json")
}

/// The headers of a signing service that says it signed so many seconds ago.
fn by_a_service(age: i64) -> Value {
    json!({
        "crit": ["io.cncf.notary.signingScheme", "io.cncf.notary.authenticSigningTime"],
        "io.cncf.notary.signingScheme": "notary.x509.signingAuthority", "io.cncf.notary.signingTime": null,
        "io.cncf.notary.authenticSigningTime": jiff::Timestamp::from_second(now() - age).unwrap(),
    })
}

fn at_level(level: &str) -> Value {
    json!({"signatureVerification": {"level": level}})
}

#[test]
fn the_vendor_and_then_the_importer_sign_nv2_in_a_registry() {
    let rig = Rig::new();
    let registry = serve(&rig, "storage", "");
    let image = format!("{}/net-monitor:v1", registry.address);
    rig.davit(&format!("copy oci:img:v1 {image}")).ok();
    let sign = |name: &str| {
        let host = format!("registry.{name}.example");
        let root = Cert::root(name);
        let leaf = root.issue(&host, pki::signer(CODE_SIGNING)).with(pki::named(&host));
        rig.write(format!("{name}-root.crt"), root.pem());
        let sign = format!("sign {image} --format nv2 --expiry 365d {}", signing(&rig, name, &[&leaf]));
        rig.davit(&format!("{sign} --signed-name elsewhere.example/app")).exits(2).says("does not name the host");
        rig.davit(&format!("{sign} --signed-name {host}/net-monitor:v1")).ok();
    };
    sign("wabbit");
    rig.write("acme-root.crt", Cert::root("acme").pem());
    let signers = "{ ca = 'wabbit-root.crt', signed_name = 'registry.wabbit.example/*' }, { ca = 'acme-root.crt' }";
    rig.write("policy.toml", format!("[[rule]]\nrepositories = ['*']\nrequire = 'all'\nsigners = [{signers}]\n"));
    let verify = || rig.davit(&format!("verify {image} --trust-policy policy.toml"));
    verify().exits(1).says("it has 1 of the 2 distinct signers").says("missing: ./acme-root.crt");
    sign("acme");
    assert!(verify().ok().stdout.contains("name: registry.acme.example/net-monitor:v1"));
}

#[test]
fn every_claim_of_nv2_is_checked_in_both_of_its_forms() {
    let root = Cert::root("Acme");
    let leaf = root.issue("Release", pki::signer(CODE_SIGNING)).with(pki::named("registry.acme.example"));
    let rig = trusting(&root);
    let faults = [
        (json!({"exp": now() - 60}), "it expired at"),
        (json!({"nbf": now() + HOUR}), "it is not valid before"),
        (json!({"digest": rig.other.digest}), "it signs other content"),
        (json!({"size": 1}), "another size or media type"),
        (json!({"mediaType": media::INDEX}), "another size or media type"),
        (json!({"references": ["registry.acme.example/a:v1", "evil.example/a:v1"]}), "does not cover the host of evil"),
    ];
    for (changes, why) in faults {
        forge_nv2(&rig, &[&leaf], &changes);
        rig.verify("--ca root.crt").exits(1).says(why);
    }
    let sound = json!({"exp": now() + HOUR, "nbf": now(), "references": ["registry.acme.example:5000/a:v1"]});
    forge_nv2(&rig, &[&leaf], &sound);
    rig.verify("--ca root.crt").ok();

    for (alg, key, status) in [("ES256", &leaf.key, 0), ("none", &leaf.key, 1), ("ES256", &root.key, 1)] {
        let header = json!({"typ": "x509", "alg": alg, "x5c": x5c(&[&leaf])});
        let signed = [header, merged(json!(rig.image), &sound)].map(|part| url_safe(part.to_string())).join(".");
        attach_nv2(&rig, &format!("{signed}.{}", url_safe(key.sign(&signed))));
        rig.verify("--ca root.crt").exits(status);
    }
}

#[test]
fn a_certificate_that_is_expired_or_wrongly_chained_is_refused_in_both_formats() {
    let code = || pki::signer(CODE_SIGNING);
    let root = Cert::root("Acme");
    let namesake = Cert::root("Acme");
    let middle = root.issue("Middle", pki::authority());
    let plain = root.issue("Plain", code());
    let lapsed = Cert::new("Lapsed", Some(&root), -2 * HOUR..-HOUR / 2, pki::authority());
    let expired = Cert::new("Release", Some(&root), -2 * HOUR..-HOUR, code());
    let cases: [(&[&Cert], Option<&str>); 8] = [
        (&[&middle.issue("Release", code()), &middle, &root], None),
        (&[&expired, &root], Some("expired at")),
        (&[&Cert::new("Release", Some(&root), HOUR..2 * HOUR, code()), &root], Some("is not valid before")),
        (&[&lapsed.issue("Release", code()), &lapsed, &root], Some("expired")),
        (&[&namesake.issue("Release", code()), &namesake], Some("CN=Release")),
        (&[&namesake.issue("Release", code()), &root], Some("CN=Release")),
        (&[&plain.issue("Release", code()), &plain, &root], Some("CN=")),
        (&[&root.issue("Release", pki::signer(SERVER_AUTH)), &root], Some("CN=Release")),
    ];
    for (chain, why) in cases {
        let rig = trusting(&root);
        forge_nv2(&rig, chain, &json!({}));
        forge_jws(&rig, chain, &json!({}));
        let result = rig.verify("--ca root.crt --json").exits(why.is_some().into()).json();
        let both = result[if why.is_some() { "rejected" } else { "signers" }].as_array().unwrap();
        assert_eq!(both.len(), 2, "{result}");
        assert!(why.is_none_or(|why| both.iter().all(|one| one["why"].as_str().unwrap().contains(why))), "{result}");
    }

    // A trusted certificate that is no CA vouches for its own signatures, and for no one else's.
    let rig = trusting(&plain);
    forge_nv2(&rig, &[&plain.issue("Release", code())], &json!({}));
    rig.verify("--ca root.crt").exits(1).says("may not issue");
    forge_nv2(&rig, &[&plain], &json!({}));
    rig.verify("--ca root.crt").ok();

    rig.sign(&signing(&rig, "expired", &[&expired, &root])).exits(2).says("expired at");
    rig.sign(&signing(&rig, "short", &[&plain])).exits(2).says("the chain breaks after");
    rig.key("stranger");
    signing(&rig, "good", &[&plain, &root]);
    rig.sign("--key stranger.key --certificate good.crt").exits(2).says("not the one in the first certificate");
    rig.sign("--key good.key --format notation").exits(2).says("needs --certificate");
}

#[test]
fn each_level_enforces_what_it_should() {
    let root = Cert::root("Acme");
    let foreign = Cert::root("Foreign");
    let leaf = root.issue("Acme Release", pki::signer(CODE_SIGNING));
    let expired = Cert::new("Acme Release", Some(&root), -2 * HOUR..-HOUR, pki::signer(CODE_SIGNING));
    let stranger = foreign.issue("Acme Release", pki::signer(CODE_SIGNING));
    let with_critical = |name: &str, value: &str| json!({"crit": ["io.cncf.notary.signingScheme", name], name: value});
    let cases = [
        ([&leaf, &root], json!({}), [0, 0, 0]),
        ([&leaf, &root], with_critical("io.cncf.notary.expiry", "2024-06-01T00:00:00Z"), [1, 0, 0]),
        ([&expired, &root], json!({}), [1, 0, 0]),
        ([&stranger, &foreign], json!({}), [1, 1, 0]),
        ([&leaf, &root], with_critical("io.cncf.notary.verificationPlugin", "kms"), [1, 1, 1]),
        ([&leaf, &root], json!({"io.cncf.notary.expiry": "2999-01-01T00:00:00Z"}), [1, 1, 1]),
        ([&leaf, &root], json!({"alg": "ES384"}), [1, 1, 1]),
    ];
    for (chain, header, statuses) in cases {
        let rig = trusting(&root);
        forge_jws(&rig, &chain, &header);
        let runs = ["strict", "permissive", "audit"].map(|level| under_notation(&rig, &at_level(level)));
        assert_eq!(runs.each_ref().map(|run| run.status.unwrap()), statuses, "{header}: {runs:?}");
        assert_eq!(runs[2].stderr.contains("the policy only logs"), statuses[0] != statuses[2], "{runs:?}");
    }
}

#[test]
fn a_signing_service_needs_its_own_store_and_vouches_for_the_time() {
    let root = Cert::root("Acme");
    let expired = Cert::new("Service", Some(&root), -2 * HOUR..-HOUR, pki::signer(CODE_SIGNING));
    for (age, status) in [(3 * HOUR / 2, 0), (0, 1)] {
        let rig = trusting(&root);
        rig.write("notation/truststore/x509/signingAuthority/acme/root.pem", root.pem());
        forge_jws(&rig, &[&expired, &root], &by_a_service(age));
        under_notation(&rig, &json!({})).exits(1).says("does not lead to a trusted authority");
        under_notation(&rig, &json!({"trustStores": ["signingAuthority:acme"]})).exits(status);
    }
}

#[test]
fn notations_policy_names_subjects_and_refuses_what_davit_cannot_check() {
    let root = Cert::root("Acme");
    let rig = trusting(&root);
    rig.sign(&signing(&rig, "k", &[&root.issue("Acme, Inc.", pki::signer(CODE_SIGNING)), &root])).ok();
    rig.write("notation/truststore/x509/tsa/clock/root.pem", root.pem());
    std::os::unix::fs::symlink("acme", rig.path("notation/truststore/x509/ca/link")).unwrap();
    let identity = |text: &str| json!({"trustedIdentities": [text]});
    let cases = [
        (identity(r"x509.subject: C=US, ST=WA, O=Acme\, Inc."), 0, ""),
        (identity("x509.subject: C=US, ST=WA, O=Acme"), 1, "is not a trusted one"),
        (identity(r"x509.subject: C=US, O=Acme\, Inc."), 2, "json:1: trustPolicies[0]: trustedIdentities"),
        (identity("arn:aws:signer:profile"), 1, "davit cannot check"),
        (json!({"trustStores": ["ca:acme", "tsa:clock"]}), 1, "it has no timestamp"),
        (json!({"trustStores": ["ca:absent"]}), 2, "is missing or empty"),
        (json!({"trustStores": ["ca:link"]}), 2, "symbolic link"),
        (json!({"trustStores": ["ca:../ca/acme"]}), 2, "is not ca:"),
        (json!({"registryScopes": ["example.com/app"]}), 1, "has no rule for"),
        (json!({"registryScopes": ["example.com/*"]}), 2, "not a whole repository name"),
        (at_level("skip"), 2, "cannot apply to every repository"),
        (json!({"signatureVerification": {"level": "strict", "override": {"expiry": "skip"}}}), 2, "only revocation"),
        (json!({"signatureVerification": {"level": "strict", "verifyQuorum": 2}}), 2, "unknown field"),
    ];
    for (changes, status, message) in cases {
        under_notation(&rig, &changes).exits(status).says(message);
    }
}

#[test]
fn revocation_lists_must_be_current_complete_and_the_issuers() {
    let lists = Arc::new(Mutex::new([Vec::new(), Vec::new()]));
    let served = Arc::clone(&lists);
    let server = Mock::new(move |request| reply(200, &served.lock().unwrap()[usize::from(request.target == "/delta")]));
    let at = |id, path| pki::list_at(id, &format!("http://{}/{path}", server.address));
    let root = Cert::root("Acme");
    let leaf = root.issue("Release", pki::signer(CODE_SIGNING)).with(at("2.5.29.31", "base"));
    let rig = trusting(&root);
    rig.sign(&signing(&rig, "k", &[&leaf, &root])).ok();
    rig.write("foreign.crt", Cert::root("Foreign").pem());
    rig.verify("--ca foreign.crt").exits(1);
    assert_eq!(server.requests().len(), 0, "neither signing nor an untrusted chain causes a request");

    let base = |entries: &[(&Cert, u8)], extensions: &[Vec<u8>]| root.crl(5, -HOUR..HOUR, entries, extensions);
    let delta =
        |of: u8, reason| root.crl(7, -HOUR..HOUR, &[(&leaf, reason)], &[extension("2.5.29.27", true, der(2, [of]))]);
    let fresh = [at("2.5.29.46", "delta")];
    let only_cas = [extension("2.5.29.28", true, [0x30, 3, 0x82, 1, 0xff])];
    let cases = [
        (base(&[(&root, 1)], &[]), vec![], ""),
        (base(&[(&leaf, 6)], &fresh), delta(5, 8), ""),
        (base(&[], &fresh), delta(5, 1), "is revoked"),
        (base(&[], &fresh), delta(6, 8), "does not continue"),
        (base(&[], &fresh), vec![], "malformed"),
        (delta(5, 8), vec![], "a delta with no base"),
        (root.crl(5, -2 * HOUR..-HOUR, &[], &[]), vec![], "it holds only from"),
        (Cert::root("Acme").crl(5, -HOUR..HOUR, &[], &[]), vec![], "not signed by the issuer"),
        (base(&[], &only_cas), vec![], "does not cover the certificate"),
        (base(&[], &[extension("1.2.3.4", true, [5, 0])]), vec![], "unknown critical extension"),
        (base(&[(&leaf, 1)], &[]), vec![], "is revoked"),
    ];
    for (base, delta, why) in cases {
        *lists.lock().unwrap() = [base, delta];
        rig.verify("--ca root.crt").exits((!why.is_empty()).into()).says(why);
    }
    rig.verify("--ca root.crt --offline").exits(4).says("revocation status of");
    under_notation(&rig, &at_level("permissive")).ok().says("is revoked");
    let requests = server.requests().len();
    under_notation(&rig, &json!({"signatureVerification": {"level": "strict", "override": {"revocation": "skip"}}}))
        .ok();
    assert_eq!(server.requests().len(), requests);
}

#[test]
fn what_a_stranger_adds_past_the_trusted_certificate_is_not_used() {
    let server = Mock::new(|_| reply(404, ""));
    let root = Cert::root("Acme");
    let stranger = Cert::root("Stranger");
    let lure = pki::list_at("2.5.29.31", &format!("http://{}/lure", server.address));
    let bridge = root.reissued(Some(&stranger), pki::authority()).with(lure);
    let rig = trusting(&root);
    forge_jws(&rig, &[&root.issue("Release", pki::signer(CODE_SIGNING)), &root, &bridge, &stranger], &json!({}));
    rig.verify("--ca root.crt").ok();
    assert_eq!(server.log(), [""; 0]);

    // A CA for web servers cannot shed that limit by standing at the top of the chain once more, as a root.
    let web = root.issue("Web", pki::authority()).with(pki::signer(SERVER_AUTH).remove(1));
    let bridge = root.reissued(Some(&web), pki::authority());
    let top = web.reissued(None, pki::authority());
    let rig = trusting(&root);
    forge_jws(&rig, &[&web.issue("Release", pki::signer(CODE_SIGNING)), &web, &root, &bridge, &top], &json!({}));
    rig.verify("--ca root.crt").exits(1).says("the chain of");
}

#[test]
fn an_nv2_signature_does_not_escape_the_revocation_of_a_trusted_certificate() {
    let list = Arc::new(Mutex::new(Vec::new()));
    let served = Arc::clone(&list);
    let server = Mock::new(move |_| reply(200, &*served.lock().unwrap()));
    let root = Cert::root("Acme");
    let points = pki::list_at("2.5.29.31", &format!("http://{}/list", server.address));
    let middle = root.issue("Middle", pki::authority()).with(points);
    let leaf = middle.issue("Release", pki::signer(CODE_SIGNING));

    // The revoked certificate's issuer is in the host's file, or in the signature.
    for (trusted, carried) in [([&middle, &root], [&leaf, &middle]), ([&middle, &middle], [&leaf, &root])] {
        let rig = Rig::new();
        rig.write("trusted.crt", trusted.map(Cert::pem).concat());
        forge_nv2(&rig, &carried, &json!({}));
        *list.lock().unwrap() = root.crl(1, -HOUR..HOUR, &[], &[]);
        rig.verify("--ca trusted.crt").ok();
        *list.lock().unwrap() = root.crl(2, -HOUR..HOUR, &[(&middle, 1)], &[]);
        rig.verify("--ca trusted.crt").exits(1).says("is revoked");
    }
}

#[test]
fn a_certificate_that_is_too_large_is_not_parsed() {
    let root = Cert::root("Acme");
    let padding = extension("1.2.3.4", false, der(4, [0; 17 << 10]));
    let rig = trusting(&root);
    forge_jws(&rig, &[&root.issue("Release", pki::signer(CODE_SIGNING)).with(padding), &root], &json!({}));
    rig.verify("--ca root.crt").exits(1).says("larger than the limit of 16 KiB");
}

#[test]
fn a_revocation_holds_for_a_pinned_certificate_and_against_a_services_own_date() {
    let list = Arc::new(Mutex::new(Vec::new()));
    let served = Arc::clone(&list);
    let server = Mock::new(move |_| reply(200, &*served.lock().unwrap()));
    let root = Cert::root("Acme");
    let leaf = root.issue("Service", pki::signer(CODE_SIGNING));
    let leaf = leaf.with(pki::list_at("2.5.29.31", &format!("http://{}/list", server.address)));
    let rig = trusting(&leaf);
    rig.write("notation/truststore/x509/signingAuthority/acme/root.pem", root.pem());
    forge_jws(&rig, &[&leaf, &root], &json!({}));
    forge_jws(&rig, &[&leaf, &root], &by_a_service(HOUR / 2));
    for (revoked, status) in [(&[][..], 0), (&[(&leaf, 1)], 1)] {
        *list.lock().unwrap() = root.crl(1, -HOUR..HOUR, revoked, &[]);
        let why = if status == 0 { "" } else { "is revoked" };
        rig.verify("--ca root.crt").exits(status).says(why);
        under_notation(&rig, &json!({"trustStores": ["signingAuthority:acme"]})).exits(status).says(why);
    }
}
