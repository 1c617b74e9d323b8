//! Real container engines, for the interop suite. `tools/setup/engines` unpacks them, and `tools/with-engines` runs each
//! in namespaces of its own, with its state in the sandbox. They see the host's loopback, and change no network setting.

use std::process::Command;

use crate::{Run, Sandbox, Server, eventually};

/// Where Docker keeps its images.
#[derive(Clone, Copy, Debug)]
pub enum Store {
    Classic,
    Containerd,
}

pub struct Engine<'a> {
    sandbox: &'a Sandbox,
    /// The folder of its state, in the sandbox.
    state: &'static str,
    /// The client program and its fixed flags.
    client: &'static str,
    _daemon: Option<Server>,
}

impl<'a> Engine<'a> {
    pub fn docker(sandbox: &'a Sandbox, store: Store) -> Self {
        let (state, storage) = match store {
            Store::Classic => ("docker-classic", "--storage-driver vfs --feature containerd-snapshotter=false"),
            Store::Containerd => ("docker-containerd", "--storage-driver native --feature containerd-snapshotter=true"),
        };
        let no_network = "--bridge=none --iptables=false --ip6tables=false --ip-forward=false --ip-masq=false";
        Self::with_daemon(sandbox, state, "docker", &format!("dockerd {no_network} {storage}"))
    }

    /// containerd, with `ctr` as its client.
    pub fn containerd(sandbox: &'a Sandbox) -> Self {
        sandbox.write("containerd.toml", "version = 2\ndisabled_plugins = ['io.containerd.grpc.v1.cri']");
        Self::with_daemon(sandbox, "containerd", "ctr", "containerd --config containerd.toml")
    }

    pub fn podman(sandbox: &'a Sandbox) -> Self {
        let client = "podman --storage-driver vfs --events-backend none --cgroup-manager cgroupfs";
        Self { sandbox, state: "podman", client, _daemon: None }
    }

    fn with_daemon(sandbox: &'a Sandbox, state: &'static str, client: &'static str, daemon: &str) -> Self {
        let mut daemon = Server::spawn(&mut in_namespaces(sandbox, state, daemon));
        eventually(state, || {
            assert!(daemon.ended().is_none(), "{state} ended: {}", daemon.log());
            let version = Run::of(&mut in_namespaces(sandbox, state, &format!("{client} version")));
            (version.status == Some(0)).then_some(())
        });
        Self { sandbox, state, client, _daemon: Some(daemon) }
    }

    /// The engine's client with these arguments, which are split at spaces.
    pub fn command(&self, args: &str) -> Command {
        in_namespaces(self.sandbox, self.state, &format!("{} {args}", self.client))
    }

    pub fn run(&self, args: &str) -> Run {
        Run::of(&mut self.command(args))
    }
}

fn in_namespaces(sandbox: &Sandbox, state: &str, line: &str) -> Command {
    let mut command = sandbox.program("with-engines");
    command.arg(state).args(line.split_whitespace());
    command
}
