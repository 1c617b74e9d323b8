//! A host whose state folder is `m/root`, with two images and four versions of a package to work from.

use std::cell::Cell;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use davit_testkit::node::Node;
use davit_testkit::{Run, Server, serving};

use super::mount::{FileSystem, MOUNT, Mount};
use super::services;

pub const CURRENT: &str = "m/root/packages/a/stored_packages/p/current";

pub struct Rig {
    /// Declared first, so that it is unmounted before the sandbox is removed.
    pub mount: Mount,
    pub node: Node,
    /// The shell's words before each davit, such as `umask 077; exec`.
    prefix: String,
    /// What the counts are printed under.
    label: String,
    commands: Cell<usize>,
}

impl Rig {
    pub fn new(kind: FileSystem, condition: &str) -> Self {
        let node = Node::new(crate::sandbox());
        node.image("app", 64);
        node.image("other", 64);
        for version in 1..=4 {
            let program = node.write("build/bin/run", format!("#!/bin/sh\necho {version}\n"));
            fs::set_permissions(program, PermissionsExt::from_mode(0o755)).unwrap();
            node.davit(&format!("push oci:repo:{version} build")).ok();
        }
        node.run("chmod -R a+rX .").ok();
        let mount = Mount::new(&node, kind);
        Self { mount, node, prefix: "exec".into(), label: format!("{kind:?}, {condition}"), commands: Cell::new(0) }
    }

    pub fn set_prefix(&mut self, prefix: &str) {
        self.prefix = prefix.to_owned();
    }

    pub fn command(&self, args: &str) -> Command {
        self.commands.set(self.commands.get() + 1);
        let mut command = self.node.program("sh");
        // Another user may have no way to the binary by its path.
        let script = format!(r#"exec 3<"$0"; {} /proc/self/fd/3 "$@""#, self.prefix);
        command.args(["-c", &script, env!("CARGO_BIN_EXE_davit")]).args(args.split_whitespace());
        command.env("DAVIT_ROOT", self.node.path(MOUNT).join("root"));
        command
    }

    pub fn davit(&self, args: &str) -> Run {
        Run::of(&mut self.command(args))
    }

    pub fn install(&self, package: &str, version: u32) -> Run {
        self.davit(&install_args(package, version))
    }

    pub fn create(&self, id: &str) -> Run {
        self.davit(&format!("instance create {id} --spec app.json --json"))
    }

    pub fn serve(&self) -> Server {
        serving(&mut self.command("serve --listen 127.0.0.1:0 --storage m/root/registry"))
    }

    /// What the active version of the package `p` prints. Empty if there is none.
    pub fn active_version(&self) -> String {
        self.node.run(&format!("sh {CURRENT}/bin/run")).line().to_owned()
    }

    pub fn status(&self) -> String {
        self.davit("cache status --json").ok().json()["status"].as_str().unwrap().to_owned()
    }

    /// Leaves two packages with a version to go back to, the instance `vm`, an unpinned disk, and a registry's image.
    pub fn populate(&self) {
        for (package, version) in [("p", 1), ("p", 2), ("q", 1)] {
            self.install(package, version).ok();
        }
        self.create("vm").ok();
        self.davit("disk oci:images:other").ok();
        let mut registry = self.serve();
        self.node.davit(&format!("copy oci:images:app {}/app:1", registry.address)).ok();
        registry.stop();
    }

    /// Runs every family of commands on what [`Rig::populate`] left.
    pub fn exercise(&self) {
        for version in [3, 4] {
            self.install("p", version).ok();
        }
        self.davit("rollback --agent a --package p").ok();
        assert_eq!(self.active_version(), "3");
        self.davit("uninstall --agent a --package q").ok();

        let mut registry = self.serve();
        self.node.davit(&format!("copy oci:images:other {}/other:1", registry.address)).ok();
        self.davit(&format!("disk {}/app:1 --size 16Mi -o m/root/exported.ext4", registry.address)).ok();
        registry.stop();
        self.davit("serve gc --storage m/root/registry --grace 0").ok();
        self.davit("copy oci:images:app oci-archive:m/root/app.tar:1").ok();
        self.node.run("rm m/root/exported.ext4 m/root/app.tar").ok();

        services::exercise(self);

        self.davit("disk oci:images:app --stacked --verity").ok();
        self.create("second").ok();
        self.davit("instance delete vm").ok();
        self.davit("cache gc --max-bytes 0").ok();
        self.davit("cache check").ok();
        assert_eq!(self.status(), "ready");
    }
}

pub fn install_args(package: &str, version: u32) -> String {
    format!("install oci:repo:{version} --agent a --package {package} --allow-unsigned")
}

impl Drop for Rig {
    fn drop(&mut self) {
        println!("hosts: {}: {} commands", self.label, self.commands.get());
    }
}
