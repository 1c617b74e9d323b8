use davit_oci::media;
use davit_testkit::image::Layout;
use davit_testkit::sidecars::{attach, prepare, pull_back};
use serde_json::json;

use super::{attach_untied, prepared};
use crate::sandbox;

#[test]
fn both_strategies_print_their_line_and_give_the_bytes_back() {
    for (strategy, mode) in [("auto", "referrers"), ("sidecar", "sidecar")] {
        let (sandbox, _registry, image) = prepared();
        sandbox.write("lock.json", format!("\u{feff}{}\r\n", sandbox.read("lock.json").replace('\n', "\r\n")));
        let lines = attach(&sandbox, &image, strategy);
        for (line, kind) in lines.iter().zip(["lock", "policy"]) {
            let digest = line.rsplit_once("digest=").unwrap().1;
            let name =
                if mode == "sidecar" { format!("{image}-{kind}") } else { image.replace(":v1", &format!("@{digest}")) };
            assert_eq!(*line, format!("attached  mode={mode}  ref={name}  digest={digest}"));
            let pulled = sandbox.davit(&format!("oci pull-{kind} --image {image} --out pulled")).ok();
            assert_eq!(pulled.line(), line.replace("attached", "pulled"));
        }
        assert_eq!(attach(&sandbox, &image, strategy), lines, "the same bytes keep their manifest, and its signatures");
        assert_eq!(
            sandbox.davit(&format!("oci pull-lock --image {image} --out -")).ok().stdout,
            sandbox.read("lock.json")
        );

        let digest =
            sandbox.davit(&format!("resolve {image} --json")).ok().json()["digest"].as_str().unwrap().to_owned();
        sandbox.davit(&format!("copy {image} oci-archive:a.tar:renamed")).ok();
        for name in [&image, &image.replace(":v1", &format!("@{digest}")), "oci-archive:a.tar"] {
            pull_back(&sandbox, name);
        }
    }
}

#[test]
fn the_newer_one_wins_whichever_strategy_attached_it() {
    let (sandbox, _registry, image) = prepared();
    let turns = ["referrers", "referrers", "referrers", "sidecar", "sidecar", "referrers", "sidecar"];
    for (strategy, version) in turns.into_iter().zip([1, 2, 1, 3, 4, 3, 4]) {
        sandbox.write("lock.json", json!({"version": version}).to_string());
        sandbox.davit(&format!("oci attach-lock --image {image} --lock lock.json --strategy {strategy}")).ok();
        assert_eq!(sandbox.davit(&format!("oci pull-lock --image {image} --out -")).ok().json()["version"], version);
    }
}

#[test]
fn the_newer_one_wins_over_one_from_a_clock_that_was_ahead() {
    let (sandbox, _registry, image) = prepared();
    sandbox.write("early.json", "{}");
    let early = format!("early.json --kind artifact --media-type {} --created 2999-01-01T00:00:00Z", media::LOCK);
    sandbox.davit(&format!("push {image}-lock {early}")).ok();
    attach(&sandbox, &image, "referrers");
    pull_back(&sandbox, &image);
}

#[test]
fn a_sidecar_does_not_follow_a_tag_to_another_image() {
    let (sandbox, _registry, image) = prepared();
    attach(&sandbox, &image, "sidecar");
    sandbox.davit(&format!("push {image} lock.json --kind image")).ok();
    let pull = || sandbox.davit(&format!("oci pull-lock --image {image} --out pulled"));
    pull().exits(3).says("has no lock sidecar; the one at v1-lock is for sha256:");
    assert!(sandbox.davit(&format!("tree {image}")).ok().stdout.contains("tag=v1-lock  (attached to sha256:"));
    attach_untied(&sandbox, &image, "lock");
    pull().exits(1).says("agent_artifact.digest is sha256:");
    assert!(!sandbox.path("pulled").exists());
    attach_untied(&sandbox, &image, "policy");
    sandbox.davit(&format!("oci pull-policy --image {image} --out pulled")).ok().says("only its tag ties");
}

