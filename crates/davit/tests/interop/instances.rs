//! Instances against the real things: a guest under QEMU, a file system that fills up, and promtool.

use std::path::PathBuf;

use davit_testkit::node::{Node, noise};
use davit_testkit::peers::in_repository;
use davit_testkit::{Run, Server};
use serde_json::{Value, json};

/// Spares the kernel the work that is slowest under emulation.
const IN_A_HURRY: &str = "quiet acpi=off nokaslr mitigations=off cryptomgr.notests no_timer_check init_on_alloc=0";

fn node() -> Node {
    Node::new(crate::sandbox())
}

/// The folder that a script of `tools/` prints.
fn folder_of(tool: &str) -> PathBuf {
    Run::of(&mut std::process::Command::new(in_repository(tool))).ok().line().into()
}

/// QEMU with what the Firecracker config says, and no network device. Its stdout is the console.
pub fn qemu_for(node: &Node, config: &Value) -> std::process::Command {
    let text = |value: &Value| value.as_str().unwrap().to_owned();
    let source = &config["boot-source"];
    let memory = config["machine-config"]["mem_size_mib"].to_string();
    let mut qemu = node.program("qemu-system-x86_64");
    qemu.args("-accel tcg -nodefaults -nic none -display none -serial stdio -no-reboot".split(' '))
        .args(["-m", &memory]);
    for (flag, field) in [("-kernel", "kernel_image_path"), ("-initrd", "initrd_path"), ("-append", "boot_args")] {
        qemu.args([flag, &text(&source[field])]);
    }
    for drive in config["drives"].as_array().unwrap() {
        let mode = if drive["is_read_only"] == true { "on" } else { "off" };
        qemu.args(["-drive", &format!("file={},format=raw,if=virtio,readonly={mode}", text(&drive["path_on_host"]))]);
    }
    qemu
}

/// Returns the console's output.
fn boot(node: &Node, config: &Value) -> String {
    let mut guest = Server::spawn(&mut qemu_for(node, config));
    assert!(guest.wait().success());
    guest.log()
}

#[test]
fn slim_boots_and_what_the_guest_writes_lands_on_the_scratch_disk() {
    let node = node();
    let guest = folder_of("tools/setup/instances").with_file_name("guest");
    let mut build = node.program(in_repository("examples/initramfs/build"));
    let modules = "virtio_ring virtio virtio_pci_legacy_dev virtio_pci_modern_dev virtio_pci virtio_blk overlay";
    let modules = modules.split(' ').map(|name| guest.join(format!("{name}.ko"))).filter(|path| path.exists());
    Run::of(build.arg(guest.join("busybox")).arg("initrd").args(modules)).ok();

    node.davit(&format!("copy oci:{}:slim oci:images:slim", folder_of("tools/bench-images").display())).ok();
    let script =
        r#"echo "$(id -un) in $PWD: $GREETING" >>/tmp/proof; cat /tmp/proof; sh -c 'ls /etc/debian_version'; exit 3"#;
    let mut umoci = node.program("umoci");
    umoci.args("config --image images:slim --config.user nobody --config.workingdir /var/lib".split(' '));
    umoci.args(["--config.env", "GREETING=it's me", "--config.entrypoint", "sh", "--config.entrypoint", "-c"]);
    Run::of(umoci.args(["--config.cmd", script])).ok();
    let digest = node.call("resolve oci:images:slim").ok().json()["manifests"][0]["digest"].clone();
    node.write("spec.json", json!({"image": {"ref": "oci:images", "resolved_digest": digest}}).to_string());

    let kernel = guest.join("vmlinuz");
    let machine = |more: &str| {
        let args = format!("console=ttyS0 panic=1 {IN_A_HURRY} {more}");
        node.write(
            "davit.toml",
            format!("[firecracker]\nkernel = {kernel:?}\ninitrd = 'initrd'\nmemory = '128Mi'\nboot_args = '{args}'"),
        );
        let instance = node.call("instance create vm --spec spec.json --firecracker-config vm.json").ok().json();
        (instance, serde_json::from_str::<Value>(&node.read("vm.json")).unwrap())
    };
    let (instance, mut config) = machine("");
    let root = instance["rootdisk_path"].as_str().unwrap();
    let scratch = instance["scratch_path"].as_str().unwrap();
    let hash = || node.run(&format!("cksum {root}")).ok().stdout;
    let before = hash();
    let console = boot(&node, &config);
    let proof = "nobody in /var/lib: it's me";
    assert!(console.contains(proof) && console.contains("init: the workload exited with status 3"), "{console}");

    // Again, told by a third drive. Nothing but the guest's own mount protects the root disk this time.
    config = machine(&format!("pad.ding={}", "x".repeat(1300))).1;
    assert_eq!(config["drives"][2]["drive_id"], "process");
    config["drives"][0]["is_read_only"] = false.into();
    let console = boot(&node, &config);
    assert_eq!(console.matches(proof).count(), 2, "{console}");

    assert_eq!(hash(), before);
    node.call("cache check").ok();
    let replayed = node.run(&format!("e2fsck -fp {scratch}"));
    assert!(matches!(replayed.status, Some(0 | 1)), "{replayed:?}");
    let written = Run::of(node.program("debugfs").args(["-R", "cat /upper/tmp/proof", scratch])).ok();
    assert_eq!(written.stdout, format!("{proof}\n{proof}\n"));
}

/// A tmpfs in a node's sandbox, for as long as it lives.
struct Mounted<'a>(&'a Node, &'a str);

