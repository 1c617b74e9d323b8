use std::io::Write;
use std::net::TcpStream;
use std::os::unix::fs::MetadataExt;

use davit_testkit::mock::{Mock, reply};
use davit_testkit::node::{answer, sample};
use davit_testkit::{Server, eventually};
use serde_json::{Value, json};

use super::{Registry, node};

#[test]
fn the_api_offers_what_the_command_line_does_and_counts_the_work_of_both() {
    let node = node();
    let a = node.image("a", 8);
    node.image("b", 8);
    let mut daemon = node.daemon("--json");
    assert_eq!(node.api("POST /v1/prefetch", &node.read("a.json")).1["cached"], false);
    let (status, created) = node.api("PUT /v1/instances/vm", &node.read("a.json"));
    assert_eq!((status, &created["cached"], &created["rootdisk_path"]), (201, &json!(true), &json!(node.disk(&a))));
    assert_eq!(node.api("PUT /v1/instances/vm", &node.read("a.json")).0, 200);
    node.create("by-hand", "b").ok();
    for (route, command) in
        [("instances", "instance list"), ("instances/vm", "instance show vm"), ("cache", "cache list")]
    {
        assert_eq!(node.api(&format!("GET /v1/{route}"), ""), (200, node.call(command).ok().json()));
    }
    let config = node.api("GET /v1/instances/vm/firecracker?kernel=/k&memory=1Gi&vcpus=2", "").1;
    assert_eq!(config["machine-config"], json!({"vcpu_count": 2, "mem_size_mib": 1024}));
    assert_eq!(node.api("DELETE /v1/instances/by-hand", "").1["deleted"], true);
    assert_eq!(node.api("POST /v1/cache/gc", r#"{"max_bytes": 0}"#).1["reached_target"], false);
    assert_eq!(node.api("POST /v1/cache/check", "").1, json!({"ok": true, "damage": []}));
    assert_eq!(node.api("GET /v1/status", "").1["instances"], 1);

    let page = node.api("GET /metrics", "").1;
    for (series, value) in [
        ("davit_rootdisk_cache_hits_total", 2.0),
        ("davit_rootdisk_cache_misses_total", 2.0),
        ("davit_image_pull_duration_seconds_count", 2.0),
        (r#"davit_rootdisk_build_duration_seconds_bucket{le="900"}"#, 2.0),
        (r#"davit_instance_starts_total{result="ok"}"#, 3.0),
        (r#"davit_cache_evictions_total{kind="disk"}"#, 1.0),
        (r#"davit_cache_bytes{kind="blob"}"#, 0.0),
    ] {
        assert_eq!(sample(page.as_str().unwrap(), series), value, "{series}");
    }
    assert!((16_384.0..20_000.0).contains(&sample(page.as_str().unwrap(), "davit_image_downloaded_bytes_total")));

    assert!(daemon.stop().success() && !node.path("api.sock").exists());
    let logs: Vec<Value> = daemon.log().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let about = |message: &str| logs.iter().find(|log| log["message"] == message).unwrap()["spans"][0].clone();
    assert_eq!(
        about("the instance is ready"),
        json!({"name": "instance", "instance_id": "vm", "resolved_digest": a.digest})
    );
    assert!(about("the instance is gone")["resolved_digest"].is_string());
}

#[test]
fn every_refusal_is_json_with_a_reason() {
    let node = node();
    node.image("a", 8);
    node.image("b", 8);
    node.spec("absent", json!({"ref": "oci:images", "resolved_digest": davit_oci::Digest::of(b"")}));
    let _daemon = node.daemon("");
    node.create("vm", "a").ok();
    for (request, body, status, reason) in [
        ("PUT /v1/instances/vm", node.read("b.json"), 409, "instance_exists"),
        ("PUT /v1/instances/new", node.read("absent.json"), 404, "image_pull_failed"),
        ("PUT /v1/instances/new", "{".into(), 400, "invalid_usage"),
        ("PUT /v1/instances/new", " ".repeat((1 << 20) + 1), 413, "invalid_usage"),
        ("PUT /v1/instances/..%2Fout", node.read("a.json"), 400, "invalid_usage"),
        ("GET /v1/instances/%ff", String::new(), 400, "invalid_usage"),
        ("GET /v1/instances/new", String::new(), 404, "not_found"),
        ("GET /v1/instances/vm/firecracker?kernal=x", String::new(), 400, "invalid_usage"),
        ("POST /v1/cache/gc", r#"{"dryrun": true}"#.into(), 400, "invalid_usage"),
        ("GET /v1/cache/gc", String::new(), 405, "invalid_usage"),
        ("GET /v2/", String::new(), 404, "not_found"),
    ] {
        let (got, error) = node.api(request, &body);
        assert_eq!((got, &error["reason"]), (status, &json!(reason)), "{request}: {error}");
    }
}

#[test]
fn the_socket_is_its_owners_alone_and_the_port_has_only_metrics() {
    let node = node();
    let daemon = node.daemon("--metrics-listen 127.0.0.1:0");
    assert_eq!(node.path("api.sock").metadata().unwrap().mode() & 0o777, 0o600);
    node.davit("daemon --socket api.sock").exits(2).says("another davit daemon");
    let log = daemon.log();
    let address = log.split("address=").nth(1).unwrap().lines().next().unwrap();
    for (path, status) in [("/metrics", 200), ("/v1/instances", 404)] {
        let mut port = TcpStream::connect(address).unwrap();
        port.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes()).unwrap();
        assert_eq!(answer(port).0, status);
    }
    drop(daemon);
    let _after_a_kill = node.daemon("");
    node.write("file", "precious");
    node.davit("daemon --socket file").exits(2).says("not a socket");
    assert_eq!(node.read("file"), "precious");
    node.davit("daemon --webhook example").exits(2);
    node.davit("daemon --key missing.pub").exits(2);
}

#[test]
fn idle_clients_of_the_port_cannot_use_up_the_daemons_descriptors() {
    let node = node();
    node.image("a", 8);
    let script = r#"ulimit -n 100; exec "$0" daemon --socket api.sock --metrics-listen 127.0.0.1:0"#;
    let daemon = Server::spawn(node.program("sh").args(["-c", script, env!("CARGO_BIN_EXE_davit")]));
    let log = eventually("the socket", || Some(daemon.log()).filter(|log| log.contains("the node is ready")));
    let address = log.split("address=").nth(1).unwrap().lines().next().unwrap();
    let _idle: Vec<_> = (0..110).map(|_| TcpStream::connect(address).unwrap()).collect();
    assert_eq!(node.api("PUT /v1/instances/vm", &node.read("a.json")).0, 201);
}

#[test]
fn a_start_outlives_its_client_and_a_delete_cancels_it() {
    let node = node();
    let registry = Registry::closed(&node, &node.image("a", 8));
    let _daemon = node.daemon("");
    let abandoned = node.send("PUT /v1/instances/kept", &node.read("remote.json"));
    registry.await_pull();
    drop(abandoned);
    let waiting = node.send("PUT /v1/instances/dropped", &node.read("remote.json"));
    eventually("the second start", || node.path("root/locks/instance-dropped").exists().then_some(()));
    eventually("its end", || (node.api("DELETE /v1/instances/dropped", "").1["interrupted"] == true).then_some(()));
    let (status, error) = answer(waiting);
    assert_eq!((status, &error["reason"]), (409, &json!("cancelled")));
    registry.open();
    eventually("the first start", || (node.api("GET /v1/instances/kept", "").0 == 200).then_some(()));
}

#[test]
fn the_webhook_hears_of_a_degraded_node_and_of_its_recovery() {
    let node = node();
    node.image("a", 256);
    node.image("b", 256);
    node.create("a", "a").ok();
    let one = node.cached("disk")[0]["bytes"].as_u64().unwrap();
    let hook = Mock::new(|request| reply([503, 400].get(request.number).copied().unwrap_or(204), ""));
    let daemon = format!("[daemon]\nwebhook = 'http://{}/s3cret'\ninterval = '100ms'\nnode = 'n1'", hook.address);
    node.write("davit.toml", format!("[cache]\nmax_bytes = {}\n{daemon}", one * 3 / 2));
    let daemon = node.daemon("--config davit.toml -vv");
    let hears = |status: &str| {
        let last = || serde_json::from_slice::<Value>(&hook.requests().pop()?.body).ok();
        eventually(status, || last().filter(|report| report["status"] == status))
    };
    assert_eq!(hears("ready")["node"], "n1");
    assert_eq!(node.api("PUT /v1/instances/b", &node.read("b.json")).0, 507);
    assert_eq!(hears("degraded")["reason"], "disk_full");
    node.call("instance delete a").ok();
    hears("ready");
    assert!(daemon.log().contains("cannot report to the webhook") && !daemon.log().contains("s3cret"));
}

#[test]
fn a_mistaken_request_changes_nothing_and_the_daemons_own_fault_is_not_the_clients() {
    let node = node();
    node.image("a", 8);
    node.write("key.pub", davit_testkit::pki::Key::generate().public_pem());
    let _daemon = node.daemon("--key key.pub");
    for route in ["gc?dry_run=true", "check?repair=true"] {
        assert_eq!(node.api(&format!("POST /v1/cache/{route}"), "").0, 400, "{route}");
    }
    node.run("rm key.pub").ok();
    assert_eq!(node.api("PUT /v1/instances/vm", &node.read("a.json")).0, 500);
}
