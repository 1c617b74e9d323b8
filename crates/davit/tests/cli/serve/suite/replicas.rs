//! Two processes on one storage.

use std::io::Write;
use std::sync::Mutex;

use davit_oci::{Descriptor, Digest, media};
use davit_testkit::eventually;
use rustix::process::Signal;
use serde_json::json;

use super::client::{Response, describe, index, sorted};
use super::{Site, at_once, content};

#[test]
fn sixteen_concurrent_referrers_are_all_listed() {
    let site = Site::new("");
    let replicas = [site.start(""), site.start("")];
    let subject = replicas[0].push_image("app", "v1", "layer");
    let attached =
        at_once(16, |number| replicas[number % 2].attach("app", &subject, "text/plain", &number.to_string()));
    for replica in &replicas {
        assert_eq!(replica.referrers("app", &subject), sorted(&attached));
    }
}

#[test]
fn concurrent_writers_of_one_tag_lose_nothing() {
    let site = Site::new("");
    let replicas = [site.start(""), site.start("")];
    at_once(8, |number| {
        let replica = &replicas[number % 2];
        loop {
            let now = replica.manifest("app", "shared");
            let (mut next, writer) = match now.header("etag") {
                Some(etag) => (now.json(), replica.with("If-Match", etag)),
                None => (index(&[]), replica.with("If-None-Match", "*")),
            };
            next["annotations"][number.to_string()] = json!("here");
            let answer = writer.put("app", "shared", &next);
            if answer.status != 412 {
                break answer.is(201);
            }
        }
    });
    assert_eq!(replicas[0].manifest("app", "shared").json()["annotations"].as_object().unwrap().len(), 8);
}

#[test]
fn deleting_a_manifest_never_takes_a_tag_that_has_just_moved_on() {
    let site = Site::new("");
    let pusher = site.start("");
    let janitor = site.start("");
    let version = |number: usize| {
        let mut manifest = index(&[]);
        manifest["annotations"] = json!({"number": number.to_string()});
        manifest
    };
    pusher.push("app", "latest", &version(0));
    for number in 1..=12 {
        at_once(2, |side| match side {
            0 => pusher.put("app", "latest", &version(number)).is(201),
            _ => janitor.delete("app", describe(&version(number - 1)).digest).is(202),
        });
        assert_eq!(janitor.pull("app", "latest"), describe(&version(number)).digest);
    }
}

#[test]
fn a_replica_is_killed_in_mid_push_and_nothing_acknowledged_is_lost() {
    let site = Site::new("");
    let doomed = site.start("");
    let survivor = site.start("");
    let bytes = content(7, 3 << 20);
    let upload = doomed.start_upload("app");
    doomed.send(&format!("PATCH {upload}"), &bytes[..1 << 20]).is(202);
    let mut cut = doomed.open(&format!("PATCH {upload}"), 2 << 20).unwrap();
    cut.write_all(&bytes[1 << 20..2 << 20]).unwrap();

    let subject = doomed.push_image("app", "v1", "layer");
    let template = doomed.prepare_referrer("app", &subject, "text/plain", "note");
    let acknowledged = Mutex::new(Vec::new());
    at_once(5, |writer| {
        if writer == 0 {
            eventually("some pushes", || (acknowledged.lock().unwrap().len() >= 8).then_some(()));
            return doomed.server.signal(Signal::KILL);
        }
        for number in 0.. {
            let tag = format!("{writer}-{number}");
            let mut manifest = template.clone();
            let layer = Descriptor::of(media::LAYER_TAR, tag.as_bytes());
            manifest["layers"] = json!([layer]);
            let Ok(blob) = doomed.try_send(&format!("POST /v2/app/blobs/uploads/?digest={}", layer.digest), &tag)
            else {
                break;
            };
            blob.is(201);
            let Ok(put) = doomed.try_send(&format!("PUT /v2/app/manifests/{tag}"), manifest.to_string()) else { break };
            put.is(201);
            acknowledged.lock().unwrap().push((tag, describe(&manifest).digest));
        }
    });
    assert!(Response::read(cut).is_err());

    assert_eq!(survivor.ask(&format!("GET {upload}")).is(204).header("range"), Some("0-1048575"));
    survivor.send(&format!("PUT {upload}?digest={}", Digest::of(&bytes)), &bytes[1 << 20..]).is(201);
    assert!(survivor.blob("app", &Digest::of(&bytes)).body == bytes);
    site.gc("--grace 0");
    let listed = survivor.referrers("app", &subject);
    for (tag, digest) in acknowledged.into_inner().unwrap() {
        assert!(survivor.pull("app", &tag) == digest && listed.contains(&digest), "{tag}");
    }
    // What was not acknowledged may be there too, but then it is whole.
    listed.iter().for_each(|digest| assert_eq!(survivor.pull("app", digest), *digest));
}

#[test]
fn a_stopping_replica_ends_its_requests_first() {
    let site = Site::new("");
    let mut stopping = site.start("");
    let other = site.start("");
    let digest = Digest::of(b"abcd");
    let mut push = stopping.open(&format!("POST /v2/app/blobs/uploads/?digest={digest}"), 4).unwrap();
    push.write_all(b"ab").unwrap();
    eventually("the first half", || (stopping.metric("blob_received_bytes_total") == 2).then_some(()));
    stopping.server.signal(Signal::TERM);
    eventually("the stop", || stopping.server.log().contains("stopping").then_some(()));
    push.write_all(b"cd").unwrap();
    Response::read(push).unwrap().is(201);
    assert!(stopping.server.wait().success());
    assert_eq!(other.blob("app", &digest).text(), "abcd");
}
