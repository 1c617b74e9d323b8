//! The daemon and the supervisor, with all that they write on the rig's file system.

use davit_testkit::{Server, eventually, serving};

use super::rig::Rig;

const SUPERVISOR_CONFIG: &str = "
storage: {directory: m/root/supervisor}
agent:
  executable: m/root/agent/run
  version: '1'
  health: {stable_for: 200ms}
  package:
    agent_binary: run
    follow: {reference: 'REGISTRY/agent:stable', interval: 200ms}
    verifier: {cosign: {keys: [release.pub]}}
";

fn agent_script(version: u32) -> String {
    format!("#!/bin/sh\n# version {version}\nexec sleep 600\n")
}

/// A supervisor that has upgraded its agent from version 1 to version 2.
pub struct Supervised<'a> {
    rig: &'a Rig,
    supervisor: Server,
    _registry: Server,
}

impl<'a> Supervised<'a> {
    pub fn new(rig: &'a Rig) -> Self {
        let node = &rig.node;
        let registry = serving(&mut node.command("serve --listen 127.0.0.1:0 --storage releases"));
        let release = format!("{}/agent:stable", registry.address);
        node.run("openssl genpkey -algorithm ed25519 -out release.key").ok();
        node.davit("public-key --key release.key --output release.pub").ok();
        node.write("agent/run", agent_script(2));
        node.davit(&format!("push {release} agent --version 2")).ok();
        node.davit(&format!("sign {release} --key release.key")).ok();

        node.write("supervisor.yaml", SUPERVISOR_CONFIG.replace("REGISTRY", &registry.address));
        node.write("m/root/agent/run", agent_script(1));
        node.run("chmod a+rx m/root/agent/run").ok();
        node.run("chown -R --reference m/root m/root/agent").ok();

        let supervisor = Server::spawn(&mut rig.command("supervise --config supervisor.yaml"));
        let supervised = Self { rig, supervisor, _registry: registry };
        supervised.await_version(2);
        supervised
    }

    /// Asks as the superuser, so that polling does not count among the rig's commands.
    fn await_version(&self, version: u32) {
        eventually(&format!("version {version}"), || {
            let run = self.rig.node.davit("supervise status --config supervisor.yaml --json");
            let status = (run.status == Some(0)).then(|| run.json())?;
            (status["version"] == version.to_string() && status["agent"]["status"] == "running").then_some(())
        });
        assert_eq!(self.rig.node.read("m/root/agent/run"), agent_script(version));
    }

    pub fn roll_back_and_stop(mut self) {
        self.rig.davit("supervise rollback --config supervisor.yaml").ok();
        self.await_version(1);
        assert!(self.supervisor.stop().success());
    }
}

/// A daemon that `rig.node.api` reaches.
pub fn daemon(rig: &Rig) -> Server {
    rig.node.run("ln -sf m/root/davit.sock api.sock").ok();
    let daemon = Server::spawn(&mut rig.command("daemon"));
    eventually("the daemon", || daemon.log().contains("listening").then_some(()));
    daemon
}

pub fn exercise(rig: &Rig) {
    let mut daemon = daemon(rig);
    assert_eq!(rig.node.api("PUT /v1/instances/by-api", &rig.node.read("other.json")).0, 201);
    assert_eq!(rig.node.api("DELETE /v1/instances/by-api", "").1["deleted"], true);
    assert_eq!(rig.node.api("GET /v1/status", "").1["status"], "ready");
    assert!(daemon.stop().success());

    Supervised::new(rig).roll_back_and_stop();
}
