//! The `davit` crate, as an agent embeds it.

use std::sync::mpsc;
use std::task::{Context, Waker};

use davit::{Client, ErrorKind, Event, Install};
use davit_testkit::eventually;
use davit_testkit::mock::{Fault, ranged};

use super::agent_types::{PAIR, hooked};
use super::rig::{Rig, registry};
use crate::library::wait;

fn builder(rig: &Rig) -> davit::Builder {
    Client::builder().root(rig.sandbox.path("root")).allow_unsigned(true)
}

fn package(rig: &Rig, tag: &str) -> Install {
    Install::package(format!("oci:{}:{tag}", rig.sandbox.path("repo").display()), "a", "p")
}

#[test]
fn an_agent_installs_stages_rolls_back_and_uninstalls() {
    let rig = Rig::with(&["1", "2"]);
    let (sender, events) = mpsc::channel();
    let client = wait(builder(&rig).build()).unwrap();
    let first = wait(client.with_events(move |event| sender.send(event).unwrap()).install(package(&rig, "1"))).unwrap();
    assert!(first.changed && first.packages["p"].active && first.packages["p"].dir.join("bin/run").exists());
    let events: Vec<Event> = events.try_iter().collect();
    let [Event::Verifying, Event::Unpacking, Event::Downloaded { bytes, total, .. }, Event::Switching] = events[..]
    else {
        panic!("{events:?}");
    };
    assert_eq!(Some(bytes), total);

    let agent_type = Install::agent_type_file(rig.sandbox.write("agent.yaml", PAIR)).variable("p", "2");
    let staged = wait(client.stage(agent_type)).unwrap();
    assert!(staged.deployment().commands["main"].path.exists());
    // Another process's install tidies up, and must leave what is staged.
    rig.install("1").ok();
    assert_eq!(rig.active("p"), "1");
    let second = wait(staged.activate()).unwrap();
    assert_eq!((rig.active("p").as_str(), wait(client.deployment("a")).unwrap().commands), ("2", second.commands));

    assert_eq!(wait(client.rollback("a", Some("p"))).unwrap().packages["p"], first.packages["p"]);
    assert_eq!(wait(client.packages()).unwrap().len(), 3);
    wait(client.uninstall("a", None)).unwrap();
    assert!(wait(client.deployment("a")).unwrap().packages.is_empty());
}

#[test]
fn errors_have_kinds_and_hints() {
    let rig = Rig::with(&["1"]);
    let client = wait(builder(&rig).build()).unwrap();
    for (install, kind) in [
        (package(&rig, "absent"), ErrorKind::NotFound),
        (package(&rig, "1").agent("../a"), ErrorKind::Usage),
        (package(&rig, "1").variable("v", "1"), ErrorKind::Usage),
        (package(&rig, "1").executable("absent"), ErrorKind::InvalidContent),
    ] {
        assert_eq!(wait(client.install(install)).unwrap_err().kind(), kind);
    }
    let strict = wait(builder(&rig).allow_unsigned(false).build()).unwrap();
    let error = wait(strict.install(package(&rig, "1"))).unwrap_err();
    assert_eq!(
        (error.kind(), error.reason(), error.hint().is_some()),
        (ErrorKind::Verification, "verification_failed", true)
    );
}

#[tokio::test]
async fn dropping_the_future_cancels_the_install() {
    let rig = Rig::with(&["1", "2"]);
    let registry = registry(&rig, |request, content| match request.offset() {
        0 => ranged(request, content).fault(Fault::Stall(20)),
        _ => ranged(request, content),
    });
    let (sender, mut events) = tokio::sync::mpsc::unbounded_channel();
    let client = builder(&rig).build().await.unwrap();
    client.install(package(&rig, "1")).await.unwrap();
    let upgrade = || Install::package(format!("{}/p:2", registry.address), "a", "p");
    let watched = client.with_events(move |event| drop(sender.send(event)));
    // This runtime has one thread, so the second branch ends only if the first leaves that thread free.
    tokio::select! {
        result = watched.install(upgrade()) => panic!("{result:?}"),
        () = async { while !matches!(events.recv().await, Some(Event::Downloaded { .. })) {} } => {}
    }
    eventually("the clean-up", || {
        std::fs::read_dir(rig.at("__temp_packages/p")).unwrap().next().is_none().then_some(())
    });
    assert_eq!(rig.active("p"), "1");

    // The next attempt goes on where that one stopped, or the registry would stall it too.
    client.install(upgrade()).await.unwrap();
    assert_eq!(rig.active("p"), "2");
}

#[test]
fn dropping_the_future_and_the_client_ends_a_post_install_command() {
    let rig = Rig::with(&["1"]);
    rig.install("1").ok();
    let pid_file = rig.sandbox.path("pid");
    let yaml = hooked(&rig, "sleep 600 & echo $! >$1; wait", &format!("args: [{}]", pid_file.display()));
    let client = wait(builder(&rig).build()).unwrap();
    let file = rig.sandbox.write("agent.yaml", yaml);
    let mut install = Box::pin(async move { client.install(Install::agent_type_file(file)).await });
    let pid = eventually("its start", || {
        assert!(install.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending());
        std::fs::read_to_string(&pid_file).ok().filter(|pid| pid.ends_with('\n'))
    });
    drop(install);
    let stat = format!("/proc/{}/stat", pid.trim());
    eventually("its end", || std::fs::read_to_string(&stat).map_or(true, |stat| stat.contains(") Z ")).then_some(()));
    let count = |folder| davit_store::files::list(&rig.at(folder)).unwrap().len();
    eventually("the clean-up", || ([count("stored_packages/p"), count("stored_packages/q")] == [2, 0]).then_some(()));
    assert_eq!((rig.active("p").as_str(), rig.stored("p").len()), ("1", 1));
}

/// Both depend on private fields, so a change inside could break them unnoticed.
#[test]
fn the_public_types_are_shareable_and_show_no_secret() {
    fn shared<T: Send + Sync + Unpin + std::fmt::Debug + 'static>() {}
    shared::<(davit::Builder, Client, Install, davit::Staged, davit::DiskRequest, Event)>();
    shared::<(davit::Deployment, davit::Package, davit::Command, davit::Disk, davit::Error, ErrorKind)>();
    let builder = Client::builder().key("https://user:s3cret@keys.example.com/");
    assert!(!format!("{builder:?}").contains("s3cret"));
}
