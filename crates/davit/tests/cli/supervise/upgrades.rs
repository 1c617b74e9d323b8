//! Upgrades, beyond the usual course in `scenarios`.

use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::sync::{Arc, Barrier};

use davit_supervisor::opamp::messages::*;
use davit_testkit::{eventually, tar};
use rustix::process::Signal;

use super::mock::{Peer, Transport, answer};
use super::rig::*;

fn line() -> Box<dyn super::mock::Line> {
    Transport::WebSocket.line()
}

#[test]
fn a_full_disk_is_reported_and_leaves_nothing() {
    for write in ["write {}/storage/downloads", "write {}/bin"] {
        let rig = Rig::new();
        let plan =
            format!("enospc@1:{}", write.replace("{}", rig.sandbox.dir().canonicalize().unwrap().to_str().unwrap()));
        let mut run = rig.start_with(line(), |command| command.env("DAVIT_FAULT", plan));
        run.refuses(rig.release("v2.0.0", WORKS), "No space left on device", "v1.0.0");
        run.idle();
        rig.settles_on("v1.0.0");
        assert_eq!((rig.files_in("storage/downloads").len(), rig.downloads("v2.0.0"), rig.starts().len()), (0, 1, 1));
    }
}

#[test]
fn another_shape_is_refused_with_its_reason() {
    let rig = Rig::new();
    let mut run = rig.start_healthy(line());
    let packages = [("plugin".to_owned(), rig.release("v2.0.0", WORKS))].into();
    let packages_available = Some(PackagesAvailable { packages, all_packages_hash: b"named".into() });
    run.line.repeat(ServerToAgent { packages_available, ..Default::default() });
    let statuses =
        run.until("the refusal", |message| message.package_statuses.clone().filter(|it| it.packages.len() == 2));
    assert_eq!(statuses.error_message, "the package's name must be empty, and is `plugin`");
    assert_eq!(statuses.server_provided_all_packages_hash, b"named");
    assert_eq!(
        ["", "plugin"].map(|name| statuses.packages[name].status()),
        [PackageStage::Installed, PackageStage::InstallFailed]
    );

    run.refuses(PackageAvailable { kind: 1, ..rig.release("v2.0.1", WORKS) }, "must be top-level", "v1.0.0");
    run.refuses(rig.package("v2.0.2", script("v2.0.2", WORKS).as_bytes()), "not a gzipped tarball", "v1.0.0");
    let no_program = tar::gzip(&tar::tar(&[tar::file("otelcol-contrib", "#!/no/such/interpreter\n")]));
    run.refuses(rig.package("v2.0.3", &no_program), "cannot start", "v1.0.0");
    run.installs(rig.release("v2.0.4", WORKS));
    assert_eq!(run.line.heard().into_iter().rev().find_map(|it| it.package_statuses).unwrap().error_message, "");
    assert_eq!((rig.downloads("v2.0.0"), rig.downloads("v2.0.1")), (0, 0));
}

#[test]
fn a_download_goes_on_where_a_killed_supervisor_left_it() {
    let rig = Rig::new();
    let content = tarball("v2.0.0", WORKS);
    let package = rig.package("v2.0.0", &content);
    let half = content.len() / 2;
    let held = Arc::new(Barrier::new(2));
    let release = held.clone();
    rig.web.route("/v2.0.0.tar.gz", move |request, stream| {
        if request.headers.contains_key("range") {
            let range = format!("Content-Range: bytes {half}-{}/{}\r\n", content.len() - 1, content.len());
            return stream.write_all(&answer("206 Partial Content", &range, &content[half..]));
        }
        let whole = answer("200 OK", "", &content);
        stream.write_all(&whole[..whole.len() - content.len() + half])?;
        held.wait();
        Ok(())
    });
    let mut run = rig.start_healthy(line());
    run.line.repeat(offer_of(package.clone()));
    let details = run.until("progress", |message| agent_status(message)?.download_details);
    assert!((45.0..=50.0).contains(&details.percent) && details.bytes_per_second > 0.0, "{details:?}");
    rig.settles_on("v1.0.0");
    run.process.signal(Signal::KILL);
    run.process.wait();
    release.wait();

    rig.start(line()).installs(package);
    assert_eq!(rig.web.request("/v2.0.0.tar.gz", 2).headers["range"], format!("bytes={half}-"));
}

