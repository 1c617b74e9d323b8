//! Flags, the config file, TLS, and folders that davit did not write.

use std::fs::File;
use std::time::{Duration, SystemTime};

use davit_oci::{Descriptor, Digest, media};
use davit_testkit::{Run, eventually, serving};
use serde_json::json;

use super::suite::client::{Client, Response, describe, image};
use super::suite::{Site, registry};

#[test]
fn a_wrong_setting_stops_the_start_and_says_why() {
    for (config, args, says) in [
        ("", "--listen 0.0.0.0:0", "beyond loopback"),
        ("", "--listen :0", "--allow-unauthenticated"),
        ("", "--listen 5000", "write HOST:PORT"),
        ("", "--tls-cert users", "both a certificate and its key"),
        ("", "--tls-cert users --tls-key users", "users holds no PEM certificate"),
        ("", "--htpasswd users", "users:2: the line is not NAME:BCRYPT-HASH"),
        ("", "--redirect", "a folder has no URLs"),
        ("", "--no-web --key ours.pub", "apply to a mirror and to the web pages alone"),
        ("", "--no-web --ca users", "apply to a mirror and to the web pages alone"),
        ("", "--immutable-tags ^v.*$", "the only wildcard is `*`"),
        ("", "--trusted-proxy proxy.example", "is not an address or a network"),
        ("", "--public-url registry.example", "a scheme and a host"),
        ("[serve.tokens]\nkey_file = 'users'", "", "has fewer than 32 bytes"),
        ("[serve.tokens]\nlifetime = 0", "", "must be from 1s to 24h"),
        ("[[serve.retention]]\nrepositories = ['*']", "", "rule 1 of serve.retention: it does not say what to keep"),
        ("[[serve.retention]]\nkeep_last = 1", "", "repositories"),
        ("", "--read-only gc", "--dry-run"),
        ("", "--mirror 127.0.0.1:1 --read-only", "must write"),
        ("", "--mirror 127.0.0.1:1 --mirror 127.0.0.1:2", "two upstreams have no name"),
        ("[serve]\nidle_timeout = 0", "", "serve.idle_timeout must be above zero"),
        ("[serve]\nmax_manifest_bytes = '5MiB'", "", "cannot be above 4 MiB"),
        ("[serve]\nstorage = 'gs://bucket'", "", "davit.toml:2: serve.storage"),
        (
            "[[serve.access]]\nusers = ['a']\nrepositories = ['*']\nrights = ['pull']",
            "",
            "davit.toml:4: serve.access[0].rights",
        ),
        ("[[serve.access]]\nusers = ['a']\nrepositories = ['*']\nrights = ['read']", "", "there are none"),
        ("[[serve.access]]\nrepositories = ['*']\nrights = ['read']", "", "is for nobody"),
    ] {
        let site = Site::new(config);
        site.sandbox.write("users", "\nann:plain-secret");
        let listen = if args.contains("--listen") { "" } else { "--listen 127.0.0.1:0" };
        let run = Run::of(&mut site.command(&format!("{listen} {args}"))).exits(2).says(says);
        assert!(!run.stderr.contains("plain-secret") && !site.sandbox.path("storage").exists());
    }
    let site = Site::new("");
    site.sandbox.write("storage/unrelated", "");
    Run::of(&mut site.command("gc")).exits(6).says("cannot open the storage folder");
    assert!(!site.sandbox.path("storage/docker").exists());
}

#[test]
fn the_config_file_sets_it_up_with_paths_from_its_own_folder() {
    let sandbox = crate::sandbox();
    sandbox.write("etc/davit.toml", "[serve]\nlisten = 'localhost:0'\nstorage = 'content'");
    for (args, folder) in [("--config etc/davit.toml", "etc/content"), ("--listen 127.0.0.1:0", "root/registry")] {
        let server = serving(&mut sandbox.command(&format!("serve {args}")));
        Client::new(&server.address).push_image("app", "v1", "layer");
        assert!(sandbox.path(folder).join("docker/registry/v2/repositories/app").is_dir());
        sandbox.davit(&format!("serve --listen {}", server.address)).exits(2).says("cannot listen on");
    }
}

#[test]
fn tls_is_served_and_a_renewed_certificate_taken_up() {
    let (site, plain) = registry();
    let pushed = plain.push_image("app", "v1", "layer");
    let issue = |name: &str| {
        let issued = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
        site.sandbox.write("cert.pem", issued.cert.pem());
        site.sandbox.write("key.pem", issued.signing_key.serialize_pem());
        site.sandbox.write(format!("{name}.pem"), issued.cert.pem());
        site.sandbox.write(format!("{name}.toml"), format!("[network]\nretries = 0\nca_file = '{name}.pem'"));
    };
    issue("first");
    let secure = site.start("--tls-cert cert.pem --tls-key key.pem");
    assert!(secure.server.log().contains("https://127.0.0.1:"));
    let resolve = |ca: &str| site.sandbox.davit(&format!("resolve --config {ca}.toml {}/app:v1", secure.address));
    assert!(resolve("first").ok().stdout.contains(pushed.digest.as_str()));
    assert!(secure.try_send("GET /v2/", []).is_err());
    issue("second");
    eventually("the new certificate", || (resolve("second").status == Some(0)).then_some(()));
    resolve("first").exits(4);
}

