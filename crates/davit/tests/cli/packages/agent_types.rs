//! Agent types and their post-install commands.

use davit_oci::media;
use davit_testkit::tar::{file, gzip, tar};
use davit_testkit::{Run, Server, eventually};
use serde_json::json;

use super::rig::{Rig, files, marked};

/// Two packages, `p` and `q`, whose versions are the variables of those names.
pub const PAIR: &str = "\
name: a
version: 1.10
variables:
  p: {default: 1}
  q: {default: 1}
  greeting:
    default: it's me
packages:
  p:
    reference: oci:repo:${nr-var:p}
  q:
    reference: oci:repo:${nr-var:q}
commands:
  main:
    path: ${nr-sub:packages.p.dir}/bin/run
    args: [--plugins, '${nr-sub:packages.q.dir}', '${nr-var:greeting}', 8080]
    env: {MODE: on}
";

fn install(rig: &Rig, yaml: &str, flags: &str) -> Run {
    rig.sandbox.write("agent.yaml", yaml);
    rig.davit(&format!("install --file agent.yaml --allow-unsigned {flags}"))
}

/// `p` at the version 2, with a script as its post-install command.
pub fn hooked(rig: &Rig, script: &str, more: &str) -> String {
    rig.package("2", &[files("2"), vec![file("setup", format!("#!/bin/sh\n{script}\n"))]].concat());
    PAIR.replace("${nr-var:p}\n", &format!("2\n    post_install: {{path: ./setup, {more}}}\n"))
}

#[test]
fn the_commands_are_printed_ready_to_run() {
    let rig = Rig::with(&["1"]);
    let printed = install(&rig, PAIR, "").ok().stdout;
    let report = install(&rig, PAIR, "--json").ok().json();
    let [p, q] = [0, 1].map(|at| report["packages"][at]["dir"].as_str().unwrap());
    let main = json!({"path": format!("{p}/bin/run"), "args": ["--plugins", q, "it's me", "8080"], "env": {"MODE": "on"}, "workdir": null});
    assert_eq!(report["commands"], json!({"main": main}));
    assert_eq!([&report["changed"], &report["agent_type"]["version"]], [&json!(false), &json!("1.10")]);
    let ran = Run::of(rig.sandbox.program("sh").args(["-c", &printed])).ok();
    assert_eq!(ran.line(), format!("1 --plugins {q} it's me 8080"));

    rig.sandbox.write("values.yaml", "greeting: from the file\nq: absent\n");
    let other = install(&rig, PAIR, "--agent b --var-file values.yaml --var q=1").ok();
    assert!(other.stdout.contains("/packages/b/") && other.stdout.contains("'from the file'"), "{}", other.stdout);
    install(&rig, PAIR, "--var typo=1").exits(2).says("no variable `typo`");
}

#[test]
fn packages_switch_together_or_not_at_all() {
    let rig = Rig::with(&["1", "2"]);
    rig.package("broken", &[file("../x", "")]);
    rig.package("hollow", &[file("version", "hollow")]);
    let first = install(&rig, PAIR, "").ok().stdout;
    for (flags, status) in
        [("--var p=2 --var q=absent", 3), ("--var p=2 --var q=broken", 5), ("--var p=hollow --var q=2", 5)]
    {
        install(&rig, PAIR, flags).exits(status);
        assert_eq!([rig.stored("p"), rig.stored("q")], [["1"], ["1"]]);
        assert_eq!([rig.active("p"), rig.active("q")], ["1", "1"]);
        rig.assert_clean();
    }
    let second = install(&rig, PAIR, "--var p=2 --var q=2 --var greeting=new").ok().stdout;
    assert_eq!(rig.davit("rollback --agent a").ok().stdout, first);
    assert_eq!([rig.active("p"), rig.active("q")], ["1", "1"]);
    assert_eq!(rig.davit("rollback --agent a").ok().stdout, second);
    rig.davit("rollback --agent a --package q").ok();
    assert_eq!([rig.active("p"), rig.active("q")], ["1", "1"]);
}