#[test]
fn a_newer_offer_replaces_a_download_that_hangs() {
    let rig = Rig::new();
    let mut run = rig.start_healthy(line());
    let hanging = rig.release("v2.0.0", WORKS);
    rig.web.route("/v2.0.0.tar.gz", |_, stream| std::io::copy(stream, &mut std::io::sink()).map(drop));
    run.line.repeat(offer_of(hanging));
    rig.web.request("/v2.0.0.tar.gz", 1);
    run.installs(rig.release("v3.0.0", WORKS));
    assert_eq!(rig.versions_started(), ["v1.0.0", "v3.0.0"]);
}

#[test]
fn what_an_earlier_download_left_is_not_believed() {
    for (ending, left) in [("", ""), ("", "not the tarball"), (".partial", "not its start")] {
        let rig = Rig::new();
        let package = rig.release("v2.0.0", WORKS);
        let name = hex::encode(&package.file.as_ref().unwrap().content_hash);
        rig.sandbox.write(format!("storage/downloads/{name}{ending}"), left);
        let mut run = rig.start(line());
        run.installs(package);
        rig.settles_on("v2.0.0");
    }
}

#[test]
fn a_failed_download_is_not_hammered_and_blocks_nothing() {
    let rig = Rig::new();
    let mut run = rig.start_healthy(line());
    let package = rig.release("v2.0.0", WORKS);
    rig.web.route("/v2.0.0.tar.gz", |_, stream| stream.write_all(&answer("404 Not Found", "", b"")));
    let mut with_token = package.clone();
    with_token.file.as_mut().unwrap().download_url += "?token=s3cret";
    run.refuses(with_token, "404 Not Found", "v1.0.0");
    assert!(!format!("{}{}", run.stop().process.log(), rig.sandbox.read("storage/state.json")).contains("s3cret"));
    assert_eq!(rig.downloads("v2.0.0"), 1);

    rig.release("v2.0.0", WORKS);
    let mut run = rig.start(line());
    assert!(run.first_message().package_statuses.unwrap().server_provided_all_packages_hash.is_empty());
    run.installs(package);
}

#[test]
fn a_refused_offer_is_tried_again_once_the_trusted_key_has_changed() {
    let rig = Rig::new();
    let publisher = Rig::new();
    let package = publisher.release("v2.0.0", WORKS);
    let mut run = rig.start(line());
    run.refuses(package.clone(), "the signature is not accepted", "v1.0.0");
    run.stop();
    rig.sandbox.write("release.pub", publisher.sandbox.read("release.pub"));
    rig.start(line()).installs(package);
}

#[test]
fn the_trust_flags_and_the_main_config_add_their_requirements() {
    let rig = Rig::new();
    let other = Rig::new();
    rig.sandbox.write("other.pub", other.sandbox.read("release.pub"));
    let mut run = rig.start_with(line(), |command| command.args(["--key", "other.pub"]));
    run.refuses(rig.release("v2.0.0", WORKS), "the signature is not accepted", "v1.0.0");
    run.refuses(other.release("v2.0.1", WORKS), "the signature is not accepted", "v1.0.0");
    run.stop();

    rig.edit("cosign: {keys: [release.pub]}", "cosign: {}");
    let main_config = rig.sandbox.write("davit.toml", "[trust]\nkeys = ['other.pub']\nallow_unsigned = true\n");
    let mut run = rig.start_with(line(), |command| command.env("DAVIT_CONFIG", main_config));
    run.refuses(rig.release("v2.0.2", WORKS), "the signature is not accepted", "v1.0.0");
    let mut bundled = other.release("v2.0.3", WORKS);
    bundled.file.as_mut().unwrap().signature = other.sign(&tarball("v2.0.3", WORKS)).0;
    run.installs(bundled);
}

