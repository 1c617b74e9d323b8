use std::io::Read;
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex};

use davit_oci::{Descriptor, Digest, media};
use davit_testkit::{Run, eventually, serve};
use serde_json::json;

use super::client::{Response, describe, index, sorted};
use super::{Registry, Site, Storage, at_once, content};

/// The upstream is asked again each time, and a dead one is given up at once.
const EAGER: &str = "[network]\nretries = 0\n[serve.mirror]\nttl = 0";

/// A mirror that has an upstream under `up/`.
fn mirrored(config: &str, args: &str) -> (Site, Registry, Registry) {
    let site = Site::new(config);
    let upstream: Registry = serve(&site.sandbox, "upstream", "").into();
    let mirror = site.start(&format!("--mirror up={} {args}", upstream.address));
    (site, upstream, mirror)
}

fn gets(registry: &Registry, route: &str) -> u64 {
    registry.metric(&format!("requests_total{{route=\"{route}\",method=\"GET\",status=\"200\"}}"))
}

#[test]
fn a_hundred_clients_cost_the_upstream_one_request_for_each_thing() {
    let (_site, upstream, mirror) = mirrored("[serve.mirror]\nttl = '1h'", "");
    let images = [1, 2].map(|seed| upstream.push_image("app", "", content(seed, 400_000)));
    let all = upstream.push("app", "v1", &index(&images));
    assert_eq!(at_once(100, |_| mirror.pull("up/app", "v1")), vec![all.digest; 100]);
    assert_eq!([gets(&upstream, "manifest"), gets(&upstream, "blob")], [3, 3]);
    assert_eq!([upstream.metric("blob_sent_bytes_total"), mirror.metric("upstream_bytes_total")], [800_002; 2]);
}

/// Passes connections on to `to`, but of each answer no more than 300 kB while `gate` is locked.
fn gated(to: String, gate: Arc<Mutex<()>>) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    std::thread::spawn(move || {
        for client in listener.incoming().flatten() {
            let Ok(server) = TcpStream::connect(&to) else { return };
            let mut from = client.try_clone().unwrap();
            let mut into = server.try_clone().unwrap();
            let gate = gate.clone();
            std::thread::spawn(move || std::io::copy(&mut from, &mut into));
            std::thread::spawn(move || {
                std::io::copy(&mut (&server).take(300_000), &mut &client)?;
                drop(gate.lock());
                std::io::copy(&mut &server, &mut &client)
            });
        }
    });
    address
}

#[test]
fn clients_are_served_while_the_blob_is_still_coming() {
    let site = Site::new("");
    let upstream: Registry = serve(&site.sandbox, "upstream", "").into();
    let bytes = content(1, 1 << 20);
    let gate = Arc::new(Mutex::new(()));
    upstream.push_image("app", "v1", &bytes);
    let closed = gate.lock().unwrap();
    let mirror = site.start(&format!("--mirror {}", gated(upstream.address.clone(), gate.clone())));
    mirror.manifest("app", "v1").is(200);
    let get = format!("GET /v2/app/blobs/{}", Digest::of(&bytes));
    let head = mirror.ask(&get.replace("GET", "HEAD")).is(200);
    assert_eq!((head.header("content-length"), gets(&upstream, "blob")), (Some("1048576"), 0));

    let mut start = vec![0; 200_000];
    // The client that started the fetch leaves.
    mirror.open(&get, 0).unwrap().read_exact(&mut start).unwrap();
    let mut second = mirror.open(&get, 0).unwrap();
    second.read_exact(&mut start).unwrap();
    assert!(mirror.with("Range", "bytes=1000-1999").ask(&get).is(206).body == bytes[1000..2000]);
    drop(closed);
    assert!(Response::read(start.chain(second)).unwrap().body == bytes);
    assert_eq!(gets(&upstream, "blob"), 1);
}

