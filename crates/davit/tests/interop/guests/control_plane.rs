//! A Firecracker config with davit's own init, booted by QEMU in Firecracker's place.

use std::io::Write;
use std::os::unix::net::UnixStream;

use davit_testkit::{Run, Server};
use serde_json::json;

use super::{assert_clean_scratch, await_output, kernel, node};
use crate::instances::qemu_for;

#[test]
fn ctrl_alt_del_stops_the_workload_cleanly_and_show_has_its_status() {
    let node = node();
    let script =
        r#"trap 'echo "$PASSWORD" >kept; exit 7' QUIT; echo "ready on $(hostname)"; while :; do sleep 0.1; done"#;
    let process = json!({
        "entrypoint": ["sh", "-c", script], "env": {"PASSWORD": "hunter2"}, "stop_signal": "SIGQUIT", "stop_timeout": "60s",
    });
    let digest = node.call("resolve oci:images:app").ok().json()["digest"].clone();
    let image = json!({"ref": "oci:images", "resolved_digest": digest});
    node.write(
        "spec.json",
        json!({"image": image, "davit": {"stacked": true, "hostname": "db", "process": process}}).to_string(),
    );

    let mut create =
        node.command("instance create vm --spec spec.json --firecracker-config - --builtin-init --memory 192Mi");
    create
        .arg("--kernel")
        .arg(kernel("bookworm"))
        .args(["--boot-args", "console=ttyS0 reboot=k panic=1 quiet no_timer_check"]);
    let config = Run::of(&mut create).ok().json();

    let mut guest = Server::spawn(qemu_for(&node, &config).args(["-monitor", "unix:monitor,server=on,wait=off"]));
    await_output(&mut guest, "ready on db");
    let mut monitor = UnixStream::connect(node.path("monitor")).unwrap();
    monitor.write_all(b"sendkey ctrl-alt-delete\n").unwrap();
    assert!(guest.wait().success());

    assert_eq!(node.call("instance show vm").ok().json()["exit"], json!({"status": 7, "error": null}));
    assert_clean_scratch(&node, "vm");
    let kept = Run::of(node.program("debugfs").args(["-R", "cat /upper/srv/kept", "root/instances/vm/scratch.ext4"]));
    assert_eq!(kept.ok().stdout, "hunter2\n");
}
