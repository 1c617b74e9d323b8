//! What every server must see of an upgrade. The interop suite runs this file too, with its own `peer`.

use davit_base::fault::FIRED;
use davit_supervisor::opamp::messages::*;
use davit_testkit::faults::sweep_concurrently;
use davit_testkit::sigstore::{Signed, Sigstore, Who};
use davit_testkit::{eventually, tar};

use super::mock::{Peer, Transport};
use super::rig::*;
use super::{on_both_transports, peer};

on_both_transports!(
    a_good_upgrade,
    what_fails_its_checks_never_runs,
    a_crashing_agent_is_rolled_back,
    an_agent_that_never_gets_healthy_is_rolled_back,
    keyless_upgrades_in_each_form,
    a_kill_at_every_step_of_an_upgrade,
    a_kill_at_every_step_of_a_rollback,
    config_and_commands,
);

fn a_good_upgrade(transport: Transport) {
    let rig = Rig::new();
    let peer = peer(transport);
    let mut run = rig.start_healthy(peer.line());
    let local = PackageStatus { agent_has_version: "v1.0.0".into(), ..Default::default() };
    assert_eq!(agent_status(&run.first_message()), Some(&local));
    let mut package = rig.release("v2.0.0", WORKS);
    let headers = vec![Header { key: "Authorization".into(), value: "Bearer for-downloads".into() }];
    package.file.as_mut().unwrap().headers = Some(Headers { headers });
    run.installs(package.clone());
    rig.settles_on("v2.0.0");
    run.idle();

    let heard = run.line.heard();
    let mut stages: Vec<_> =
        heard.iter().filter_map(agent_status).map(|it| (it.status(), &*it.agent_has_version)).collect();
    stages.dedup();
    use PackageStage::{Downloading, Installed, Installing};
    assert_eq!(stages, [(Installed, "v1.0.0"), (Downloading, "v1.0.0"), (Installing, "v1.0.0"), (Installed, "v2.0.0")]);
    let progress: Vec<_> = heard
        .iter()
        .filter_map(agent_status)
        .filter_map(|it| Some((it.status(), it.download_details?.percent)))
        .collect();
    assert_eq!(progress.last(), Some(&(Downloading, 100.0)));
    assert_eq!(heard.iter().rev().find_map(|message| attribute(message, "service.version")).unwrap(), "v2.0.0");
    assert_eq!(rig.web.request("/v2.0.0.tar.gz", 1).headers["authorization"], "Bearer for-downloads");
    assert!(!run.stop().process.log().contains("for-downloads"));

    let mut run = rig.start_healthy(peer.line());
    let statuses = run.first_message().package_statuses.unwrap();
    assert_eq!(statuses.server_provided_all_packages_hash, b"all hash of v2.0.0");
    assert_eq!(statuses.packages[""].agent_has_version, "v2.0.0");
    run.line.repeat(offer_of(package));
    run.idle();
    assert_eq!(rig.downloads("v2.0.0"), 1);
    assert_eq!(rig.versions_started(), ["v1.0.0", "v2.0.0", "v2.0.0"]);
    assert_eq!(rig.files_in("storage"), ["lock", "state.json"]);
}

fn what_fails_its_checks_never_runs(transport: Transport) {
    let rig = Rig::new();
    let peer = peer(transport);
    let mut run = rig.start_healthy(peer.line());
    let mut swapped = rig.release("v2.0.1", WORKS);
    swapped.file.as_mut().unwrap().download_url = rig.release("other", WORKS).file.unwrap().download_url;
    run.refuses(swapped, "does not match the offer's content hash", "v1.0.0");

    let mut forged = rig.release("v2.0.2", WORKS);
    forged.file.as_mut().unwrap().signature = Rig::new().sign(&tarball("v2.0.2", WORKS)).1.into();
    run.refuses(forged, "the signature is not accepted", "v1.0.0");

    let mut borrowed = rig.release("v2.0.3", WORKS);
    borrowed.file.as_mut().unwrap().signature = rig.sign(&tarball("other", WORKS)).0;
    run.refuses(borrowed, "the signature is not accepted", "v1.0.0");

    let empty = rig.package("v2.0.4", &tar::gzip(&tar::tar(&[tar::file("otelcol", script("v2.0.4", WORKS))])));
    run.refuses(empty, "holds no file named `otelcol-contrib`", "v1.0.0");
    run.idle();
    assert_eq!(["other", "v2.0.2", "v2.0.3", "v2.0.4"].map(|version| rig.downloads(version)), [1; 4]);
    assert_eq!(rig.versions_started(), ["v1.0.0"]);
    rig.settles_on("v1.0.0");
    assert_eq!(rig.files_in("storage"), ["lock", "state.json"]);

    // A success carries no error from before.
    run.installs(rig.release("v2.0.5", WORKS));
}