/// Writes a manifest as registry:2 does, with no entry for what it refers to.
fn plant(site: &Site, bytes: &str) -> Digest {
    let v2 = "storage/docker/registry/v2";
    let digest = Digest::of(bytes.as_bytes());
    let hex = digest.hex();
    site.sandbox.write(format!("{v2}/blobs/sha256/{}/{hex}/data", &hex[..2]), bytes);
    site.sandbox.write(format!("{v2}/repositories/app/_manifests/revisions/sha256/{hex}/link"), digest.as_str());
    digest
}

#[test]
fn referrers_that_another_registry_stored_are_found_after_each_start() {
    let site = Site::new("");
    let mut manifest = image(&Descriptor::of(media::EMPTY, b"{}"), &[]);
    let subject = describe(&manifest);
    plant(&site, &manifest.to_string());
    manifest["subject"] = json!(subject);
    let mut planted = Vec::new();
    for args in ["--read-only", "", ""] {
        manifest["annotations"] = json!({"number": planted.len().to_string()});
        planted.push(plant(&site, &manifest.to_string()));
        planted.sort();
        assert_eq!(site.start(args).referrers("app", &subject), planted);
    }
}

#[test]
fn a_manifest_that_cannot_be_read_keeps_its_repository_from_collection() {
    let (site, registry) = registry();
    let layer = registry.push_blob("app", media::LAYER_TAR, "layer").digest;
    let old = plant(&site, &json!({"schemaVersion": 1, "fsLayers": [{"blobSum": layer}]}).to_string());
    Run::of(&mut site.command("gc --grace 0 --delete-untagged")).ok().says("all of app is kept");
    registry.blob("app", &layer).is(200);
    registry.delete("app", old).is(202);
    assert_eq!(site.gc("--grace 0")["blobs"], 2);
}

/// The stored form of an upload, and of another collector's notice, which later versions must go on reading.
#[test]
fn work_that_another_process_began_is_honoured() {
    let (site, registry) = registry();
    let scratch = "storage/docker/registry/v2/_davit";
    let id = "7d444840-9dc0-41d1-b245-5ffdce74fad2";
    let digest = Digest::of(b"abc");
    let chunk = format!("{id}.1");
    site.sandbox.write(format!("{scratch}/chunks-v1/{chunk}"), "abc");
    let record = json!({"repository": "app", "chunks": [{"name": chunk, "size": 3, "digest": digest}]});
    site.sandbox.write(format!("{scratch}/uploads-v1/{id}"), record.to_string());
    let notice = |until: u64| {
        let expires = json!({"secs_since_epoch": until, "nanos_since_epoch": 0});
        let notice = json!({"collection": "other", "expires": expires, "deleting": [digest]});
        davit_store::durable::write(
            &site.sandbox.path(format!("{scratch}/collector-v1")),
            notice.to_string().as_bytes(),
        )
        .unwrap();
    };
    notice(1 << 33);
    Run::of(&mut site.command("gc")).exits(6).says("another collection is running");
    let waiting = registry.open(&format!("PUT /v2/app/blobs/uploads/{id}?digest={digest}"), 0).unwrap();
    eventually("the writer's claim", || (site.keys("_davit/claims-v1").len() == 1).then_some(()));
    registry.push_blob("app", media::LAYER_TAR, "other content is not held up");
    registry.blob("app", &digest).is(404);
    notice(1);
    Response::read(waiting).unwrap().is(201);
    assert_eq!(registry.blob("app", &digest).text(), "abc");
    site.gc("");
}

/// The test plays a delete that has read the tag, and removes it after a push has moved it.
#[test]
fn a_tag_that_a_delete_takes_from_under_a_push_is_set_again() {
    let (site, registry) = registry();
    let old = registry.push_image("app", "v1", "old");
    let new = registry.prepare("app", "new").to_string();
    let v2 = site.sandbox.path("storage/docker/registry/v2");
    let tag = "repositories/app/_manifests/tags/v1/current/link";
    let mark = v2.join(format!("_davit/untagging-v1/{}.1", Digest::of(tag.as_bytes()).hex()));
    let mark_of =
        |time| File::open(site.sandbox.write(&mark, old.digest.as_str())).unwrap().set_modified(time).unwrap();
    mark_of(SystemTime::now() + Duration::from_secs(3600));
    let digest = Digest::of(new.as_bytes());
    std::thread::scope(|scope| {
        scope.spawn(|| registry.client.send("PUT /v2/app/manifests/v1", &new).is(201));
        eventually("the tag's move", || (registry.pull("app", "v1") == digest).then_some(()));
        std::fs::remove_file(v2.join(tag)).unwrap();
        std::fs::remove_file(&mark).unwrap();
    });
    assert_eq!(registry.pull("app", "v1"), digest);
    // A dead process's mark holds nobody up.
    mark_of(SystemTime::UNIX_EPOCH);
    registry.send("PUT /v2/app/manifests/v1", &new).is(201);
    assert!(!mark.exists());
}

