//! What a mirror makes of an upstream whose referrers route misbehaves.

use std::sync::{Arc, Mutex};

use davit_oci::{Descriptor, Manifest, media};
use davit_testkit::mock::{Mock, reply};
use davit_testkit::serve;
use serde_json::json;

use crate::sandbox;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Upstream {
    Healthy,
    /// An ingress with nothing behind it.
    Away,
    RouteAnswers(u16),
    /// The route still answers 400, and the referrer is gone.
    Deleted,
}

#[test]
fn a_mirror_withdraws_a_referrer_only_on_the_upstreams_word() {
    let mut content = json!({"schemaVersion": 2, "config": Descriptor::of(media::EMPTY, b"{}")});
    let image = Manifest::from_json(&content).unwrap();
    content["subject"] = json!(image.descriptor());
    let referrer = Manifest::from_json(&content).unwrap();
    let digest = referrer.digest().to_string();

    let state = Arc::new(Mutex::new(Upstream::Healthy));
    let current = Arc::clone(&state);
    let upstream = Mock::new(move |request| {
        let path = request.target.as_str();
        let is_route = path.ends_with(&format!("/referrers/{}", image.digest()));
        match *current.lock().unwrap() {
            Upstream::Away => reply(404, "no route"),
            Upstream::RouteAnswers(status) if is_route => reply(status, "{}").header("Location", "/elsewhere"),
            Upstream::Deleted if is_route => reply(400, ""),
            _ if is_route => reply(200, json!({"manifests": [referrer.referrer_descriptor()]}).to_string())
                .header("Content-Type", media::INDEX),
            _ if path.ends_with("/v1") || path.ends_with(image.digest().as_str()) => reply(200, image.bytes()),
            now if now != Upstream::Deleted && path.ends_with(&format!("/manifests/{}", referrer.digest())) => {
                reply(200, referrer.bytes())
            }
            _ => reply(404, json!({"errors": [{"code": "MANIFEST_UNKNOWN"}]}).to_string()),
        }
    });

    let sandbox = sandbox();
    sandbox.write("davit.toml", "[network]\nretries = 0\n[serve.mirror]\nttl = 0");
    let mirror = serve(&sandbox, "cache", &format!("--config davit.toml --mirror up={}", upstream.address));
    let faults = [400, 303, 200, 404, 500].map(Upstream::RouteAnswers);
    for now in [Upstream::Healthy, Upstream::Away].into_iter().chain(faults).chain([Upstream::Deleted]) {
        *state.lock().unwrap() = now;
        let tree = sandbox.davit(&format!("tree --json --retries 0 {}/up/app:v1", mirror.address));
        assert_eq!(tree.ok().stdout.contains(&digest), now != Upstream::Deleted, "{now:?}");
    }
}