fn a_crashing_agent_is_rolled_back(transport: Transport) {
    let rig = Rig::new();
    let peer = peer(transport);
    let mut run = rig.start_healthy(peer.line());
    let package = rig.release("v2.0.0", CRASHES);
    run.refuses(package.clone(), "the agent ended (exit status: 3); it last wrote: no such receiver", "v1.0.0");
    rig.settles_on("v1.0.0");
    run.until_healthy();
    run.idle();
    run.stop();

    let mut run = rig.start_healthy(peer.line());
    run.refuses(package, "no such receiver", "v1.0.0");
    run.idle();
    assert_eq!(rig.versions_started(), ["v1.0.0", "v2.0.0", "v1.0.0", "v1.0.0"]);
    assert_eq!(rig.downloads("v2.0.0"), 1);
    rig.settles_on("v1.0.0");
}

fn an_agent_that_never_gets_healthy_is_rolled_back(transport: Transport) {
    let rig = Rig::new();
    let peer = peer(transport);
    let mut run = rig.edit("start_timeout: 80s", "start_timeout: 400ms").start_healthy(peer.line());
    run.refuses(rig.release("v2.0.0", STAYS_SICK), "the agent was not healthy after 400ms: the health check", "v1.0.0");
    rig.settles_on("v1.0.0");
    run.until_healthy();
}

fn keyless_upgrades_in_each_form(transport: Transport) {
    let peer = peer(transport);
    let sigstore = Sigstore::start();
    let workflow = |repository: &str, at: &str| Who {
        identity: format!("https://github.com/{repository}/.github/workflows/base-release.yaml@refs/{at}"),
        issuer: "https://token.actions.githubusercontent.com".into(),
        repository: Some(repository.into()),
    };
    let host = |more: &str| {
        let rig = Rig::new();
        rig.sandbox.write("root.json", sigstore.trusted_root());
        rig.edit(
            "keys: [release.pub]",
            &format!("trusted_root: root.json, rekor_url: '{}'{more}", sigstore.rekor_url()),
        );
        (rig.start_healthy(peer.line()), rig)
    };
    let signed = |rig: &Rig, version: &str, who: &Who, form: fn(Signed) -> String| {
        let mut package = rig.release(version, WORKS);
        package.file.as_mut().unwrap().signature = form(sigstore.sign_blob(&tarball(version, WORKS), who)).into();
        package
    };
    let pair = |signed: Signed| signed.pair();
    let bundle = |signed: Signed| signed.bundle;
    const REFUSED: &str = "the signature is not accepted";

    const RELEASES: &str = "open-telemetry/opentelemetry-collector-releases";
    let (mut run, rig) = host("");
    let release = workflow(RELEASES, "tags/v2");
    run.refuses(
        signed(&rig, "v1.1.0", &workflow("fork/opentelemetry-collector-releases", "tags/v2"), pair),
        REFUSED,
        "v1.0.0",
    );
    run.refuses(signed(&rig, "v1.2.0", &workflow(RELEASES, "heads/main"), bundle), REFUSED, "v1.0.0");
    // Anyone's workflow can call the release workflow, and so gets its subject.
    let caller = Who { repository: Some("fork/caller".into()), ..release.clone() };
    run.refuses(signed(&rig, "v1.3.0", &caller, bundle), REFUSED, "v1.0.0");
    run.installs(signed(&rig, "v2.0.0", &release, pair));
    run.installs(signed(&rig, "v3.0.0", &release, bundle));
    assert_eq!(rig.versions_started(), ["v1.0.0", "v2.0.0", "v3.0.0"]);

    let identities =
        "[{issuer: 'https://a.test', subject: a@a.test}, {issuer_regex: '^https://b', subject_regex: '@b.test$'}]";
    let (mut run, rig) = host(&format!(", github_workflow_repository: '', identities: {identities}"));
    run.refuses(signed(&rig, "v1.4.0", &release, bundle), REFUSED, "v1.0.0");
    run.refuses(signed(&rig, "v1.5.0", &Who::new("a@a.test", "https://b.test"), bundle), REFUSED, "v1.0.0");
    run.installs(signed(&rig, "v4.0.0", &Who::new("a@a.test", "https://a.test"), bundle));
    run.installs(signed(&rig, "v5.0.0", &Who::new("x@b.test", "https://b.test"), pair));
}

