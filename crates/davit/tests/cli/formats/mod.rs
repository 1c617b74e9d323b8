//! Formats stay: this davit opens what each earlier one stored. `fixtures/VERSION.tar.gz` is what `make` left behind
//! when that version ran it, and is never changed once the version is released.

mod make;

use std::path::{Path, PathBuf};

use davit_supervisor::opamp::messages::ConfigStage;
use davit_testkit::node::sample;
use davit_testkit::peers::in_repository;
use davit_testkit::{Run, Sandbox, serve, sidecars};
use serde_json::Value;

use crate::supervise::mock::{Peer, Transport};
use crate::supervise::rig::{Rig, agent_status};

/// The name under which the fixture's root knows the fixture's registry.
const HOST: &str = "registry.example";

fn folder() -> PathBuf {
    in_repository("crates/davit/tests/cli/formats/fixtures")
}

fn fixtures() -> Vec<PathBuf> {
    let all = davit_store::files::list(&folder()).unwrap();
    assert!(!all.is_empty());
    all
}

/// Gives what the fixture's davit printed about the things in it.
fn unpack(fixture: &Path, here: &Sandbox) -> Value {
    println!("{}", fixture.display());
    Run::of(here.program("tar").args(["--no-same-owner", "-xpzf"]).arg(fixture)).ok();
    serde_json::from_str(&here.read("facts.json")).unwrap()
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

#[test]
fn disks_instances_and_signatures_serve_with_no_registry() {
    for fixture in fixtures() {
        let here = crate::sandbox();
        let facts = unpack(&fixture, &here);
        let davit = |args: &str| here.davit(&format!("{args} --offline --json"));
        assert_eq!(davit("cache check").ok().json()["ok"], true);

        let shown = davit("instance show vm").ok().json();
        for key in ["id", "image", "ephemeral_disk_bytes", "process", "rootdisk_key", "created_at"] {
            assert_eq!(shown[key], facts["instance"][key], "{key}");
        }
        let disk = ext4_view::Ext4::load_from_path(text(&shown["rootdisk_path"])).unwrap();
        assert_eq!(disk.read("/hello").unwrap(), b"from the image");
        assert!(ext4_view::Ext4::load_from_path(text(&shown["scratch_path"])).is_ok());
        // The pin holds, although the root has moved.
        davit("cache gc --max-bytes 0").ok();

        let image = format!("{HOST}/app@{} --platform linux/amd64", text(&shown["image"]["resolved_digest"]));
        let again = davit(&format!("disk {image} --key cosign.pub")).ok().json();
        assert_eq!((&again["cached"], &again["path"]), (&true.into(), &shown["rootdisk_path"]));
        assert_eq!(again["signers"][0]["key"], facts["key"]);
        if cfg!(target_arch = "x86_64") {
            assert_eq!(davit("instance create vm --spec spec.json --key cosign.pub").ok().json()["created"], false);
        }

        davit("instance delete vm").ok();
        davit("cache gc --max-bytes 0").ok();
        assert_eq!(davit("cache list").ok().json()["bytes"], 0);
    }
}

/// 0.1.0 had neither stacked disks nor immutable tags.
fn fixtures_after_the_first() -> Vec<PathBuf> {
    let later = fixtures().split_off(1);
    assert!(!later.is_empty());
    later
}

#[test]
fn a_stack_with_hash_trees_and_its_instance_serve_with_no_registry() {
    for fixture in fixtures_after_the_first() {
        let here = crate::sandbox();
        let facts = unpack(&fixture, &here);
        let davit = |args: &str| here.davit(&format!("{args} --root stacked-root --offline --json")).ok().json();
        davit("cache check");
        davit("cache gc --max-bytes 0");

        let shown = davit("instance show stacked");
        assert_eq!((&shown["version"], &shown["davit"]), (&2.into(), &facts["stacked"]["davit"]));
        let image = format!("{HOST}/app@{} --platform linux/amd64", text(&shown["image"]["resolved_digest"]));
        assert_eq!(davit(&format!("disk {image} --stacked --verity --key cosign.pub"))["cached"], true);

        davit("instance delete stacked");
        davit("cache gc --max-bytes 0");
        assert_eq!(davit("cache list")["bytes"], 0);
    }
}

#[test]
fn a_tag_stays_immutable() {
    for fixture in fixtures_after_the_first() {
        let here = crate::sandbox();
        unpack(&fixture, &here);
        let registry = serve(&here, "registry", "");
        let push = here.davit(&format!("oci push-test-artifact --image {}/app:v1", registry.address));
        assert_ne!(push.says("immutable").status, Some(0));
    }
}

#[test]
fn the_database_has_its_counters_and_its_copy_of_a_record() {
    for fixture in fixtures() {
        let here = crate::sandbox();
        let facts = unpack(&fixture, &here);
        assert_eq!(sample(&here.davit("cache metrics").ok().stdout, "davit_instance_starts_total{result=\"ok\"}"), 1.0);
        std::fs::remove_file(here.path("root/instances/vm/instance.json")).unwrap();
        assert_eq!(here.davit("instance show vm --json").ok().json()["created_at"], facts["instance"]["created_at"]);
    }
}

#[test]
fn packages_roll_back_upgrade_and_uninstall() {
    for fixture in fixtures() {
        let here = crate::sandbox();
        unpack(&fixture, &here);
        let active = |agent: &str| here.read(format!("root/packages/{agent}/stored_packages/main/current/agent"));
        assert_eq!(here.davit("list").ok().stdout.matches(&format!("{HOST}/agent:")).count(), 4);
        assert_eq!([active("plain"), active("typed")], ["version 2"; 2]);
        here.davit("rollback --agent plain --package main --offline").ok();
        assert!(here.davit("rollback --agent typed --offline").ok().line().ends_with("/agent --version=1"));
        assert_eq!([active("plain"), active("typed")], ["version 1"; 2]);

        here.write("package/agent", "version 3");
        here.davit("push oci:packages:3 package").ok();
        here.davit("install oci:packages:3 --agent plain --package main --allow-unsigned").ok();
        assert_eq!(active("plain"), "version 3");
        here.davit("uninstall --agent typed").ok();
        assert!(!here.path("root/packages/typed").exists());
        here.davit("cache check").ok();
    }
}

#[test]
fn the_registry_serves_collects_and_takes_a_signature_by_the_old_key() {
    for fixture in fixtures() {
        let here = crate::sandbox();
        let facts = unpack(&fixture, &here);
        let collected = here.davit("serve gc --storage registry --delete-untagged --grace 0s").ok();
        assert!(collected.stdout.contains(text(&facts["untagged"])), "{collected:?}");

        let registry = serve(&here, "registry", "");
        let image = format!("{}/app:1", registry.address);
        let verify = || {
            let chain = "--require-lock --require-policy --max-age 36500d";
            here.davit(&format!("verify {image} --key cosign.pub {chain} --json")).ok().json()
        };
        assert_eq!(verify()["digest"], facts["instance"]["image"]["resolved_digest"]);
        let tree = here.davit(&format!("tree {image}")).ok().stdout;
        assert!(tree.contains("bundle") && tree.contains("simple"), "{tree}");
        sidecars::pull_back(&here, &image);
        here.davit(&format!("copy {}/agent:1 oci:copied --key cosign.pub", registry.address)).ok();

        here.davit(&format!("oci push-test-artifact --image {}/app:2", registry.address)).ok();
        here.davit(&format!("sign {}/app:2 --key cosign.key", registry.address)).ok();
        here.davit(&format!("verify {}/app:2 --key cosign.pub", registry.address)).ok();
    }
}

#[test]
fn the_supervisor_goes_on_as_the_same_agent() {
    for fixture in fixtures() {
        let rig = Rig::new();
        let facts = unpack(&fixture, &rig.sandbox);
        let mut run = rig.start_healthy(Transport::Http.line());
        let first = run.first_message();
        assert_eq!(hex::encode(&first.instance_uid), facts["instance_uid"]);
        let status = agent_status(&first).unwrap();
        assert_eq!((&*status.agent_has_version, &*status.server_offered_version), ("v2.0.0", "v3.0.0"));
        assert!(status.error_message.contains("no such receiver"), "{status:?}");
        assert_eq!((&*rig.sandbox.read("loaded"), rig.versions_started()), ("fine", vec!["v2.0.0".to_owned()]));

        assert_eq!(run.configure("better", &[("", "finer")]).0, ConfigStage::Applied);
        run.installs(rig.release("v4.0.0", crate::supervise::rig::WORKS));
        rig.settles_on("v4.0.0");
        run.stop();
    }
}

#[test]
fn what_a_later_davit_stored_is_refused_and_left_alone() {
    let rig = Rig::new();
    let here = &rig.sandbox;
    unpack(fixtures().last().unwrap(), here);
    for (file, key, mut command) in [
        ("root/instances/vm/instance.json", "version", here.command("instance show vm")),
        ("root/packages/plain/active/.state.json", "format", here.command("rollback --agent plain --package main")),
        ("storage/state.json", "version", rig.command(&Transport::Http.line().endpoint())),
    ] {
        let before = here.read(file);
        let mut later: Value = serde_json::from_str(&before).unwrap();
        later[key] = 999.into();
        here.write(file, later.to_string());
        assert_ne!(Run::of(&mut command).says("999").status, Some(0));
        here.davit("cache check --repair --offline");
        here.davit("cache gc --max-bytes 0");
        assert_eq!(here.read(file), later.to_string());
        here.write(file, before);
        here.davit("cache check").ok();
    }
}
