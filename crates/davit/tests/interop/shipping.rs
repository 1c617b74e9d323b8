//! The Debian package, the container image, the systemd units and the Kubernetes manifests.

use std::os::unix::fs::PermissionsExt;

use davit_testkit::peers::in_repository;
use davit_testkit::{Run, Sandbox};

use crate::sandbox;

fn package(sandbox: &Sandbox, script: &str, argument: &str) -> Run {
    let mut script = sandbox.program(in_repository("packaging").join(script));
    Run::of(script.arg(argument).env("DAVIT", env!("CARGO_BIN_EXE_davit"))).ok()
}

#[test]
fn the_debian_package_does_the_quickstart_for_a_user_who_is_not_root() {
    let sandbox = sandbox();
    std::fs::set_permissions(sandbox.dir(), PermissionsExt::from_mode(0o755)).unwrap();
    let deb = package(&sandbox, "build-deb", "out");
    assert!(sandbox.run(&format!("dpkg-deb --field {} Depends", deb.line())).ok().line().starts_with("libc6 (>= "));
    sandbox.run(&format!("dpkg-deb --extract {} system", deb.line())).ok();

    let as_nobody = "setpriv --reuid 65534 --regid 65534 --clear-groups env DAVIT=system/usr/bin/davit";
    let tour = sandbox.run(&format!("{as_nobody} system/usr/share/doc/davit/examples/quickstart.sh")).ok();
    assert!(tour.line().ends_with("agent 1.0.0"));

    let page = sandbox.run("man --warnings -l system/usr/share/man/man1/davit-instance-create.1.gz").ok();
    assert!(page.stdout.contains("--spec") && page.stderr.is_empty(), "{page:?}");
    let complete = "source system/usr/share/bash-completion/completions/davit
        COMP_WORDS=(davit disk --pla) COMP_CWORD=2; _davit davit --pla disk; echo $COMPREPLY";
    assert_eq!(Run::of(sandbox.program("bash").args(["-c", complete])).ok().line(), "--platform");

    for name in ["daemon", "serve", "supervise"] {
        let unit = sandbox.read(format!("system/lib/systemd/system/davit-{name}.service"));
        let here = unit.replace("=/usr/bin/davit", &format!("={}", sandbox.path("system/usr/bin/davit").display()));
        sandbox.write("checked.service", here);
        assert_eq!(
            sandbox.run("systemd-analyze verify --man=no --recursive-errors=no ./checked.service").ok().stderr,
            ""
        );
        // Exposure runs from 0 to 100, and a unit with no hardening has 96.
        sandbox.run("systemd-analyze security --offline=true --threshold=25 ./checked.service").ok();
        let flags = unit.lines().find_map(|line| line.strip_prefix("ExecStart=/usr/bin/davit ")).unwrap();
        sandbox.davit(&format!("{flags} --help")).ok();
    }
}

#[test]
fn davit_s_own_image_runs_with_nothing_beside_it() {
    let sandbox = sandbox();
    package(&sandbox, "push-image", "oci:images:davit");
    sandbox.run("umoci raw unpack --image images:davit tree").ok();
    let inside = "env DAVIT_CONFIG= DAVIT_ROOT=/var/lib/davit chroot --userspec=65532:65532 tree /usr/bin/davit";
    sandbox.run(&format!("{inside} push oci:/tmp/out:1 /etc --kind image")).ok();
    let disk = sandbox.run(&format!("{inside} disk oci:/tmp/out:1")).ok();
    sandbox.run(&format!("e2fsck -fn tree{}", disk.line())).ok();
}

#[test]
fn the_manifests_fit_kubernetes_schema_and_davit_s_config() {
    let sandbox = sandbox();
    for name in ["registry", "daemon"] {
        let path = in_repository(&format!("packaging/kubernetes/{name}.yaml"));
        let manifest = sandbox.read(&path);
        let report = Run::of(sandbox.program("kubernetes-validate").arg("--strict").arg(&path)).ok();
        assert_eq!(
            report.stdout.matches("passed for resource").count(),
            manifest.matches("\nkind: ").count(),
            "{report:?}"
        );

        let config = manifest.split("davit.toml: |\n").nth(1).unwrap().split("---").next().unwrap();
        sandbox.write("davit.toml", config);
        sandbox.davit("list --config davit.toml").ok();
        for args in manifest.lines().filter_map(|line| line.trim().strip_prefix("args: ")) {
            sandbox.davit(&format!("{} --help", args.replace(['[', ']', ',', '"'], ""))).ok();
        }
    }
}