#[test]
fn a_wrong_blob_is_never_delivered_whole_nor_kept() {
    let (site, upstream, mirror) = mirrored(EAGER, "");
    let bytes = content(1, 500_000);
    let digest = Digest::of(&bytes);
    upstream.push_image("app", "v1", &bytes);
    let data = format!("upstream/docker/registry/v2/blobs/sha256/{}/{}/data", &digest.hex()[..2], digest.hex());
    site.sandbox.write(&data, content(2, bytes.len()));
    // Before any manifest has listed it, its size is unknown, and nothing is sent until it is checked.
    mirror.blob("up/app", &digest).is(502);
    mirror.manifest("up/app", "v1").is(200);
    let answer = mirror.try_send(&format!("GET /v2/up/app/blobs/{digest}"), []);
    assert!(answer.map_or(0, |answer| answer.body.len()) < bytes.len());
    assert!(!site.keys("").iter().any(|key| key.contains(digest.hex()) && !key.contains("referrers")));
    site.sandbox.write(&data, &bytes);
    eventually("the right blob", || {
        mirror.try_send(&format!("GET /v2/up/app/blobs/{digest}"), []).ok().filter(|got| got.body == bytes)
    });
}

#[test]
fn it_follows_the_upstream_and_outlives_it() {
    let (site, upstream, mirror) = mirrored(EAGER, "");
    let old = upstream.push_image("app", "v1", "old");
    upstream.push_image("app", "gone", "gone");
    assert_eq!(mirror.pull("up/app", "v1"), old.digest);
    mirror.pull("up/app", "gone");
    let new = upstream.push_image("app", "v1", "new");
    upstream.delete("app", "gone").is(202);
    let [kept, withdrawn] = ["kept", "withdrawn"].map(|note| upstream.attach("app", &new, "text/plain", note));
    let nv2 = upstream.push("app", "", &upstream.prepare_nv2("app", &new, "jwt"));
    assert_eq!(mirror.referrers("up/app", &new), sorted([&kept, &withdrawn]));
    upstream.delete("app", &withdrawn.digest).is(202);
    mirror.manifest("up/app", "gone").fails(404, "MANIFEST_UNKNOWN");

    let check = |mirror: &Registry| {
        assert_eq!(mirror.pull("up/app", "v1"), new.digest);
        assert_eq!(mirror.referrers("up/app", &new), sorted([&kept]));
        mirror.pull("up/app", &kept.digest);
        let listed =
            mirror.ask(&format!("GET /v2/up/app/manifests/v1/referrer-metadata?media-type={}", media::NV2_SIGNATURE));
        assert_eq!(listed.json()["references"][0]["digest"], json!(nv2.digest));
        mirror.manifest("up/app", format!("{}.sig", new.digest.fallback_tag())).is(404);
        assert_eq!(mirror.ask("GET /v2/up/app/tags/list").json(), json!({"name": "up/app", "tags": ["v1"]}));
    };
    check(&mirror);
    // One that hangs is worse than one that is gone.
    upstream.server.signal(rustix::process::Signal::STOP);
    assert_eq!(mirror.pull("up/app", "v1"), new.digest);
    let offline = site.start(&format!("--mirror up={} --offline", upstream.address));
    check(&offline);
    offline.manifest("up/app", "unseen").fails(503, "UNAVAILABLE");
}

#[test]
fn it_takes_no_pushes_and_never_replaces_a_repository_of_its_own() {
    let (site, upstream, mirror) = mirrored("", "");
    let theirs = upstream.push_image("app", "v1", "theirs");
    let ours = mirror.push_image("app", "v1", "ours");
    assert_eq!([mirror.pull("up/app", "v1"), mirror.pull("app", "v1")], [theirs.digest.clone(), ours.digest]);
    assert_eq!(mirror.pull("app", format!("v1?ns={}", mirror.address)), mirror.pull("app", "v1"));
    let by_namespace = mirror.manifest("app", format!("v1?ns={}", upstream.address)).is(200);
    assert_eq!(Digest::of(&by_namespace.body), theirs.digest);
    mirror.ask("POST /v2/up/app/blobs/uploads/").fails(405, "UNSUPPORTED");
    mirror.delete("up/app", "v1").is(405);
    mirror.blob("up/app", &Digest::of(b"ours")).fails(404, "BLOB_UNKNOWN");
    let for_all = format!("--listen 127.0.0.1:0 --mirror {}", upstream.address);
    Run::of(&mut site.command(&for_all)).exits(2).says("repository app of its own");
}

