//! Starting, stopping and outliving the agent.

use std::os::unix::process::ExitStatusExt;

use davit_supervisor::opamp::messages::*;
use davit_testkit::{Run, eventually};
use rustix::process::{Pid, Signal, kill_process};

use super::mock::{Peer, Transport};
use super::rig::*;

/// A child and a grandchild that ignore SIGTERM and hold none of the supervisor's descriptors.
const HAS_A_FAMILY: &str = r#"trap '' TERM
sh -c 'sleep 600 & echo $! $$ >> family; wait' <&- >&- 2>&- &
until [ -s family ]; do sleep 0.01; done
echo $$ > healthy; exec sleep 600 <&- >&- 2>&-"#;

fn with_a_family() -> (Rig, Running, Vec<String>) {
    let rig = Rig::new();
    rig.put_agent(script("v1.0.0", HAS_A_FAMILY));
    let run = rig.add("agent", "stop_timeout: 200ms").start_healthy(Transport::WebSocket.line());
    let mut family = vec![rig.starts()[0][1].clone()];
    family.extend(rig.sandbox.read("family").split_whitespace().map(String::from));
    assert_eq!(family.iter().filter(|pid| is_alive(pid)).count(), 3);
    (rig, run, family)
}

fn all_end(family: &[String]) {
    eventually("the whole group to end", || (!family.iter().any(|pid| is_alive(pid))).then_some(()));
}

#[test]
fn a_killed_supervisor_leaves_no_orphan() {
    let (rig, mut run, family) = with_a_family();
    run.process.signal(Signal::KILL);
    assert_eq!(run.process.wait().signal(), Some(9));
    all_end(&family);
    // Its lock went with it.
    rig.start_healthy(Transport::WebSocket.line());
}

#[test]
fn a_group_that_ignores_sigterm_is_killed() {
    let (_rig, run, family) = with_a_family();
    assert!(run.stop().process.log().contains("still there 200ms after SIGTERM; sending SIGKILL"));
    assert!(!family.iter().any(|pid| is_alive(pid)));
}

#[test]
fn what_a_crashed_agent_leaves_is_gone_before_its_restart() {
    let (rig, _run, family) = with_a_family();
    kill_process(Pid::from_raw(family[0].parse().unwrap()).unwrap(), Signal::KILL).unwrap();
    eventually("the restart", || (rig.starts().len() == 2).then_some(()));
    assert!(!family.iter().any(|pid| is_alive(pid)));
}

#[test]
fn every_process_gets_sigterm_and_time_to_finish() {
    let rig = Rig::new();
    let child = r#"trap "sleep 0.2; echo flushed > child; exit" TERM; echo $$ > healthy; while :; do sleep 0.05; done"#;
    rig.put_agent(script("v1.0.0", &format!("sh -c '{child}' & wait")));
    let run = rig.add("agent", "stop_timeout: 80s").start_healthy(Transport::Http.line()).stop();
    assert_eq!(rig.sandbox.read("child"), "flushed\n");
    assert!(!run.process.log().contains("SIGKILL"));
}

#[test]
fn a_crash_loop_backs_off_and_is_reported() {
    let rig = Rig::new();
    rig.put_agent(script("v1.0.0", CRASHES));
    let mut run = rig.start(Transport::WebSocket.line());
    let mut down = || run.until("a crash", |message| message.health.clone().filter(|health| health.status == "down"));
    let first = down();
    let second = down();
    let third = down();
    assert_eq!(
        (third.healthy, &*third.last_error),
        (false, "the agent ended (exit status: 3); it last wrote: no such receiver")
    );
    assert!(second.status_time_unix_nano - first.status_time_unix_nano >= 500_000_000);
    assert!(third.status_time_unix_nano - second.status_time_unix_nano >= 1_000_000_000);
    // An upgrade is the way out of one.
    run.installs(rig.release("v2.0.0", WORKS));
    rig.settles_on("v2.0.0");
}

#[test]
fn logs_arguments_and_environment_pass_through() {
    let rig = Rig::new();
    rig.put_agent(script("v1.0.0", &format!("echo \"out $GREETING\"; echo \"err $HOME\" >&2; {WORKS}")));
    rig.add("agent", "args: [--level, 1.10]").add("agent", "env: {GREETING: 'hello ${env:NOBODY:-you}'}");
    let log = rig.start_healthy(Transport::Http.line()).stop().process.log();
    assert!(
        log.contains("out hello you\n") && log.contains(&format!("err {}\n", rig.sandbox.dir().display())),
        "{log}"
    );
    assert_eq!(rig.starts()[0][2..], ["--level", "1.10"]);
}

#[test]
fn a_healthy_agent_is_probed_at_its_interval() {
    let rig = Rig::new();
    let mut run = rig.edit("stable_for: 0s", "stable_for: 80s, interval: 1h").start_healthy(Transport::Http.line());
    let probes = rig.web.requests("/health").len();
    run.idle();
    assert_eq!(rig.web.requests("/health").len(), probes);
}

#[test]
fn health_follows_the_check() {
    let rig = Rig::new();
    let mut run = rig.edit("stable_for: 0s", "stable_for: 0s, interval: 100ms").start_healthy(Transport::Http.line());
    let pid = rig.sandbox.read("healthy");
    rig.sandbox.write("healthy", "");
    let is_refused = |health: &Health| health.last_error == "the health check answered 503 Service Unavailable";
    let sick = run.until("bad health", |message| message.health.clone().filter(is_refused));
    assert_eq!((sick.healthy, &*sick.status), (false, "unhealthy"));
    rig.sandbox.write("healthy", pid);
    assert_eq!(run.until_healthy().start_time_unix_nano, sick.start_time_unix_nano);
}

#[test]
fn one_supervisor_per_storage_directory() {
    let rig = Rig::new();
    let run = rig.start_healthy(Transport::Http.line());
    let second = Run::of(rig.command(&run.line.endpoint()).arg("--json")).exits(2).says("another supervisor is using");
    assert_eq!(second.error()["reason"], "already_running");
    assert_eq!(rig.starts().len(), 1);
}
