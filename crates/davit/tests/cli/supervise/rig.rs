//! A host with an agent on it, a key that signs its releases, and runs of the supervisor.
//!
//! An agent is a shell script. It adds `VERSION PID ARGS` to the file `starts`, and it is healthy once it has put its
//! process id into the file `healthy`. So no verdict depends on how fast the machine is.

use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use davit_oci::Digest;
use davit_supervisor::opamp::messages::*;
use davit_testkit::{Sandbox, Server, eventually, tar};
use davit_trust::{Blob, PrivateKey};

use super::mock::{Line, Mock, Transport, answer};

pub const WORKS: &str = "echo $$ > healthy; exec sleep 600";
pub const CRASHES: &str = "echo 'no such receiver' >&2; exit 3";
pub const STAYS_SICK: &str = "exec sleep 600";
pub const EXECUTABLE: &str = "bin/otelcol-contrib";

pub fn script(version: &str, behaviour: &str) -> String {
    format!("#!/bin/sh\necho \"{version} $$ $*\" >> starts\n{behaviour}\n")
}

pub fn tarball(version: &str, behaviour: &str) -> Vec<u8> {
    // Its mode is 0644, as some build systems leave it.
    tar::gzip(&tar::tar(&[tar::file("README.md", "words"), tar::file("otelcol-contrib", script(version, behaviour))]))
}

pub fn sha256(bytes: &[u8]) -> Vec<u8> {
    hex::decode(Digest::of(bytes).hex()).unwrap()
}

pub fn is_alive(pid: &str) -> bool {
    std::fs::read_to_string(format!("/proc/{}/stat", pid.trim()))
        .is_ok_and(|stat| !pid.trim().is_empty() && !stat.contains(") Z "))
}

pub fn offer_of(package: PackageAvailable) -> ServerToAgent {
    let all_packages_hash = [b"all ", &package.hash[..]].concat();
    let available = PackagesAvailable { packages: [(String::new(), package)].into(), all_packages_hash };
    ServerToAgent { packages_available: Some(available), ..Default::default() }
}

pub fn package_at(version: &str, file: DownloadableFile) -> PackageAvailable {
    PackageAvailable {
        kind: TOP_LEVEL,
        version: version.into(),
        file: Some(file),
        hash: format!("hash of {version}").into(),
    }
}

pub struct Rig {
    pub sandbox: Sandbox,
    /// Serves downloads and the health check.
    pub web: Mock,
}

const CONFIG: &str = "\
server:
  endpoint: ${env:ENDPOINT}
  polling_interval: 50ms
  heartbeat_interval: 50ms
capabilities: {accepts_packages: true, accepts_remote_config: true, accepts_restart_command: true}
storage: {directory: storage}
agent:
  executable: bin/otelcol-contrib
  version: v1.0.0
  health: {url: 'HEALTH', stable_for: 0s, start_timeout: 80s}
  package:
    verifier:
      type: cosign
      cosign: {keys: [release.pub]}
";

impl Rig {
    pub fn new() -> Self {
        let sandbox = crate::sandbox();
        let web = Mock::new(Transport::Http);
        let healthy = sandbox.path("healthy");
        let health = web.route("/health", move |_, stream| {
            let is_well = std::fs::read_to_string(&healthy).is_ok_and(|pid| is_alive(&pid));
            stream.write_all(&answer(if is_well { "200 OK" } else { "503 Service Unavailable" }, "", b""))
        });
        sandbox.write("supervisor.yaml", CONFIG.replace("HEALTH", &health));
        let key = rcgen::KeyPair::generate().unwrap();
        sandbox.write("release.pub", key.public_key_pem());
        sandbox.write("release.key", key.serialize_pem());
        let rig = Self { sandbox, web };
        rig.put_agent(script("v1.0.0", WORKS));
        rig
    }

    pub fn put_agent(&self, content: impl AsRef<[u8]>) {
        let fresh = self.sandbox.write("bin/fresh", content);
        std::fs::set_permissions(&fresh, std::fs::Permissions::from_mode(0o750)).unwrap();
        std::fs::rename(fresh, self.sandbox.path(EXECUTABLE)).unwrap();
    }

