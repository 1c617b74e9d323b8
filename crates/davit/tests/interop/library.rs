//! The example host agent, built as a user of the library would build it.

use std::process::Command;

use davit_testkit::peers::in_repository;
use davit_testkit::{Run, serve};

#[test]
#[ignore = "compiles the library and its dependencies anew, which takes minutes"]
fn the_example_host_agent_builds_from_git_and_keeps_a_hosts_instances() {
    let sandbox = crate::sandbox();
    let built = Run::of(Command::new(in_repository("tools/build-example")).arg(sandbox.path("agent"))).ok();
    let lock_file = sandbox.read("agent/Cargo.lock");
    for left_out in ["clap", "davit-registry", "davit-supervisor", "object_store"] {
        assert!(!lock_file.contains(&format!("name = \"{left_out}\"")), "the library brings {left_out}");
    }

    let registry = serve(&sandbox, "store", "");
    let app = format!("{}/app", registry.address);
    sandbox.davit("keygen").ok();
    for tag in ["v1", "v2", "unsigned"] {
        sandbox.write("rootfs/version", tag);
        sandbox.davit(&format!("push {app}:{tag} rootfs --kind image")).ok();
    }
    sandbox.davit(&format!("sign {app}:v1 {app}:v2 --key cosign.key")).ok();
    let agent = |workloads: &str| sandbox.run(&format!("{} root cosign.pub {workloads}", built.line()));
    let image_of_web = || sandbox.davit("instance show web --json").ok().json()["image"]["resolved_digest"].clone();

    assert!(agent(&format!("web={app}:v1 db={app}:v1")).ok().stdout.contains("signed by the release key"));
    let first = image_of_web();
    assert!(agent(&format!("web={app}:unsigned db={app}:v1")).exits(1).stdout.contains("web: verification_failed"));
    assert_eq!(image_of_web(), first);
    assert!(agent(&format!("web={app}:v2")).ok().stdout.contains("db: deleted"));
    assert_ne!(image_of_web(), first);
}