#[test]
fn an_older_version_is_refused_on_request() {
    let rig = Rig::new();
    let mut run = rig.add("package", "refuse_downgrade: true").start_healthy(line());
    run.refuses(rig.release("v0.9.0", WORKS), "v0.9.0 is older than the running v1.0.0", "v1.0.0");
    let ten = rig.release("v1.10.0", WORKS);
    run.installs(ten.clone());
    // Calling the running version something else opens no way back.
    assert_eq!(run.offer(PackageAvailable { version: "v0.1.0".into(), ..ten }).agent_has_version, "v1.10.0");
    run.refuses(rig.release("v1.9.0", WORKS), "is older than the running v1.10.0", "v1.10.0");
    assert_eq!(["v0.9.0", "v1.10.0", "v1.9.0"].map(|version| rig.downloads(version)), [0, 1, 0]);
}

#[test]
fn an_executable_that_tells_its_version_cannot_be_offered_as_another() {
    let telling =
        |version| format!("#!/bin/sh\n[ \"$1\" = --version ] && exec echo agent version {version}\n{WORKS}\n");
    let packed = |version| tar::gzip(&tar::tar(&[tar::file("otelcol-contrib", telling(version))]));
    let rig = Rig::new();
    rig.put_agent(telling("1.5.0"));
    let mut run = rig.add("agent", "version_args: [--version]").start(line());
    run.refuses(rig.package("v9.0.0", &packed("0.1.0")), "offered as `v9.0.0`, and says that it is 0.1.0", "1.5.0");
    let unloadable = rig.release("v2.0.0", "echo 'cannot load libsystemd.so.0' >&2; exit 127");
    run.refuses(unloadable, "ended (exit status: 127); it last wrote: cannot load libsystemd.so.0", "1.5.0");
    run.refuses(rig.release("v3.0.0", "kill -KILL $$"), "was killed while it ran with agent.version_args", "1.5.0");
    run.installs(rig.package("2025.02.1", &packed("2025.02.1")));
}

#[test]
fn a_running_program_is_replaced_and_keeps_its_mode() {
    let rig = Rig::new();
    let shell = std::fs::read("/bin/sh").unwrap();
    rig.put_agent(&shell);
    rig.add("agent", "args: [-c, 'echo $$$$ > healthy; sleep 600; :']").add("package", "agent_binary: sh");
    let mut run = rig.start_healthy(line());
    let newer = [&shell[..], b"newer"].concat();
    run.installs(rig.package("v2.0.0", &tar::gzip(&tar::tar(&[tar::file("release/sh", &newer).mode(0o4777)]))));
    let path = rig.sandbox.path(EXECUTABLE);
    assert!(std::fs::read(&path).unwrap() == newer);
    assert_eq!(path.metadata().unwrap().permissions().mode() & 0o7777, 0o750);
}

#[test]
fn with_no_health_url_staying_alive_is_health() {
    let rig = Rig::new();
    rig.edit(&format!("url: 'http://{}/health', ", rig.web.address), "").edit("stable_for: 0s", "stable_for: 80s");
    let mut run = rig.start_healthy(line());
    run.refuses(rig.release("v2.0.0", "sleep 0.3"), "the agent ended (exit status: 0)", "v1.0.0");
    run.stop();
    let started = std::time::Instant::now();
    rig.edit("stable_for: 80s", "stable_for: 500ms").start(line()).installs(rig.release("v3.0.0", STAYS_SICK));
    assert!(started.elapsed().as_millis() >= 500);
}

/// Starts a run, and waits until this agent, which never gets healthy, is on trial.
pub fn on_trial(rig: &Rig, package: &PackageAvailable) -> Running {
    let earlier = rig.starts().len();
    let run = rig.start(line());
    run.line.repeat(offer_of(package.clone()));
    eventually("the trial", || rig.versions_started()[earlier..].contains(&package.version).then_some(()));
    run
}