#[test]
fn the_cap_evicts_what_was_used_longest_ago_and_nothing_that_was_pushed() {
    let (site, upstream, mirror) = mirrored(EAGER, "--mirror-max-bytes 300kB");
    let layers = [0, 1, 2, 3].map(|seed| content(seed, if seed == 3 { 400_000 } else { 120_000 }));
    for (tag, layer) in layers.iter().enumerate() {
        upstream.push_image("app", &tag.to_string(), layer);
    }
    mirror.push_image("own", "v1", content(9, 400_000));
    let stored = |tag: usize| site.keys("blobs/").iter().any(|key| key.contains(Digest::of(&layers[tag]).hex()));
    for tag in [0, 1, 0, 2] {
        mirror.pull("up/app", tag);
        // Not a wait for anything: the times of these uses must differ.
        std::thread::sleep(Storage::TICK);
    }
    eventually("an eviction", || (!stored(1)).then_some(()));
    assert!(stored(0) && stored(2));
    // Larger than the cap: it is served, and then goes.
    mirror.pull("up/app", 3);
    eventually("the large blob's eviction", || (!stored(3)).then_some(()));
    mirror.pull("up/app", 1);
    mirror.pull("own", "v1");
}

#[test]
fn a_policy_admits_signed_content_and_its_blobs_alone() {
    let (site, upstream, open) = mirrored(EAGER, "");
    let davit = |args: String| site.sandbox.davit(&args).ok();
    let sign = |key: &str, name: &str, format: &str| {
        davit(format!("sign {}/app:{name} --key {key}.key --format {format}", upstream.address))
    };
    for key in ["ours", "theirs"] {
        davit(format!("keygen --output-key-prefix {key}"));
    }
    let child = upstream.push_image("app", "", "child");
    let all = upstream.push("app", "bundle", &index(std::slice::from_ref(&child)));
    for tag in ["simple", "unsigned", "foreign"] {
        upstream.push_image("app", tag, tag);
    }
    sign("ours", "bundle", "bundle");
    sign("ours", "simple", "simple");
    sign("theirs", "foreign", "bundle");
    let signatures = upstream.referrers("app", &all);
    let mut smuggled = upstream.prepare("app", "smuggled");
    (smuggled["subject"], smuggled["artifactType"]) = (json!(all), json!(media::NOTATION_SIGNATURE));
    upstream.push("app", "", &smuggled);
    // What a mirror with no policy has cached is checked all the same.
    open.pull("up/app", "unsigned");

    let strict = |more: &str| site.start(&format!("--mirror up={} --key ours.pub {more}", upstream.address));
    let mirror = strict("");
    let fetched = gets(&upstream, "blob");
    mirror.blob("up/app", &Digest::of(b"child")).fails(403, "DENIED");
    assert_eq!(gets(&upstream, "blob"), fetched);
    let check = |mirror: &Registry| {
        for tag in ["bundle", "simple"] {
            mirror.pull("up/app", tag);
            davit(format!("verify {}/up/app:{tag} --key ours.pub", mirror.address));
        }
        assert_eq!(mirror.referrers("up/app", &all), signatures);
        for (name, layer) in
            [("unsigned", "unsigned"), ("foreign", "foreign"), (describe(&smuggled).digest.as_str(), "smuggled")]
        {
            mirror.manifest("up/app", name).fails(403, "DENIED");
            mirror.blob("up/app", &Digest::of(layer.as_bytes())).fails(403, "DENIED");
        }
    };
    check(&mirror);
    let unsigned = Descriptor::of(media::LAYER_TAR, b"unsigned").digest;
    mirror.ask(&format!("POST /v2/own/blobs/uploads/?mount={unsigned}&from=up/app")).is(202);
    // Another replica, cut off from the upstream, comes to the same verdicts, also when asked for a blob first.
    let offline = strict("--offline");
    assert_eq!(offline.blob("up/app", &Digest::of(b"child")).is(200).text(), "child");
    check(&offline);
}

