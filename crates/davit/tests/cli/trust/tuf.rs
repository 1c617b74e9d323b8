//! The trusted root from a TUF repository on loopback.

use davit_testkit::Run;
use davit_testkit::pki::HOUR;
use davit_testkit::sigstore::Sigstore;
use davit_testkit::tuf::Tuf;
use serde_json::Value;

use super::rig::{IDENTITY, Rig, developer};

const WEEK: i64 = 168 * HOUR;

/// A rig whose config names the repository, with the file `file` signed by `sigstore`.
fn rig(tuf: &Tuf, sigstore: &Sigstore) -> Rig {
    let rig = Rig::new();
    rig.write("first-root.json", format!("\u{feff}{}", tuf.first_root()));
    rig.write("davit.toml", format!("[trust]\ntuf_url = '{}'\ntuf_root = 'first-root.json'\n", tuf.url()));
    rig.write("file", "content");
    sign(&rig, sigstore);
    rig
}

fn sign(rig: &Rig, sigstore: &Sigstore) {
    rig.write("bundle.json", sigstore.sign_blob(b"content", &developer()).bundle);
}

fn verify(rig: &Rig, flags: &str) -> Run {
    rig.davit(&format!("verify-blob file --bundle bundle.json --config davit.toml {IDENTITY} {flags}"))
}

fn change_cache(rig: &Rig, change: impl FnOnce(&mut Value)) {
    let path = rig.path("root/sigstore").read_dir().unwrap().next().unwrap().unwrap().path();
    let mut cache = serde_json::from_str(&rig.read(&path)).unwrap();
    change(&mut cache);
    rig.write(path, cache.to_string());
}

fn age_cache(rig: &Rig) {
    change_cache(rig, |cache| cache["refreshed_at"] = "2020-01-01T00:00:00Z".into());
}

#[test]
fn the_root_is_cached_and_offline_uses_only_the_cache() {
    let mut tuf = Tuf::start();
    let sigstore = Sigstore::start();
    tuf.publish(&sigstore.trusted_root(), WEEK);
    let rig = rig(&tuf, &sigstore);
    verify(&rig, "--offline").exits(4).says("is not cached").says("--trusted-root");
    assert_eq!(tuf.server.requests().len(), 0);
    verify(&rig, "").ok();
    let requests = tuf.server.requests().len();
    verify(&rig, "").ok();
    age_cache(&rig);
    verify(&rig, "--offline").ok();
    assert_eq!(tuf.server.requests().len(), requests);

    tuf.files.lock().unwrap().clear();
    verify(&rig, "").ok().says("using the cached one, which has not expired");
}

#[test]
fn a_new_authority_causes_a_refresh_and_a_withdrawn_one_stops_counting() {
    let mut tuf = Tuf::start();
    let old = Sigstore::start();
    let new = Sigstore::start();
    tuf.publish(&old.trusted_root(), WEEK);
    let rig = rig(&tuf, &old);
    verify(&rig, "").ok();

    tuf.rotate();
    tuf.publish(&new.trusted_root(), WEEK);
    sign(&rig, &new);
    verify(&rig, "").ok();
    verify(&rig, "--offline").ok();

    tuf.publish(&old.trusted_root(), WEEK);
    age_cache(&rig);
    verify(&rig, "").exits(1).says("unknown transparency log");
}

#[test]
fn metadata_that_is_expired_forged_or_rolled_back_is_refused() {
    let mut tuf = Tuf::start();
    let good = Sigstore::start();
    let evil = Sigstore::start();
    tuf.publish(&evil.trusted_root(), -HOUR);
    let rig = rig(&tuf, &evil);
    verify(&rig, "").exits(1).says("expired");

    let mut impostor = Tuf::start();
    impostor.publish(&evil.trusted_root(), WEEK);
    tuf.files.lock().unwrap().extend(impostor.files.lock().unwrap().clone());
    verify(&rig, "").exits(1).says("cannot get Sigstore's trusted root");

    tuf.publish(&evil.trusted_root(), WEEK);
    let earlier = tuf.files.lock().unwrap().clone();
    tuf.publish(&good.trusted_root(), WEEK);
    verify(&rig, "").exits(1).says("unknown transparency log");
    *tuf.files.lock().unwrap() = earlier;
    age_cache(&rig);
    verify(&rig, "").exits(1).says("rollback");

    // The cache is no more trusted than the network.
    change_cache(&rig, |cache| cache["files"]["targets/trusted_root.json"] = evil.trusted_root().into());
    verify(&rig, "--offline").exits(4);
}