#[test]
fn with_a_trust_rule_the_sidecar_itself_must_be_signed() {
    let (sandbox, _registry, image) = prepared();
    attach(&sandbox, &image, "auto");
    sandbox.davit("keygen --output-key-prefix k").ok();
    sandbox.davit(&format!("sign {image} --key k.key --lock")).ok();
    let pull = |kind| sandbox.davit(&format!("oci pull-{kind} --image {image} --out {kind} --key k.pub"));
    assert_eq!(pull("lock").ok().stderr, "");
    pull("policy").exits(1).says("the policy sidecar");
    assert!(!sandbox.path("policy").exists());
}

#[test]
fn sixteen_concurrent_attaches_lose_none() {
    let (sandbox, _registry, image) = prepared();
    prepare(&sandbox, "oci:l:v1");
    for image in [&image, "oci:l:v1"] {
        let attach = |number: usize| {
            sandbox.write(format!("{number}.json"), json!({"number": number}).to_string());
            let run = sandbox.davit(&format!("oci attach-lock --json --image {image} --lock {number}.json"));
            run.ok().json()["digest"].to_string()
        };
        let mut attached: Vec<String> = std::thread::scope(|scope| {
            let threads: Vec<_> = (0..16).map(|number| scope.spawn(move || attach(number))).collect();
            threads.into_iter().map(|thread| thread.join().unwrap()).collect()
        });
        let tree = sandbox.davit(&format!("tree --json {image}")).ok().json();
        let mut listed: Vec<_> =
            tree["children"].as_array().unwrap().iter().map(|node| node["digest"].to_string()).collect();
        attached.sort();
        listed.sort();
        assert_eq!((listed.len(), listed), (16, attached));
    }
}

#[test]
fn a_mistake_is_named_and_nothing_is_lost() {
    let sandbox = sandbox();
    prepare(&sandbox, "oci:l:v1");
    let taken = sandbox.davit("push oci:l:v1-policy lock.json --kind image").ok();
    sandbox.write("empty", "");
    std::fs::File::create(sandbox.path("huge")).unwrap().set_len(1 << 30).unwrap();
    for (args, status, text) in [
        ("attach-lock --image oci:l:v2 --lock lock.json", 3, "no tag v2"),
        ("attach-lock --image oci:l:v1 --lock missing", 2, "cannot read missing"),
        ("attach-lock --image oci:l:v1 --lock bundle.tar.gz", 5, "bundle.tar.gz:1"),
        ("attach-policy --image oci:l:v1 --bundle empty", 5, "is empty"),
        ("attach-policy --image oci:l:v1 --bundle huge", 5, "limit of 256 MiB"),
        ("attach-policy --image oci:l:v1 --bundle bundle.tar.gz --strategy sidecar", 2, "is no policy sidecar"),
        ("pull-policy --image oci:l:v1 --out x", 3, "attach-policy"),
        ("attach-policy --image oci:l:v1 --bundle lock.json", 0, "will not pass"),
    ] {
        sandbox.davit(&format!("oci {args}")).exits(status).says(text);
    }
    assert_eq!(sandbox.davit("resolve oci:l:v1-policy --json").ok().json()["reference"], taken.line());

    let longest = format!("oci:l:{}", "t".repeat(128));
    prepare(&sandbox, &longest);
    attach(&sandbox, &longest, "sidecar");
    pull_back(&sandbox, &longest);
}

#[test]
fn referrers_that_would_fill_the_memory_are_not_opened() {
    let sandbox = sandbox();
    let layout = Layout::new(sandbox.path("l"));
    let image = layout.image("v1", &[]);
    let config = layout.blob(media::EMPTY, "{}");
    for number in 0..5 {
        let annotations = json!({"padding": number.to_string().repeat(7 << 19)});
        let manifest = json!({"schemaVersion": 2, "config": config, "subject": image, "annotations": annotations});
        layout.tag(&format!("junk{number}"), layout.blob(media::MANIFEST, manifest.to_string()));
    }
    sandbox.davit("oci pull-lock --image oci:l:v1 --out pulled").exits(5).says("limit");
}
