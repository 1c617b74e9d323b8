//! Downloads that fail or stall.

use std::sync::atomic::{AtomicUsize, Ordering};

use davit_testkit::mock::{Fault, ranged, reply};
use davit_testkit::{Server, eventually};

use super::rig::{Rig, registry};

#[test]
fn a_download_is_retried_as_configured_and_then_fails() {
    let rig = Rig::with(&["1", "2"]);
    rig.install("1").ok();
    let asked = AtomicUsize::new(0);
    let registry = registry(&rig, move |request, content| match asked.fetch_add(1, Ordering::SeqCst) {
        0..=2 => reply(503, ""),
        3 => ranged(request, content).fault(Fault::Cut(20)),
        _ => ranged(request, content),
    });
    let install = |retries: u32| {
        rig.sandbox.write("davit.toml", format!("[network]\nretries = {retries}\nretry_delay = '1ms'"));
        rig.davit(&format!(
            "install {}/p:2 --agent a --package p --allow-unsigned --config davit.toml",
            registry.address
        ))
    };
    install(1).exits(4);
    assert_eq!(rig.active("p"), "1");
    rig.assert_clean();
    install(3).ok();
    assert_eq!(rig.active("p"), "2");
}

#[test]
fn a_stalled_download_holds_neither_the_old_version_nor_a_rollback_up() {
    let rig = Rig::with(&["1", "2", "3"]);
    rig.install("1").ok();
    rig.install("2").ok();
    let registry = registry(&rig, |request, content| ranged(request, content).fault(Fault::Stall(20)));
    let args = format!("install {}/p:3 --agent a --package p --allow-unsigned", registry.address);
    let mut stalled = Server::spawn(&mut rig.command(&args));
    eventually("the download", || registry.log().iter().any(|line| line.contains("/blobs/")).then_some(()));
    assert_eq!(rig.active("p"), "2");
    rig.davit("rollback --agent a").ok();
    let temporary = || davit_store::files::list(&rig.at("__temp_packages/p")).unwrap().len();
    assert_eq!((rig.active("p").as_str(), temporary()), ("1", 1));
    assert_eq!(stalled.stop().code(), Some(130));
    assert_eq!((rig.active("p").as_str(), temporary()), ("1", 0));
}
