//! Offers of `oci://` URLs from `davit serve`, and agents that an agent type describes.

use davit_base::fault::FIRED;
use davit_supervisor::opamp::messages::*;
use davit_testkit::faults::sweep_concurrently;
use davit_testkit::{Run, Server, eventually, free_address};

use super::mock::{Line, Peer, Transport};
use super::rig::*;

fn line() -> Box<dyn Line> {
    Transport::WebSocket.line()
}

/// A registry, and a publisher with a key.
pub struct Registry {
    pub home: Rig,
    pub server: Server,
}

impl Registry {
    pub fn new() -> Self {
        let home = Rig::new();
        let address = free_address();
        let server =
            Server::listening(&mut home.sandbox.command(&format!("serve --listen {address} --storage data")), &address);
        Self { home, server }
    }

    /// A host that trusts the publisher.
    pub fn host(&self) -> Rig {
        let rig = Rig::new();
        rig.sandbox.write("release.pub", self.home.sandbox.read("release.pub"));
        rig
    }

    /// Pushes one file, and gives an offer of it.
    fn push(&self, name: &str, kind: &str, file: &str, content: &str, signed: bool) -> PackageAvailable {
        let sandbox = &self.home.sandbox;
        let reference = format!("{}/{name}", self.server.address);
        sandbox.write(format!("{kind}/{file}"), content);
        let pushed = sandbox.davit(&format!("push {reference} {kind}/{file} --kind {kind}")).ok();
        if signed {
            sandbox.davit(&format!("sign {reference} --key release.key")).ok();
        }
        let content_hash = hex::decode(pushed.line().split_once("@sha256:").unwrap().1).unwrap();
        let file = DownloadableFile { download_url: format!("oci://{reference}"), content_hash, ..Default::default() };
        package_at(name.split_once(':').unwrap().1, file)
    }

    pub fn package(&self, version: &str, behaviour: &str, signed: bool) -> PackageAvailable {
        self.push(&format!("agent:{version}"), "package", "otelcol-contrib", &script(version, behaviour), signed)
    }

    /// An agent type of two commands, with this version of the package.
    fn type_text(&self, version: &str) -> String {
        format!(
            "name: edge\nversion: {version}\nvariables: {{site: {{}}}}\n\
             packages: {{main: {{registry: '{}', repository: agent, version: {version}}}}}\n\
             commands:\n  agent: {{path: '${{nr-sub:packages.main.dir}}/otelcol-contrib', args: ['${{nr-var:site}}']}}\n  \
             helper: {{path: /bin/sh, args: [-c, 'echo $$ > helper; exec sleep 600']}}\n",
            self.server.address
        )
    }

    pub fn agent_type(&self, version: &str, behaviour: &str) -> PackageAvailable {
        self.package(version, behaviour, true);
        self.push(&format!("type:{version}"), "agent-type", "edge.yaml", &self.type_text(version), true)
    }

    /// A host that runs v1.0.0 of the agent type, from a file.
    pub fn host_of_type(&self) -> Rig {
        let rig = self.host();
        rig.sandbox.write("edge.yaml", self.type_text("v1.0.0"));
        rig.edit("executable: bin/otelcol-contrib\n  version: v1.0.0", "type: edge.yaml\n  variables: {site: north}");
        rig
    }
}

#[track_caller]
fn runs(rig: &Rig, version: &str) {
    eventually(version, || matches!(&rig.alive()[..], [only] if only[0] == version).then_some(()));
    let active =
        std::fs::read_to_string(rig.sandbox.path("root/packages/edge/stored_packages/main/current/otelcol-contrib"));
    assert_eq!(active.unwrap(), script(version, WORKS));
}