#[test]
fn a_stop_during_the_trial_puts_the_old_version_back() {
    let rig = Rig::new();
    let run = on_trial(&rig, &rig.release("v2.0.0", STAYS_SICK)).stop();
    assert_eq!((rig.sandbox.read(EXECUTABLE), rig.alive().len()), (script("v1.0.0", WORKS), 0));
    let last = || run.line.heard().iter().rev().find_map(agent_status).cloned();
    let status = eventually("the last word", || last().filter(|it| it.status() == PackageStage::InstallFailed));
    assert_eq!((&*status.agent_has_version, &*status.error_message), ("v1.0.0", "the upgrade was interrupted"));
}

#[test]
fn a_version_that_keeps_taking_the_machine_down_is_given_up() {
    let rig = Rig::new();
    let package = rig.release("v2.0.0", STAYS_SICK);
    for _ in 0..3 {
        drop(on_trial(&rig, &package));
    }
    rig.start(line()).refuses(package, "the upgrade was interrupted 3 times", "v1.0.0");
    assert_eq!(rig.downloads("v2.0.0"), 3);
}

#[test]
fn what_changed_on_disk_in_the_meantime_is_reported_as_it_is() {
    let has = |rig: &Rig| agent_status(&rig.start(line()).first_message()).cloned().unwrap();
    // The operator replaced an installed version by hand.
    let rig = Rig::new();
    rig.start(line()).installs(rig.release("v2.0.0", WORKS));
    rig.put_agent(script("v1.0.0", WORKS));
    assert_eq!(has(&rig), PackageStatus { agent_has_version: "v1.0.0".into(), ..Default::default() });

    // And one that was on trial when the power went.
    drop(on_trial(&rig, &rig.release("v3.0.0", STAYS_SICK)));
    rig.put_agent(script("mended", WORKS));
    assert!(has(&rig).agent_has_hash.is_empty());
    assert_eq!(rig.sandbox.read(EXECUTABLE), script("mended", WORKS));

    // A saved executable that is damaged never runs.
    drop(on_trial(&rig, &rig.release("v4.0.0", STAYS_SICK)));
    rig.sandbox.write("bin/.otelcol-contrib.davit-old", script("damaged", WORKS));
    let status = has(&rig);
    assert_eq!((status.status(), &*status.agent_has_version), (PackageStage::InstallFailed, "v4.0.0"));
    assert_eq!(rig.sandbox.read(EXECUTABLE), script("v4.0.0", STAYS_SICK));
}

#[test]
fn opens_the_first_format_of_its_state() {
    let rig = Rig::new();
    let old = script("v2.0.0", WORKS);
    let new = script("v3.0.0", CRASHES);
    let digest = |text: &str| davit_oci::Digest::of(text.as_bytes()).to_string();
    let state = include_str!("state-1.json").replace("OLD", &digest(&old)).replace("NEW", &digest(&new));
    rig.sandbox
        .write("storage/state.json", state.replace("EXECUTABLE", rig.sandbox.path(EXECUTABLE).to_str().unwrap()));
    rig.sandbox.write(format!("storage/configs/{}/remote.yaml", "c".repeat(64)), "kept");
    rig.put_agent(old);
    std::fs::rename(rig.sandbox.path(EXECUTABLE), rig.sandbox.path("bin/.otelcol-contrib.davit-old")).unwrap();
    rig.put_agent(new);
    let run = rig.start_healthy(line());
    let first = run.first_message();
    assert_eq!(hex::encode(&first.instance_uid), "0193d6f0000070008000000000000001");
    let status = agent_status(&first).unwrap();
    assert_eq!(
        (&*status.agent_has_version, &*status.agent_has_hash, &*status.error_message),
        ("v2.0.0", &b"\x02"[..], "it crashed")
    );
    assert_eq!(run.effective_config(), [(String::new(), "kept".to_owned())]);
    rig.settles_on("v2.0.0");
}