#[test]
fn the_form_of_a_signature_opens_no_ordinary_tag() {
    let site = Site::new(EAGER);
    let upstream: Registry = serve(&site.sandbox, "upstream", "").into();
    let signed = upstream.push_image("app", "v1", "signed");
    site.sandbox.davit("keygen --output-key-prefix ours").ok();
    site.sandbox.davit(&format!("sign {}/app:v1 --key ours.key --format simple", upstream.address)).ok();
    let mut disguised = upstream.prepare_referrer("app", &signed, "application/jose+json", "any bytes");
    disguised["artifactType"] = json!(media::NOTATION_SIGNATURE);
    let disguised = upstream.push("app", "v2", &disguised);
    upstream.push("app", "v3", &index(std::slice::from_ref(&disguised)));
    let mirror = site.start(&format!("--mirror up={} --key ours.pub", upstream.address));
    for tag in ["v2", "v3"] {
        mirror.manifest("up/app", tag).fails(403, "DENIED");
    }
    mirror.pull("up/app", &disguised.digest);

    // With no manifest for its subject, a collection or an eviction takes the note that ties a `.sig` tag to it.
    let signature_tag = format!("{}.sig", signed.digest.fallback_tag());
    mirror.pull("up/app", &signature_tag);
    let plain = site.start("");
    plain.delete("up/app", &signed.digest).is(202);
    site.gc("");
    mirror.pull("up/app", &signature_tag);
}

#[test]
fn davit_hosts_pull_and_verify_through_it() {
    let (site, upstream, mirror) = mirrored("", "");
    let sandbox = &site.sandbox;
    let reference = format!("{}/app:v1", upstream.address);
    sandbox.write("notes.txt", "notes");
    for args in [
        "keygen --output-key-prefix ours".into(),
        format!("push {reference} notes.txt --kind artifact"),
        format!("sign {reference} --key ours.key"),
    ] {
        sandbox.davit(&args).ok();
    }
    let through =
        format!("[registries.'{}']\nmirrors = ['{}/up']\nmirrors_only = true", upstream.address, mirror.address);
    sandbox.write("host.toml", through);
    sandbox.davit(&format!("pull --config host.toml {reference} --key ours.pub -o out")).ok();
    assert_eq!(sandbox.read("out/notes.txt"), "notes");
    assert!(gets(&mirror, "blob") >= 2 && gets(&mirror, "blob") == gets(&upstream, "blob"));
}

#[test]
fn a_tag_is_fetched_again_only_when_it_has_moved() {
    let (_site, upstream, mirror) = mirrored(EAGER, "");
    upstream.push_image("app", "v1", "old");
    for method in ["GET", "HEAD", "GET", "HEAD"] {
        mirror.ask(&format!("{method} /v2/up/app/manifests/v1")).is(200);
    }
    assert_eq!([gets(&upstream, "manifest"), mirror.metric("upstream_requests_total{kind=\"tag\"}")], [1, 3]);

    let new = upstream.push_image("app", "v1", "new");
    assert_eq!(mirror.pull("up/app", "v1"), new.digest);
    assert_eq!(gets(&upstream, "manifest"), 2);
}

#[test]
fn several_ranges_are_served_from_a_cold_and_from_a_cached_blob() {
    let (_site, upstream, mirror) = mirrored("", "");
    upstream.push_image("app", "v1", "0123456789");
    mirror.manifest("up/app", "v1").is(200);
    for _ in 0..2 {
        let parts = mirror.with("Range", "bytes=1-2,8-").blob("up/app", &Digest::of(b"0123456789")).is(206).parts();
        assert_eq!([&parts[0].1, &parts[1].1], ["12", "89"]);
    }
    assert_eq!(gets(&upstream, "blob"), 1);
}

#[test]
fn an_unsigned_index_cannot_give_a_signed_image_another_platform() {
    let site = Site::new("");
    let upstream: Registry = serve(&site.sandbox, "upstream", "").into();
    let config = upstream.push_blob("app", media::CONFIG, r#"{"os": "linux", "architecture": "arm64"}"#);
    let signed = upstream.push("app", "image", &super::client::image(&config, &[]));
    site.sandbox.davit("keygen --output-key-prefix ours").ok();
    site.sandbox.davit(&format!("sign {}/app:image --key ours.key", upstream.address)).ok();

    let mirror = site.start(&format!("--mirror up={} --key ours.pub", upstream.address));
    for (architecture, status) in [("arm64", 200), ("amd64", 403)] {
        let platform = Some(davit_oci::Platform::new("linux", architecture, None));
        upstream.push("app", architecture, &index(&[Descriptor { platform, ..signed.clone() }]));
        mirror.manifest("up/app", architecture).is(status);
    }
}