impl<'a> Mounted<'a> {
    fn new(node: &'a Node, folder: &'a str, size: &str) -> Self {
        std::fs::create_dir_all(node.path(folder)).unwrap();
        node.run(&format!("mount -t tmpfs -o size={size} tmpfs {folder}")).ok();
        Self(node, folder)
    }

    /// Takes every free block.
    fn fill(&self) -> PathBuf {
        self.0.run(&format!("dd if=/dev/zero of={}/filler bs=4k", self.1)).exits(1);
        self.0.path(self.1).join("filler")
    }
}

impl Drop for Mounted<'_> {
    fn drop(&mut self) {
        self.0.run(&format!("umount --lazy {}", self.1));
    }
}

#[test]
fn a_full_disk_gives_disk_full_and_the_node_recovers() {
    let node = node();
    let _root = Mounted::new(&node, "root", "16m");
    let [a, b, c] = ["a", "b", "c"].map(|name| node.image(name, 4 << 10));
    ["a", "b"].iter().for_each(|name| drop(node.create(name, name).ok()));
    assert_eq!(node.create("c", "c").exits(6).error()["reason"], "disk_full");
    assert_eq!(node.status(), "degraded");
    node.call("instance delete a").ok();
    assert_eq!(node.status(), "ready");
    node.create("c", "c").ok();
    assert_eq!([a, b, c].map(|image| node.disk(&image).exists()), [false, true, true]);
    node.call("cache check").ok();
}

#[test]
fn a_build_that_runs_out_of_room_evicts_and_tries_again_or_else_leaves_nothing() {
    let node = node();
    let _root = Mounted::new(&node, "root", "16m");
    // Far larger than its layer lets on.
    let swelling = |name: &str, mib: usize| {
        let image = node.layout.image(name, &[vec![davit_testkit::tar::file(name, noise(name, 1).repeat(mib << 10))]]);
        node.spec(name, json!({"ref": "oci:images", "resolved_digest": image.digest}));
        image
    };
    let old = swelling("old", 9);
    swelling("new", 9);
    swelling("more", 9);
    node.call("disk oci:images:old").ok();
    node.create("new", "new").ok();
    assert!(!node.disk(&old).exists());
    assert_eq!(node.create("more", "more").exits(6).says("No space left").error()["reason"], "disk_full");
    assert!(node.cached("temporary").is_empty());
    assert_eq!(node.status(), "degraded");
    node.run("mount -o remount,size=32m root").ok();
    assert_eq!(node.status(), "ready");
    node.create("more", "more").ok();
}

#[test]
fn with_no_free_block_status_metrics_delete_and_gc_still_work() {
    let node = node();
    let root = Mounted::new(&node, "root", "8m");
    let image = node.image("a", 2 << 10);
    node.create("vm", "a").ok();
    node.call("cache gc --max-bytes 0").ok();
    root.fill();
    assert_eq!(node.create("second", "a").exits(6).error()["reason"], "disk_full");
    node.create("vm", "a").ok();
    assert_eq!(["davit_node_degraded", "davit_database_up"].map(|series| node.metric(series)), [1.0; 2]);
    node.call("instance delete vm").ok();
    root.fill();
    node.call("cache gc").ok();
    assert!(!node.disk(&image).exists());
    assert_eq!(node.status(), "ready");
}

#[test]
fn a_full_volume_pool_of_its_own_degrades_the_node_and_costs_the_cache_nothing() {
    let node = node();
    let volume = Mounted::new(&node, "root/instances", "4m");
    node.image("a", 8);
    let other = node.image("other", 8);
    node.call("disk oci:images:other").ok();
    node.create("vm", "a").ok();
    let filler = volume.fill();
    assert_eq!(node.create("second", "a").exits(6).error()["reason"], "disk_full");
    assert_eq!((node.status().as_str(), node.metric(r#"davit_pool_pressure_ratio{pool="volume"}"#)), ("degraded", 1.0));
    assert!(node.disk(&other).exists());
    std::fs::remove_file(filler).unwrap();
    node.create("second", "a").ok();
}

#[test]
fn promtool_accepts_the_metrics_and_the_rules_and_the_rules_use_no_other_metrics() {
    let node = node();
    node.image("a", 8);
    node.write("davit.toml", "[cache]\nmax_bytes = '1Gi'");
    let _daemon = node.daemon("--config davit.toml");
    node.create("vm", "a").ok();
    let page = node.run("curl -sSf --unix-socket api.sock http://davit/metrics").ok().stdout;
    let scraped = std::fs::File::open(node.write("metrics", &page)).unwrap();
    let linted = Run::of(node.program("promtool").args(["check", "metrics"]).stdin(scraped)).ok();
    assert_eq!(linted.stdout + &linted.stderr, "");

    let rules = in_repository("examples/prometheus/alerts.yml");
    node.run(&format!("promtool check rules {}", rules.display())).ok();
    let words = node.read(rules);
    for metric in words.split(|c: char| !c.is_alphanumeric() && c != '_').filter(|word| word.starts_with("davit_")) {
        assert!(page.lines().any(|line| line.split([' ', '{']).next() == Some(metric)), "{metric}");
    }
}

#[test]
fn another_user_cannot_open_the_socket() {
    let node = node();
    let _daemon = node.daemon("");
    node.run("chmod 755 .").ok();
    let curl = "curl -sSf --unix-socket api.sock http://davit/v1/status";
    node.run(curl).ok();
    // 7: it could not connect.
    node.run(&format!("setpriv --reuid 65534 --regid 65534 --clear-groups {curl}")).exits(7);
}