    /// Changes a part of the supervisor's file.
    #[track_caller]
    pub fn edit(&self, from: &str, to: &str) -> &Self {
        let config = self.sandbox.read("supervisor.yaml");
        assert!(config.contains(from), "{from} is not in {config}");
        self.sandbox.write("supervisor.yaml", config.replacen(from, to, 1));
        self
    }

    /// Adds a line below a key that has a line of its own.
    pub fn add(&self, key: &str, line: &str) -> &Self {
        let indent = if key == "package" { "    " } else { "  " };
        self.edit(&format!("{key}:\n"), &format!("{key}:\n{indent}{line}\n"))
    }

    /// The signature as a bundle, and in base64.
    pub fn sign(&self, content: &[u8]) -> (Vec<u8>, String) {
        let key = PrivateKey::read(&self.sandbox.path("release.key"), || Ok(Vec::new())).unwrap();
        let blob = Blob { digest: Digest::of(content), path: None };
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
        let signed = runtime.block_on(davit_trust::SigningSession::from(key).sign_file(&blob)).unwrap();
        (signed.bundle, signed.signature)
    }

    /// Serves `content` at `/VERSION.tar.gz`, and describes it, signed.
    pub fn package(&self, version: &str, content: &[u8]) -> PackageAvailable {
        let whole = answer("200 OK", "", content);
        let download_url = self.web.route(&format!("/{version}.tar.gz"), move |_, stream| stream.write_all(&whole));
        let signature = self.sign(content).1.into();
        package_at(version, DownloadableFile { download_url, content_hash: sha256(content), signature, headers: None })
    }

    pub fn release(&self, version: &str, behaviour: &str) -> PackageAvailable {
        self.package(version, &tarball(version, behaviour))
    }

    pub fn downloads(&self, version: &str) -> usize {
        self.web.requests(&format!("/{version}.tar.gz")).len()
    }

    pub fn command(&self, endpoint: &str) -> Command {
        let mut command = self.sandbox.command("supervise --config supervisor.yaml");
        command.env("ENDPOINT", endpoint);
        command
    }

    pub fn start(&self, line: Box<dyn Line>) -> Running {
        self.start_with(line, |command| command)
    }

    pub fn start_with(&self, line: Box<dyn Line>, change: impl FnOnce(&mut Command) -> &mut Command) -> Running {
        let mut command = self.command(&line.endpoint());
        change(&mut command);
        Running { process: Server::spawn(&mut command), line, read: 0 }
    }

    /// Starts it, and waits until it reports a healthy agent.
    pub fn start_healthy(&self, line: Box<dyn Line>) -> Running {
        let mut running = self.start(line);
        running.until_healthy();
        running
    }

    /// The words of each line in `starts`.
    pub fn starts(&self) -> Vec<Vec<String>> {
        let starts = std::fs::read_to_string(self.sandbox.path("starts")).unwrap_or_default();
        starts.lines().map(|line| line.split_whitespace().map(String::from).collect()).collect()
    }

    pub fn versions_started(&self) -> Vec<String> {
        self.starts().into_iter().map(|start| start[0].clone()).collect()
    }

    pub fn alive(&self) -> Vec<Vec<String>> {
        self.starts().into_iter().filter(|start| is_alive(&start[1])).collect()
    }

    /// Waits until this version, and nothing else, runs; and checks that it alone is on disk.
    #[track_caller]
    pub fn settles_on(&self, version: &str) {
        eventually(&format!("{version} alone to run"), || {
            matches!(&self.alive()[..], [only] if only[0] == version).then_some(())
        });
        assert_eq!(self.sandbox.read(EXECUTABLE), script(version, WORKS));
        eventually("nothing beside the executable", || (self.files_in("bin") == ["otelcol-contrib"]).then_some(()));
    }

    pub fn files_in(&self, folder: &str) -> Vec<String> {
        let paths = davit_store::files::list(&self.sandbox.path(folder)).unwrap();
        paths.iter().map(|path| path.file_name().unwrap().to_string_lossy().into_owned()).collect()
    }
}

pub struct Running {
    pub process: Server,
    pub line: Box<dyn Line>,
    /// How many messages the waits have passed.
    read: usize,
}

pub fn agent_status(message: &AgentToServer) -> Option<&PackageStatus> {
    message.package_statuses.as_ref()?.packages.get("")
}