#[test]
fn a_post_install_command_runs_once_before_the_switch_in_a_clean_environment() {
    let rig = Rig::with(&["1"]);
    install(&rig, PAIR, "").ok();
    let script = "{ cat ../current/version \"$2/version\"; echo \" $1\"; env | cut -d= -f1 | grep -vx -e PWD -e SHLVL -e _ | sort; } >>seen";
    let yaml = hooked(&rig, script, "args: ['$HOME; *', '${nr-sub:packages.q.dir}'], env: {OWN: x}");
    for _ in 0..2 {
        install(&rig, &yaml, "").ok();
        let seen = rig.sandbox.read(rig.at("stored_packages/p/current/seen"));
        assert_eq!(seen, "11 $HOME; *\nDAVIT_AGENT\nDAVIT_PACKAGE\nDAVIT_PACKAGE_DIR\nOWN\nPATH\n");
    }
    // The same archive, with its script not named.
    install(&rig, PAIR, "--var p=2").ok();
    assert!(!rig.at("stored_packages/p/current/seen").exists());
}

#[test]
fn a_failed_post_install_command_switches_nothing() {
    let rig = Rig::with(&["1", "3"]);
    install(&rig, PAIR, "").ok();
    for (script, more, text) in [
        ("yes | head -c 300000; echo no licence >&2; exit 3", "", "exited with status 3: no licence"),
        ("kill -9 $$", "", "was ended by signal: 9"),
        ("yes", "timeout: 200ms", "did not end within 200ms"),
        ("true", "workdir: absent", "has no working folder absent"),
    ] {
        install(&rig, &hooked(&rig, script, more), "--var q=3").exits(7).says(text);
        assert_eq!([rig.stored("p"), rig.stored("q")], [["1"], ["1"]]);
        assert_eq!([rig.active("p"), rig.active("q")], ["1", "1"]);
        rig.assert_clean();
    }
}

#[test]
fn nothing_of_a_post_install_command_outlives_it_or_davit() {
    let rig = Rig::with(&["1"]);
    let pid_file = rig.sandbox.path("pid");
    let pid = || eventually("its start", || std::fs::read_to_string(&pid_file).ok().filter(|pid| pid.ends_with('\n')));
    let await_end = |pid: String| {
        let status = format!("/proc/{}/stat", pid.trim());
        eventually("its end", || {
            std::fs::read_to_string(&status).map_or(true, |stat| stat.contains(") Z ")).then_some(())
        });
        std::fs::remove_file(&pid_file).unwrap();
    };
    let args = format!("args: [{}]", pid_file.display());
    install(&rig, &hooked(&rig, "sleep 600 & echo $! >$1", &args), "").ok();
    await_end(pid());

    rig.sandbox.write("agent.yaml", hooked(&rig, "sleep 600 & echo $! >$1; wait", &args));
    let start = || (Server::spawn(&mut rig.command("install --file agent.yaml --allow-unsigned")), pid());
    let (mut interrupted, hook) = start();
    assert_eq!(interrupted.stop().code(), Some(130));
    await_end(hook);
    assert_eq!(rig.stored("p").len(), 1);
    let (killed, hook) = start();
    drop(killed);
    await_end(hook);
}

#[test]
fn a_fetched_agent_type_is_checked_and_names_no_local_path() {
    let rig = Rig::with(&["1"]);
    let yaml = || file("agent.yaml", PAIR);
    for (entries, status, text) in [
        (vec![file("._agent.yaml", "x"), file("LICENSE", "x"), yaml()], 2, "cannot name a local path"),
        (vec![yaml(), file("other.yml", PAIR)], 5, "2 YAML files"),
        (vec![file("agent.yaml", "name: a\npackage: {}")], 5, ":2: package: unknown field"),
    ] {
        rig.artifact("type", marked(rig.repo.blob(media::AGENT_TYPE_TAR_GZIP, gzip(&tar(&entries))), "agent-type"));
        rig.davit("install --agent-type oci:repo:type --allow-unsigned").exits(status).says(text);
    }
    rig.davit("install --agent-type oci:repo:type").exits(1);
    rig.davit("install --agent-type oci:repo:1 --allow-unsigned").exits(5).says("it is a package");
    assert!(!rig.at("").exists());
}