/// Injects `fault` at the `step`th durable step of a run that is offered an agent with this behaviour, and checks
/// what the next run finds and reports. False if the run has no such step.
fn fault_at(peer: &dyn Peer, fault: &str, step: usize, behaviour: &str) -> bool {
    let rig = Rig::new();
    let package = rig.release("v2.0.0", behaviour);
    let mut run = rig.start_with(peer.line(), |command| command.env("DAVIT_FAULT", format!("{fault}@{step}")));
    run.line.repeat(offer_of(package.clone()));
    let verdict = run.verdict_or_end("v2.0.0");
    if let Some(status) = &verdict {
        assert_eq!(rig.sandbox.read(EXECUTABLE), script(&status.agent_has_version, WORKS), "step {step}: {status:?}");
        run.process.ended().unwrap_or_else(|| run.process.stop());
    }
    let log = run.process.log();
    assert!(verdict.is_some() || log.contains(FIRED), "step {step}: {log}");
    assert!(
        verdict.is_some() || fault == "kill" || rig.starts().is_empty(),
        "an error at step {step} took the agent down"
    );
    eventually("the agent to go with its supervisor", || rig.alive().is_empty().then_some(()));
    assert!(
        [script("v1.0.0", WORKS), script("v2.0.0", behaviour)].contains(&rig.sandbox.read(EXECUTABLE)),
        "step {step}"
    );

    let mut run = rig.start(peer.line());
    let status = agent_status(&run.first_message()).cloned().unwrap();
    rig.settles_on(&status.agent_has_version);
    if let Some(told) = verdict {
        assert_eq!(status.agent_has_version, told.agent_has_version, "step {step}");
    }
    match behaviour {
        WORKS => run.installs(package),
        _ => run.refuses(package, "the agent ended", "v1.0.0"),
    }
    rig.settles_on(if behaviour == WORKS { "v2.0.0" } else { "v1.0.0" });
    log.contains(FIRED)
}

pub fn fault_at_every_step(peer: &dyn Peer, fault: &str, behaviour: &str) {
    let steps = sweep_concurrently(|step| fault_at(peer, fault, step, behaviour));
    println!("faults: supervise-{} {fault} {steps}", if behaviour == WORKS { "upgrade" } else { "rollback" });
    assert!(steps >= 30, "only {steps} steps had a fault");
}

fn a_kill_at_every_step_of_an_upgrade(transport: Transport) {
    fault_at_every_step(&peer(transport), "kill", WORKS);
}

fn a_kill_at_every_step_of_a_rollback(transport: Transport) {
    fault_at_every_step(&peer(transport), "kill", CRASHES);
}

pub fn config_of(hash: &str, files: &[(&str, &str)]) -> ServerToAgent {
    let file = |(name, body): &(&str, &str)| {
        (name.to_string(), ConfigFile { body: body.as_bytes().into(), content_type: "text/yaml".into() })
    };
    let config = Some(ConfigMap { files: files.iter().map(file).collect() });
    ServerToAgent { remote_config: Some(RemoteConfig { config, config_hash: hash.into() }), ..Default::default() }
}