/// What a killed process left can be seen, and may still be lost in a power cut.
#[test]
fn a_push_syncs_the_names_that_it_finds_and_relies_on() {
    let (site, earlier) = registry();
    let manifest = earlier.prepare("app", "layer");
    // The second plan counts the link's rename, and the syncs of `HEX`, `sha256` and `_layers`.
    for (plan, request, body) in [
        (
            format!("eio@1:_layers/sha256/{}", Digest::of(b"layer").hex()),
            "PUT /v2/app/manifests/v1".into(),
            manifest.to_string(),
        ),
        (
            "eio@4:app/_layers".into(),
            format!("POST /v2/app/blobs/uploads/?digest={}", Digest::of(b"new")),
            "new".into(),
        ),
    ] {
        let server = serving(site.command("--listen 127.0.0.1:0").env("DAVIT_FAULT", &plan));
        Client::new(&server.address).send(&request, body).is(500);
        assert!(server.log().contains("eio at sync the folder"), "{plan}");
    }
}

#[test]
fn a_blob_that_a_pusher_has_just_found_gets_a_new_grace_period() {
    let (site, registry) = registry();
    let [found, ignored] = ["found", "ignored"].map(|text| registry.push_blob("app", media::LAYER_TAR, text).digest);
    for path in site.storage.objects() {
        File::open(path).unwrap().set_modified(SystemTime::UNIX_EPOCH).unwrap();
    }
    registry.ask(&format!("HEAD /v2/app/blobs/{found}")).is(200);
    site.gc("");
    assert_eq!([registry.blob("app", &found).status, registry.blob("app", &ignored).status], [200, 404]);
}

#[test]
fn a_client_that_stops_reading_is_dropped() {
    let (site, patient) = registry();
    let blob = patient.push_blob("app", media::LAYER_TAR, vec![0; 48 << 20]);
    site.sandbox.write("davit.toml", "[serve]\nidle_timeout = '1s'");
    let registry = site.start("-v");
    let mut stalled = eventually("the first byte", || {
        let mut socket = registry.open(&format!("GET /v2/app/blobs/{}", blob.digest), 0).ok()?;
        std::io::Read::read_exact(&mut socket, &mut [0]).ok().map(|()| socket)
    });
    let dropped = format!("connection from {} ended", stalled.local_addr().unwrap());
    eventually("the drop", || registry.server.log().contains(&dropped).then_some(()));
    assert!(std::io::copy(&mut stalled, &mut std::io::sink()).unwrap_or(0) < blob.size);
}

#[test]
fn a_client_that_is_still_sending_hears_that_the_disk_is_full() {
    let site = Site::new("");
    let server = serving(site.command("--listen 127.0.0.1:0").env("DAVIT_FAULT", "enospc@3:write"));
    let client = Client::new(&server.address);
    let blob = vec![0; 32 << 20];
    let mut push =
        client.open(&format!("POST /v2/app/blobs/uploads/?digest={}", Digest::of(&blob)), blob.len()).unwrap();
    std::io::Write::write_all(&mut push, &blob).unwrap();
    assert!(Response::read(push).unwrap().is(507).text().contains("disk is full"));
    assert_eq!(site.keys(""), [""; 0]);
}

#[test]
fn a_blob_that_registry2_links_by_sha512_is_not_collected() {
    let (site, registry) = registry();
    let short = registry.push_blob("app", media::LAYER_TAR, "layer").digest;
    let long = davit_oci::Algorithm::Sha512.digest(b"layer");
    let link = format!("storage/docker/registry/v2/repositories/app/_layers/sha512/{}/link", long.hex());
    site.sandbox.write(link, short.as_str());
    plant(&site, &image(&Descriptor::new(media::CONFIG, long, 5), &[]).to_string());
    assert_eq!(site.gc("--grace 0")["blobs"], 0);
    registry.blob("app", &short).is(200);
}

#[test]
fn a_stray_file_or_an_empty_folder_among_the_tags_is_no_tag() {
    let (site, registry) = registry();
    registry.push_image("app", "v1", "layer");
    for stray in [".DS_Store", "half-removed/index/sha256/x/link"] {
        site.sandbox.write(format!("storage/docker/registry/v2/repositories/app/_manifests/tags/{stray}"), "");
    }
    assert_eq!(registry.tags("app"), ["v1"]);
}
