//! Hosts as they really are, as far as a test can set them up without root. The interop suite has the rest.

use std::fs::{self, File};
use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::{Duration, SystemTime};

use davit_testkit::node::Node;
use davit_testkit::{Run, Server, eventually};
use rustix::process::Signal;
use serde_json::json;

fn node() -> Node {
    Node::new(crate::sandbox())
}

/// A node whose layout `repo` has the packages `1`, `2` and `3`. Their program prints its version.
fn node_with_packages() -> Node {
    let node = node();
    for version in 1..=3 {
        let program = node.write("build/bin/run", format!("#!/bin/sh\necho {version}\n"));
        fs::set_permissions(program, PermissionsExt::from_mode(0o755)).unwrap();
        node.davit(&format!("push oci:repo:{version} build")).ok();
    }
    node
}

/// davit, after the shell command `setup`.
fn after(node: &Node, setup: &str, args: &str) -> Command {
    let mut command = node.program("sh");
    command.args(["-c", &format!(r#"{setup} && exec "$@""#), "sh", env!("CARGO_BIN_EXE_davit")]);
    command.args(args.split_whitespace());
    command
}

fn install_args(tag: &str) -> String {
    format!("install oci:repo:{tag} --agent a --package p --allow-unsigned")
}

/// Returns the version's folder.
fn install(node: &Node, tag: &str) -> PathBuf {
    node.davit(&install_args(tag)).ok().line().into()
}

fn active_version(node: &Node) -> String {
    node.run("sh root/packages/a/stored_packages/p/current/bin/run").ok().line().to_owned()
}

fn hold_lock(node: &Node, name: &str) -> File {
    let file = File::open(node.write(format!("root/locks/{name}"), "")).unwrap();
    file.lock().unwrap();
    file
}

#[test]
fn a_wait_for_a_lock_says_so_and_goes_on_when_the_lock_is_free() {
    let node = node();
    let lock = hold_lock(&node, "instance-vm");
    let mut delete = Server::spawn(&mut node.command("instance delete vm"));
    eventually("the message", || delete.log().contains("for the lock on instance vm").then_some(()));
    lock.unlock().unwrap();
    assert!(delete.wait().success(), "{}", delete.log());
}

#[test]
fn a_wait_for_a_lock_ends() {
    let node = node();
    let _lock = hold_lock(&node, "agent-a");
    let run = Run::of(node.command("rollback --agent a --json").env("DAVIT_LOCK_TIMEOUT", "50ms"));
    assert_eq!(run.exits(6).says("gave up after 50ms").error()["reason"], "lock_timeout");
}

#[test]
fn the_pull_timeout_covers_a_silent_registry_and_the_failure_names_the_start() {
    let node = node();
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let image = format!("{}/app", silent.local_addr().unwrap());
    let digest = davit_oci::Digest::of(b"");
    node.spec("silent", json!({"ref": image, "resolved_digest": digest}));
    node.write("davit.toml", "[cache]\npull_timeout = '100ms'");

    node.call(&format!("disk {image}:1")).exits(4).says("within 100ms");
    let error = node.create("vm", "silent").exits(4).says("within 100ms").error();
    assert_eq!([&error["instance_id"], &error["resolved_digest"]], ["vm", digest.as_str()]);
}

#[test]
fn a_hangup_cancels_a_command_unless_it_is_ignored() {
    let node = node();
    for (setup, status) in [("true", 130), ("trap '' HUP", 0)] {
        let lock = hold_lock(&node, "instance-vm");
        let mut delete = Server::spawn(&mut after(&node, setup, "instance delete vm"));
        eventually("the wait", || delete.log().contains("waiting").then_some(()));
        delete.signal(Signal::HUP);
        if status == 0 {
            lock.unlock().unwrap();
        }
        assert_eq!(delete.wait().code(), Some(status), "{setup}");
    }
}

/// Whether the process has a handler for SIGTERM, and its first thread waits.
fn is_waiting_and_stoppable(pid: u32) -> bool {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let caught = status.lines().find_map(|line| u64::from_str_radix(line.strip_prefix("SigCgt:")?.trim(), 16).ok());
    status.contains("(sleeping)") && caught.unwrap() & (1 << (Signal::TERM.as_raw() - 1)) != 0
}

#[test]
fn a_command_that_waits_for_a_pipe_stops_at_a_signal() {
    let node = node();
    node.davit("keygen").ok();
    node.run("mkfifo fifo").ok();
    for args in [
        "instance create vm --spec -",
        "install --file /dev/stdin",
        "verify oci:repo:1 --key fifo",
        "public-key --key cosign.key --output fifo",
        "login 127.0.0.1:1 -u ann --password-stdin",
        "attest oci:repo:1 --key cosign.key --type spdxjson --predicate -",
        "copy oci-archive:- oci:out",
        "sign-blob /dev/stdin --key cosign.key --bundle out.json",
    ] {
        let mut command = Server::spawn(node.command(args).stdin(Stdio::piped()));
        eventually(args, || is_waiting_and_stoppable(command.pid()).then_some(()));
        command.signal(Signal::TERM);
        assert_eq!(command.wait().code(), Some(130), "{args}: {}", command.log());
    }

    let mut asks_for_password = node.command("keygen --output-key-prefix new");
    let mut keygen = Server::spawn(asks_for_password.env_remove("COSIGN_PASSWORD").stdin(Stdio::piped()));
    eventually("the wait", || is_waiting_and_stoppable(keygen.pid()).then_some(()));
    assert_eq!(keygen.stop().code(), Some(130));
    assert!(!node.path("new.key").exists());
}

#[test]
fn a_wait_for_the_file_of_logins_ends() {
    let node = node();
    node.write("logins/auth.json", "{}");
    let folder = File::open(node.path("logins")).unwrap();
    folder.lock().unwrap();
    let mut logout = node.command("logout 127.0.0.1:1 --authfile logins/auth.json");
    Run::of(logout.env("DAVIT_LOCK_TIMEOUT", "50ms")).exits(6).says("the file of logins");
}

#[test]
fn a_limit_on_the_size_of_files_is_a_local_error() {
    let node = node();
    node.image("a", 8);
    Run::of(&mut after(&node, "ulimit -f 8", "disk oci:images:a")).exits(6).says("too large");
}

#[test]
fn a_hangup_makes_the_daemon_read_its_config_again_and_a_bad_one_changes_nothing() {
    let node = node();
    node.write("davit.toml", "[daemon]\nnode = 'old'");
    let daemon = node.daemon("--config davit.toml");
    for (config, message) in [("[daemon]\nnode = 'new'", "reloaded the config"), ("[daemon", "stays as it was")] {
        node.write("davit.toml", config);
        daemon.signal(Signal::HUP);
        eventually(message, || daemon.log().contains(message).then_some(()));
        assert_eq!(node.api("GET /v1/status", "").1["node"], "new");
    }
}

#[test]
fn the_daemon_is_degraded_while_its_key_is_gone() {
    let node = node();
    node.davit("keygen").ok();
    node.write("davit.toml", "[cache]\nmin_free_bytes = 0");
    let _daemon = node.daemon("--key cosign.pub --config davit.toml");
    assert_eq!(node.api("GET /v1/status", "").1["status"], "ready");

    fs::remove_file(node.path("cosign.pub")).unwrap();
    let (_, status) = node.api("GET /v1/status", "");
    assert_eq!(status["status"], "degraded");
    assert!(status["message"].as_str().unwrap().contains("cosign.pub"), "{status}");
}

#[test]
fn a_disk_that_was_used_in_the_future_is_evicted_first() {
    let node = node();
    let [stale, recent] = ["stale", "recent"].map(|name| node.disk(&node.image(name, 8)));
    node.call("disk oci:images:recent").ok();
    node.call("disk oci:images:stale").ok();
    let next_year = SystemTime::now() + Duration::from_secs(365 * 86_400);
    File::open(stale.with_extension("meta.json")).unwrap().set_modified(next_year).unwrap();

    let order: Vec<_> = node.cached("disk").iter().map(|disk| disk["path"].clone()).collect();
    assert_eq!(order, [json!(stale), json!(recent)]);
}

#[test]
fn under_no_umask_is_the_state_or_a_key_or_a_disk_world_writable() {
    let node = node_with_packages();
    node.image("app", 8);
    fs::remove_dir_all(node.path("root")).ok();
    for args in [
        &install_args("1"),
        "instance create vm --spec app.json",
        "cache gc",
        "keygen",
        "disk oci:images:app -o disk.ext4",
    ] {
        Run::of(&mut after(&node, "umask 000", args)).ok();
    }
    assert_eq!(node.run("find root cosign.pub disk.ext4 ! -type l -perm -002").ok().stdout, "");
}

#[test]
fn a_strict_umask_closes_a_new_agent_and_not_an_upgrade() {
    let node = node_with_packages();
    let closed_to_others = || node.run("find root/packages/a ! -type l ! -perm -004").ok().stdout;
    Run::of(&mut after(&node, "umask 022", &install_args("1"))).ok();
    for args in [&install_args("2"), &install_args("3"), "rollback --agent a"] {
        Run::of(&mut after(&node, "umask 077", args)).ok();
        assert_eq!(closed_to_others(), "", "{args}");
    }

    node.davit("uninstall --agent a").ok();
    Run::of(&mut after(&node, "umask 077", &install_args("1"))).ok();
    assert_eq!(closed_to_others().lines().next(), Some("root/packages/a"));
}

#[test]
fn the_same_release_under_another_name_keeps_the_rollback_version_and_a_folder_in_use() {
    let node = node_with_packages();
    let digest = node.call("resolve oci:repo:2").ok().json()["digest"].as_str().unwrap().to_owned();
    install(&node, "1");
    let by_tag = install(&node, "2");
    let mut program = Server::spawn(node.program("sleep").arg("600").current_dir(&by_tag));

    let by_digest = install(&node, &format!("2@{digest}"));
    assert!(by_tag.exists() && by_digest != by_tag);
    assert_eq!(node.call("list").ok().json()["packages"].as_array().unwrap().len(), 2);

    program.stop();
    install(&node, &format!("2@{digest}"));
    assert!(!by_tag.exists());
    node.davit("rollback --agent a").ok();
    assert_eq!(active_version(&node), "1");
}

#[test]
fn a_repair_removes_an_added_file_and_not_its_version() {
    let node = node_with_packages();
    let previous = install(&node, "1");
    install(&node, "2");
    let added = node.write(previous.join("bin/__pycache__/a.pyc"), "");
    fs::remove_dir_all(node.path("repo")).unwrap();

    assert_eq!(node.call("cache check --repair").ok().json()["damage"][0]["outcome"], "mended");
    assert!(!added.exists());
    node.davit("rollback --agent a").ok();
    assert_eq!(active_version(&node), "1");
}

#[test]
fn a_damaged_record_or_state_hides_and_blocks_nothing_else() {
    let node = node_with_packages();
    for (agent, package) in [("a", "q"), ("b", "p")] {
        node.davit(&format!("install oci:repo:1 --agent {agent} --package {package} --allow-unsigned")).ok();
    }
    install(&node, "1");
    node.write("root/packages/b/active/.state.json", "");
    for record in fs::read_dir(node.path("root/packages/a/records/q")).unwrap() {
        node.write(record.unwrap().path(), "");
    }

    let listed = node.call("list").ok().says("agent b is left out").says("records/q").json();
    assert_eq!(listed["packages"].as_array().unwrap().len(), 1);
    install(&node, "2");
    node.davit("rollback --agent a --package p").ok();
    assert_eq!(active_version(&node), "1");
}

#[test]
fn a_limit_on_open_files_is_a_local_error_and_costs_no_version() {
    let node = node_with_packages();
    let versions = [install(&node, "1"), install(&node, "2")];
    let mut statuses = Vec::new();
    for limit in (4..32).step_by(2) {
        let run = Run::of(&mut after(&node, &format!("ulimit -n {limit}"), "cache check --repair --json"));
        assert!(!run.stderr.contains("panicked") && !run.stdout.contains("package"), "{run:?}");
        statuses.push(run.status.unwrap());
    }
    node.davit("keygen").ok();
    node.davit("sign oci:repo:1 --key cosign.key").ok();
    for limit in 6..16 {
        let mut verify = after(&node, &format!("ulimit -n {limit}"), "verify oci:repo:1 --key cosign.pub");
        statuses.push(Run::of(&mut verify).status.unwrap());
    }
    statuses.sort_unstable();
    statuses.dedup();
    assert_eq!(statuses, [0, 6]);
    assert!(versions.iter().all(|version| version.exists()));
}