/// Works unless one of its config files holds the word `broken`.
pub const READS_CONFIG: &str = r#"for file; do [ "$file" = --config ] || cat "$file"; done > loaded
grep broken loaded >&2 && exit 1
echo $$ > healthy; exec sleep 600"#;

impl Running {
    /// Repeats the config in every answer, and waits for its end.
    #[track_caller]
    pub fn configure(&mut self, hash: &str, files: &[(&str, &str)]) -> (ConfigStage, String) {
        self.line.repeat(config_of(hash, files));
        let is_final = |it: &RemoteConfigStatus| {
            it.last_remote_config_hash == hash.as_bytes() && it.status() != ConfigStage::Applying
        };
        let status = self.until(hash, |message| message.remote_config_status.clone().filter(is_final));
        (status.status(), status.error_message)
    }

    /// The names and bodies that were last reported.
    pub fn effective_config(&self) -> Vec<(String, String)> {
        let effective = self.line.heard().into_iter().rev().find_map(|message| message.effective_config).unwrap();
        let files = effective.config.unwrap_or_default().files.into_iter();
        files.map(|(name, file)| (name, String::from_utf8(file.body).unwrap())).collect()
    }
}

fn config_and_commands(transport: Transport) {
    let rig = Rig::new();
    let peer = peer(transport);
    rig.put_agent(script("v1.0.0", READS_CONFIG));
    let mut run = rig.start_healthy(peer.line());
    let first = run.first_message();
    assert_eq!((first.instance_uid.len(), first.capabilities), (16, 0x3c1f));
    assert_eq!(attribute(&first, "service.name").unwrap(), "otelcol-contrib");
    assert_eq!(attribute(&first, "os.type").unwrap(), "linux");

    assert_eq!(run.configure("one", &[("", "level: 1\n")]), (ConfigStage::Applied, String::new()));
    assert_eq!(rig.sandbox.read("loaded"), "level: 1\n");
    let (stage, cause) = run.configure("two", &[("", "level: broken\n")]);
    assert_eq!(
        (stage, &*cause),
        (ConfigStage::Failed, "the agent ended (exit status: 1); it last wrote: level: broken")
    );
    let before = run.until_healthy();
    assert_eq!(rig.sandbox.read("loaded"), "level: 1\n");
    assert_eq!(run.effective_config(), [(String::new(), "level: 1\n".to_owned())]);
    run.idle();
    assert_eq!(rig.starts().len(), 4);

    run.line.say(ServerToAgent { command: Some(Command { kind: RESTART }), ..Default::default() });
    let is_later = |health: &Health| health.healthy && health.start_time_unix_nano > before.start_time_unix_nano;
    run.until("the restart", |message| message.health.clone().filter(is_later));
    assert_eq!((rig.starts().len(), rig.alive().len()), (5, 1));

    run.line.say(ServerToAgent { flags: REPORT_FULL_STATE, ..Default::default() });
    let full = run.until("the full state", |message| message.description.is_some().then(|| message.clone()));
    assert!(full.health.is_some() && full.effective_config.is_some() && full.package_statuses.is_some());
    assert_eq!(full.remote_config_status.unwrap().status(), ConfigStage::Failed);

    let identification = Some(AgentIdentification { new_instance_uid: vec![7; 16] });
    run.line.say(ServerToAgent { identification, ..Default::default() });
    let renamed =
        |message: &AgentToServer| attribute(message, "service.instance.id").filter(|id| id.starts_with("07070707-"));
    run.until("the new uid", renamed);

    let run = run.stop();
    let heard =
        eventually("the goodbye", || Some(run.line.heard()).filter(|heard| heard.last().unwrap().disconnect.is_some()));
    assert!(heard.iter().zip(0..).all(|(message, number)| message.sequence_num == number));
    let last_health = heard.iter().rev().find_map(|message| message.health.clone()).unwrap();
    assert_eq!((last_health.healthy, &*last_health.status), (false, "stopped"));
    assert_eq!(rig.start(peer.line()).first_message().instance_uid, [7; 16]);
}