#[test]
fn a_package_from_a_registry_replaces_the_executable() {
    let registry = Registry::new();
    let rig = registry.host();
    let mut run = rig.start_healthy(line());
    run.refuses(registry.package("v1.1.0", WORKS, false), "signature", "v1.0.0");
    let mut moved = registry.package("v1.2.0", WORKS, true);
    moved.file.as_mut().unwrap().content_hash = vec![1; 32];
    run.refuses(moved, "the offer's content hash is sha256:0101", "v1.0.0");
    run.refuses(
        registry.push("agent:v1.3.0", "package", "other", "", true),
        "holds no file named `otelcol-contrib`",
        "v1.0.0",
    );
    assert_eq!(rig.starts().len(), 1);
    run.refuses(registry.package("v1.4.0", CRASHES, true), "no such receiver", "v1.0.0");
    let mut good = registry.package("v2.0.0", WORKS, true);
    good.file.as_mut().unwrap().content_hash.clear();
    run.installs(good);
    run.idle();
    rig.settles_on("v2.0.0");
    assert_eq!(rig.versions_started().iter().filter(|version| *version == "v2.0.0").count(), 1);
    assert!(rig.files_in("root/packages/davit-supervisor/stored_packages/agent").is_empty());
}

#[test]
fn no_setting_lets_an_unsigned_package_in() {
    let registry = Registry::new();
    let rig = registry.host();
    rig.edit("cosign: {keys: [release.pub]}", "cosign: {}");
    rig.sandbox.write("policy.toml", "[[rule]]\nrepositories = ['*']\nallow_unsigned = true\n");
    let mut run = rig.start_with(line(), |command| command.args(["--trust-policy", "policy.toml"]));
    run.refuses(registry.package("v2.0.0", WORKS, false), "no trust rule names a signer", "v1.0.0");
    run.stop();

    let typed = registry.host_of_type();
    registry.package("v1.0.0", WORKS, false);
    typed.edit("cosign: {keys: [release.pub]}", "cosign: {}");
    let mut command = typed.command(&line().endpoint());
    command.env("DAVIT_CONFIG", typed.sandbox.write("davit.toml", "[trust]\nallow_unsigned = true\n"));
    Run::of(&mut command).exits(1).says("no trust rule names a signer");
    assert!(typed.starts().is_empty());
}

#[test]
fn an_agent_type_runs_upgrades_and_rolls_back() {
    let mut registry = Registry::new();
    registry.package("v1.0.0", WORKS, true);
    let rig = registry.host_of_type();
    let mut run = rig.start_healthy(line());
    assert_eq!(attribute(&run.first_message(), "service.version").unwrap(), "v1.0.0");
    assert_eq!(rig.starts()[0][2..], ["north"]);
    let helper = eventually("the second command", || {
        std::fs::read_to_string(rig.sandbox.path("helper")).ok().filter(|pid| is_alive(pid))
    });

    run.refuses(rig.release("v1.1.0", WORKS), "this supervisor runs an agent type", "v1.0.0");
    run.installs(registry.agent_type("v2.0.0", WORKS));
    runs(&rig, "v2.0.0");
    assert!(!is_alive(&helper));
    for version in ["v3.0.0", "v4.0.0"] {
        run.refuses(registry.agent_type(version, CRASHES), "no such receiver", "v2.0.0");
        runs(&rig, "v2.0.0");
    }
    run.stop();

    // A restart needs no registry, and keeps the upgrade. A change to the operator's own settings wins over it.
    registry.server.signal(rustix::process::Signal::STOP);
    let run = rig.start_healthy(line());
    assert_eq!(agent_status(&run.first_message()).unwrap().agent_has_version, "v2.0.0");
    runs(&rig, "v2.0.0");
    run.stop();
    registry.server.signal(rustix::process::Signal::CONT);
    let run = rig.edit("north", "south").start_healthy(line());
    assert_eq!(agent_status(&run.first_message()).unwrap().agent_has_version, "v1.0.0");
    assert_eq!(rig.starts().last().unwrap()[2..], ["south"]);
    assert!(registry.server.stop().success());
}

