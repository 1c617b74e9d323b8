//! The Debian package, the release tarball, the container image, the systemd units and the Kubernetes manifests.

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
    sandbox.run(&format!("lintian --fail-on error {}", deb.line())).ok();
    sandbox.run(&format!("dpkg-deb --extract {} system", deb.line())).ok();

    let as_nobody = "setpriv --reuid 65534 --regid 65534 --clear-groups env DAVIT=system/usr/bin/davit";
    let tour = sandbox.run(&format!("{as_nobody} system/usr/share/doc/davit/examples/quickstart.sh")).ok();
    assert!(tour.line().ends_with("agent 1.0.0"));

    sandbox.davit("list --config system/etc/davit/davit.toml.example").ok();

    let page = sandbox.run("man --warnings -l system/usr/share/man/man1/davit-instance-create.1.gz").ok();
    assert!(page.stdout.contains("--spec") && page.stderr.is_empty(), "{page:?}");
    let complete = "source system/usr/share/bash-completion/completions/davit
        COMP_WORDS=(davit disk --pla) COMP_CWORD=2; _davit davit --pla disk; echo $COMPREPLY";
    assert_eq!(Run::of(sandbox.program("bash").args(["-c", complete])).ok().line(), "--platform");

    for name in ["daemon", "serve", "supervise"] {
        let unit = sandbox.read(format!("system/usr/lib/systemd/system/davit-{name}.service"));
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
fn the_guide_to_the_services_runs_under_systemd() {
    let sandbox = sandbox();
    package(&sandbox, "build-deb", "out");
    let mut guide = sandbox.program(in_repository("tools/run-guide"));
    guide.arg(in_repository("docs/guides/services.md")).arg(in_repository("tools/in-systemd")).arg("out");
    // The Debian that it boots is in the caller's cache.
    guide.envs(std::env::vars_os().filter(|(name, _)| name == "HOME" || name == "XDG_CACHE_HOME"));
    Run::of(&mut guide).ok();
}

#[test]
fn the_release_tarball_is_signed_and_its_binary_verifies_it() {
    let sandbox = sandbox();
    sandbox.davit("keygen").ok();
    let mut script = sandbox.program(in_repository("packaging/build-tarball"));
    let built = Run::of(script.args(["cosign.key", "out"]).env("DAVIT", env!("CARGO_BIN_EXE_davit"))).ok();
    let tarball = built.line();

    sandbox.run(&format!("tar -xzf {tarball} --strip-components 1")).ok();
    let verify = format!("bin/davit verify-blob {tarball} --key cosign.pub --bundle {tarball}.sigstore.json");
    sandbox.run(&format!("env {verify}")).ok();
    sandbox.run(&format!("truncate --size -1 {tarball}")).ok();
    sandbox.run(&format!("env {verify}")).exits(1);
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
