//! A kill, a full disk and an I/O error at each durable step of `push`, `copy` and `pull`, in turn.

use davit_base::fault::FIRED;
use davit_oci::{Selector, Source, read_blob};
use davit_store::{Layout, durable};
use davit_testkit::faults::sweep;
use davit_testkit::{Run, Sandbox};

use super::push;

/// Runs `command` on a copy of `before/` as `out/`, with each fault at each step. `check` is told whether the command
/// has succeeded. After a fault, the next run must succeed and leave no work in progress behind.
fn at_every_step(name: &str, sandbox: &Sandbox, command: &str, check: impl Fn(bool)) {
    for fault in ["kill", "enospc", "eio"] {
        let steps = sweep(|step| {
            durable::discard(&sandbox.path("out")).unwrap();
            sandbox.run("cp -a before out").ok();
            let run = Run::of(sandbox.command(command).env("DAVIT_FAULT", format!("{fault}@{step}")));
            let fired = run.stderr.contains(FIRED);
            if fired {
                assert_eq!(run.status, (fault != "kill").then_some(6), "{run:?}");
                check(false);
                sandbox.davit(command).ok();
            } else {
                run.ok();
            }
            check(true);
            assert_eq!(sandbox.run("find out -name .*").ok().stdout, "", "{fault}@{step}");
            fired
        });
        println!("faults: {name} {fault} {steps}");
        assert!(steps > 5);
    }
}

/// With `old` and `new`, and an artifact of each in the layout `l`.
fn prepared() -> Sandbox {
    let sandbox = crate::sandbox();
    for name in ["old", "new"] {
        sandbox.write(name, name);
        push(&sandbox, &format!("oci:l:{name} {name} --kind artifact"));
    }
    sandbox
}

/// `command` adds the tag `new` to `out/store`, which is of this `form` and has the tag `old`.
fn a_store_survives(name: &str, form: &str, command: &str) {
    let sandbox = prepared();
    sandbox.davit(&format!("copy oci:l:old {form}:before/store")).ok();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    at_every_step(name, &sandbox, command, |done| {
        runtime.block_on(async {
            let path = sandbox.path("out/store");
            let store = match form {
                "oci" => Layout::open(&path).await.unwrap(),
                _ => Layout::open_archive(&path, sandbox.dir()).await.unwrap(),
            };
            let tags = store.tags().await.unwrap();
            assert!(tags == ["new", "old"] || (!done && tags == ["old"]), "{tags:?}");
            for tag in tags {
                let manifest = store.manifest(&Selector::Tag(tag.clone())).await.unwrap();
                read_blob(&store, manifest.config().unwrap(), 9).await.unwrap();
                assert_eq!(read_blob(&store, &manifest.layers()[0], 9).await.unwrap(), tag);
            }
        });
    });
}

#[test]
fn a_push_into_a_layout_survives_every_fault() {
    a_store_survives("push-layout", "oci", "push oci:out/store:new new --kind artifact");
}

#[test]
fn a_copy_into_an_archive_survives_every_fault() {
    a_store_survives("copy-archive", "oci-archive", "copy oci:l:new oci-archive:out/store");
}

#[test]
fn a_pull_survives_every_fault() {
    let sandbox = prepared();
    sandbox.write("folder/inner", "inner");
    push(&sandbox, "oci:l:both new folder --kind artifact");
    sandbox.write("before/new", "earlier");
    sandbox.write("before/mine", "mine");
    at_every_step("pull", &sandbox, "pull oci:l:both -o out", |done| {
        let new = sandbox.read("out/new");
        let inner = sandbox.path("out/folder").exists();
        assert!(new == "new" || (!done && new == "earlier"), "{new}");
        assert!(if inner { sandbox.read("out/folder/inner") == "inner" } else { !done });
        assert_eq!(sandbox.read("out/mine"), "mine");
    });
}