#[test]
fn an_agent_type_offered_as_another_version_runs_no_post_install_command() {
    let registry = Registry::new();
    registry.package("v1.0.0", WORKS, true);
    registry.package("v0.9.0", WORKS, true);
    let rig = registry.host_of_type();
    let ran = rig.sandbox.path("ran");
    let hook = format!("post_install: {{path: touch, args: ['{}']}}, repository", ran.display());
    let old = registry.push(
        "type:v9.0.0",
        "agent-type",
        "edge.yaml",
        &registry.type_text("v0.9.0").replace("repository", &hook),
        true,
    );
    let mut run = rig.add("package", "refuse_downgrade: true").start_healthy(line());
    run.refuses(old, "offered as `v9.0.0`, and says that it is v0.9.0", "v1.0.0");
    assert!(!ran.exists());
}

#[test]
fn a_failed_upgrade_of_an_agent_that_was_uninstalled_meanwhile_is_reported_as_it_is() {
    let registry = Registry::new();
    registry.package("v1.0.0", WORKS, true);
    let rig = registry.host_of_type();
    let mut run = rig.start_healthy(line());
    rig.sandbox.davit("uninstall --agent edge").ok();
    run.refuses(registry.agent_type("v2.0.0", CRASHES), "the saved version is gone", "v2.0.0");
    run.installs(registry.agent_type("v3.0.0", WORKS));
    runs(&rig, "v3.0.0");
}

/// As `scenarios::fault_at` does for an executable, from the step after `skipped`. Gives the number of steps.
fn fault_at_every_step(name: &str, behaviour: &str, skipped: usize) -> usize {
    let registry = Registry::new();
    registry.package("v1.0.0", WORKS, true);
    let offer = registry.agent_type("v2.0.0", behaviour);
    let installed = registry.host_of_type();
    installed.start_healthy(line()).stop();
    let fault_at = |fault: &str, step: usize| {
        let rig = registry.host_of_type();
        rig.sandbox.run(&format!("cp -a {0}/root {0}/storage .", installed.sandbox.dir().display())).ok();
        let mut run = rig.start_with(line(), |command| command.env("DAVIT_FAULT", format!("{fault}@{step}")));
        run.line.repeat(offer_of(offer.clone()));
        let told = run.verdict_or_end("v2.0.0");
        assert!(told.is_some() || fault == "kill" || rig.starts().is_empty(), "{fault}@{step} took the agent down");
        run.process.ended().unwrap_or_else(|| run.process.stop());
        eventually("the agent's end", || rig.alive().is_empty().then_some(()));

        let mut next = rig.start(line());
        let has = agent_status(&next.first_message()).unwrap().agent_has_version.clone();
        assert!(told.is_none_or(|told| told.agent_has_version == has), "{fault}@{step}");
        runs(&rig, &has);
        match behaviour {
            WORKS => next.installs(offer.clone()),
            _ => next.refuses(offer.clone(), "the agent ended", "v1.0.0"),
        }
        runs(&rig, if behaviour == WORKS { "v2.0.0" } else { "v1.0.0" });
        run.process.log().contains(FIRED)
    };
    let counts = ["kill", "enospc", "eio"].map(|fault| {
        let steps = sweep_concurrently(|step| fault_at(fault, skipped + step));
        println!("faults: {name} {fault} {steps}");
        assert!(steps >= 25, "only {steps} steps had a fault");
        steps
    });
    counts[0]
}

#[test]
fn a_fault_at_every_step_of_an_upgrade_and_of_a_rollback() {
    /// More than an upgrade has after its trial. Up to the trial, both take the same steps.
    const AFTER_THE_TRIAL: usize = 8;
    let steps = fault_at_every_step("supervise-agent-type", WORKS, 0);
    fault_at_every_step("supervise-agent-type-rollback", CRASHES, steps - AFTER_THE_TRIAL);
}
