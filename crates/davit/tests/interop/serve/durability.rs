//! The order of system calls in a push, which is what decides after a power cut.

use davit_oci::Digest;
use davit_testkit::{serve, trace};

use super::suite::client::Client;

#[test]
fn all_that_a_push_wrote_is_synced_before_its_201() {
    let sandbox = crate::sandbox();
    let server = serve(&sandbox, &sandbox.path("storage").display().to_string(), "");
    let verdict = trace::of_server(&sandbox, server.pid(), &["storage"], "HTTP/1.1 201", || {
        let client = Client::new(&server.address);
        let upload = client.start_upload("team/app");
        client.send(&format!("PATCH {upload}"), "chunk").is(202);
        client.ask(&format!("PUT {upload}?digest={}", Digest::of(b"chunk"))).is(201);
        let image = client.push_image("team/app", "v1", "layer");
        client.push("team/app", "", &client.prepare_nv2("team/app", &image, "jwt"));
        client.ask("GET /v2/");
    });
    assert_eq!(verdict.safely_named("tags/v1/current/link").acknowledged, 6);
}