pub fn attribute(message: &AgentToServer, key: &str) -> Option<String> {
    let description = message.description.as_ref()?;
    let mut all = description.identifying_attributes.iter().chain(&description.non_identifying_attributes);
    all.find(|attribute| attribute.key == key)?.value.clone()?.string
}

impl Running {
    /// The first message that `pick` takes, after the one that the last wait took. `None` if the supervisor ends first.
    #[track_caller]
    pub fn until_or_end<T>(&mut self, what: &str, pick: impl Fn(&AgentToServer) -> Option<T>) -> Option<T> {
        eventually(what, || {
            let heard = self.line.heard();
            let found = heard.iter().enumerate().skip(self.read).find_map(|(at, message)| Some((at, pick(message)?)));
            let Some((at, picked)) = found else { return self.process.ended().map(|_| None) };
            self.read = at + 1;
            Some(Some(picked))
        })
    }

    #[track_caller]
    pub fn until<T>(&mut self, what: &str, pick: impl Fn(&AgentToServer) -> Option<T>) -> T {
        self.until_or_end(what, pick).unwrap_or_else(|| panic!("the supervisor ended before {what}"))
    }

    /// The agent's latest health, once that is good.
    #[track_caller]
    pub fn until_healthy(&mut self) -> Health {
        eventually("a healthy agent", || {
            assert_eq!(self.process.ended(), None);
            self.line.heard().into_iter().rev().find_map(|message| message.health).filter(|health| health.healthy)
        })
    }

    pub fn first_message(&self) -> AgentToServer {
        eventually("the first message", || self.line.heard().into_iter().next())
    }

    /// The end of the offer of this version.
    #[track_caller]
    pub fn verdict_or_end(&mut self, version: &str) -> Option<PackageStatus> {
        self.until_or_end(&format!("the verdict on {version}"), |message| {
            let is_final = |stage| matches!(stage, PackageStage::Installed | PackageStage::InstallFailed);
            let echoes = !message.package_statuses.as_ref()?.server_provided_all_packages_hash.is_empty();
            agent_status(message)
                .filter(|it| echoes && it.server_offered_version == version && is_final(it.status()))
                .cloned()
        })
    }

    /// The end of the offer of connection settings that has this hash. `None` if the supervisor ends first.
    #[track_caller]
    pub fn settings_verdict(&mut self, hash: &str) -> Option<ConnectionSettingsStatus> {
        let is_final = |it: &ConnectionSettingsStatus| {
            it.last_connection_settings_hash == hash.as_bytes() && it.status() != ConfigStage::Applying
        };
        self.until_or_end(hash, |message| message.connection_settings_status.clone().filter(is_final))
    }

    /// Repeats the offer in every answer, and waits for its end.
    #[track_caller]
    pub fn offer(&mut self, package: PackageAvailable) -> PackageStatus {
        let version = package.version.clone();
        self.line.repeat(offer_of(package));
        self.verdict_or_end(&version).expect("the supervisor ended")
    }

    #[track_caller]
    pub fn installs(&mut self, package: PackageAvailable) {
        let version = package.version.clone();
        let hash = package.hash.clone();
        let status = self.offer(package);
        assert_eq!((status.status(), &*status.error_message), (PackageStage::Installed, ""));
        assert_eq!((status.agent_has_version, status.agent_has_hash), (version, hash));
    }

    /// Checks that the offer fails for this cause, and that the agent is said to be `staying`.
    #[track_caller]
    pub fn refuses(&mut self, package: PackageAvailable, cause: &str, staying: &str) {
        let status = self.offer(package);
        assert_eq!((status.status(), &*status.agent_has_version), (PackageStage::InstallFailed, staying), "{status:?}");
        assert!(status.error_message.contains(cause), "{}", status.error_message);
    }

    /// Waits for several more messages, each of which the server answers with what it repeats.
    pub fn idle(&mut self) {
        let count = self.line.heard().len() + 6;
        eventually("more messages", || (self.line.heard().len() >= count).then_some(()));
    }

    #[track_caller]
    pub fn stop(mut self) -> Self {
        assert_eq!(self.process.stop().code(), Some(0));
        self
    }
}
