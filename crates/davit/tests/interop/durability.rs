//! The order of writes, fsyncs and renames, from strace. `serve` and `supervise` have theirs beside their other tests.

use davit_testkit::node::Node;
use davit_testkit::trace::{self, TraceReport};
use davit_testkit::{Sandbox, serve};

use crate::sandbox;

fn traced(sandbox: &Sandbox, args: &str) -> TraceReport {
    trace::of_run(sandbox, &format!("{} {args}", env!("CARGO_BIN_EXE_davit")), &["root", "out"])
}

#[test]
fn the_check_finds_each_missing_fsync() {
    let sandbox = sandbox();
    for (script, fault) in [
        ("echo x >a; sync a; mv a out/a; sync out; echo done", None),
        ("echo x >b; mv b out/b; sync out", Some("got its name unsynced")),
        ("mkdir c; echo x >c/f; sync c/f; mv c out/c; sync out", Some("got its name unsynced")),
        ("echo x >d; sync d; mv d out/d; echo done; sync out", Some("is unsynced at")),
        ("echo x >out/e; sync out/e out", Some("written under its final name")),
    ] {
        sandbox.write("out/there", "");
        sandbox.write("script", script);
        let faults = trace::of_run(&sandbox, "sh script", &["out"]).faults;
        assert_eq!(faults.is_empty(), fault.is_none(), "{script}: {faults:?}");
        assert!(faults.iter().zip(fault).all(|(found, fault)| found.contains(fault)), "{script}: {faults:?}");
    }
}

#[test]
fn disks_instances_and_collection() {
    let node = Node::new(sandbox());
    node.image("app", 3000);
    node.image("other", 100);
    traced(&node, "disk oci:images:other").safely_named(".ext4").safely_named(".meta.json");
    traced(&node, "disk oci:images:other -o out/copied").safely_named("copied");
    traced(&node, "disk oci:images:other -o out/built --size 8Mi").safely_named("built");
    traced(&node, "instance create cold --spec app.json").safely_named("instances/cold");
    traced(&node, "instance create warm --spec app.json").safely_named("instances/warm");
    for args in ["instance delete cold", "cache gc --max-bytes 0", "cache check --repair"] {
        assert_eq!(traced(&node, args).faults, [""; 0], "{args}");
    }
}

#[test]
fn packages_layouts_and_pulled_files() {
    let sandbox = sandbox();
    let registry = serve(&sandbox, "storage", "");
    traced(&sandbox, "keygen --output-key-prefix out/it").safely_named("it.key");
    for version in 1..=3 {
        let package = format!("{}/agent:{version}", registry.address);
        sandbox.write("agent/bin/deep/agent", version.to_string());
        sandbox.davit(&format!("push {package} agent")).ok();
        sandbox.davit(&format!("sign {package} --key out/it.key")).ok();
        traced(&sandbox, &format!("install {package} --agent a --package p --key out/it.pub")).safely_named("active");
    }
    traced(&sandbox, "rollback --agent a --package p").safely_named("active");
    assert_eq!(traced(&sandbox, "uninstall --agent a --package p").faults, [""; 0]);

    let package = format!("{}/agent:1", registry.address);
    traced(&sandbox, &format!("copy {package} oci:out/layout:1")).safely_named("index.json");
    traced(&sandbox, &format!("copy {package} oci-archive:out/it.tar:1")).safely_named("it.tar");
    traced(&sandbox, &format!("pull {package} -o out/pulled")).safely_named("");
}
