//! Publishing, layouts, archives and sidecars against oras, crane, skopeo, umoci, cosign and notation, on both registries.

use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};

use davit_oci::media;
use davit_testkit::peers::{cosign_keygen, cosign_sign_bundle, cosign_sign_simple, registry2};
use davit_testkit::sidecars::{attach, prepare, pull_back};
use davit_testkit::{Run, Sandbox, serve};
use serde_json::Value;

use crate::sandbox;

/// Runs `test` with a registry's address, and whether it has the referrers API.
fn each_registry(test: impl Fn(&Sandbox, &str, bool)) {
    let [ours, theirs] = [sandbox(), sandbox()];
    test(&ours, &serve(&ours, "storage", "").address, true);
    test(&theirs, &registry2(&theirs, "storage").address, false);
}

/// A folder `app` with what archives get wrong: long and foreign names, links, and more than one block of gzip.
fn app(sandbox: &Sandbox) {
    let program = sandbox.write("app/bin/agent", (0..300_000).map(|line| format!("{line}\n")).collect::<String>());
    std::fs::set_permissions(&program, std::fs::Permissions::from_mode(0o755)).unwrap();
    sandbox.write(format!("app/{0}/{0}/é.txt", "long".repeat(20)), "deep");
    sandbox.write("app/empty", "");
    symlink("bin/agent", sandbox.path("app/run")).unwrap();
}

#[track_caller]
fn same_as_app(sandbox: &Sandbox, folder: &str) {
    sandbox.run(&format!("diff -r --no-dereference app {folder}")).ok();
    assert_eq!(sandbox.path(folder).join("bin/agent").metadata().unwrap().mode() & 0o111, 0o111);
}

fn digest(sandbox: &Sandbox, reference: &str) -> String {
    sandbox.davit(&format!("resolve --json {reference}")).ok().json()["digest"].as_str().unwrap().to_owned()
}

/// What the tree has right beneath its top.
fn attached(sandbox: &Sandbox, reference: &str) -> Vec<String> {
    let tree = sandbox.davit(&format!("tree --json {reference}")).ok().json();
    let name = |node: &Value| node["format"].as_str().or(node["kind"].as_str()).unwrap().to_owned();
    tree["children"].as_array().unwrap().iter().map(name).collect()
}

#[test]
fn oras_pulls_what_davit_pushes_and_davit_what_oras_pushes() {
    each_registry(|sandbox, host, _| {
        app(sandbox);
        sandbox.write("notes.txt", "notes");
        sandbox.davit(&format!("push {host}/ours:1 app notes.txt --kind artifact")).ok();
        sandbox.run(&format!("oras pull --plain-http {host}/ours:1 -o by-oras")).ok();
        sandbox.run(&format!("oras push --plain-http {host}/theirs:1 app notes.txt:text/plain")).ok();
        sandbox.davit(&format!("pull {host}/theirs:1 -o by-davit")).ok();
        for folder in ["by-oras", "by-davit"] {
            same_as_app(sandbox, &format!("{folder}/app"));
            assert_eq!(sandbox.read(format!("{folder}/notes.txt")), "notes");
        }

        sandbox.davit(&format!("push {host}/package:1 app --platform linux/amd64,linux/arm64")).ok();
        sandbox.run(&format!("oras pull --plain-http {host}/package:1 --platform linux/arm64 -o package")).ok();
        sandbox.run("tar -xf package/package-linux-arm64.tar.gz --one-top-level=untarred").ok();
        same_as_app(sandbox, "untarred");
        sandbox.davit(&format!("push {host}/package:zip app --format zip")).ok();
        sandbox.run(&format!("oras pull --plain-http {host}/package:zip -o package")).ok();
        Run::of(
            sandbox.program("unzip").args(["-q", "package/package.zip", "-d", "unzipped"]).env("LC_ALL", "C.UTF-8"),
        )
        .ok();
        same_as_app(sandbox, "unzipped");
    });
}

#[test]
fn crane_and_skopeo_read_a_pushed_image() {
    each_registry(|sandbox, host, _| {
        app(sandbox);
        let image = format!("{host}/app:1");
        sandbox.davit(&format!("push {image} app --kind image --platform linux/amd64,linux/arm64 --env A=1")).ok();
        sandbox.run(&format!("crane validate --remote {image}")).ok();
        let resolved = sandbox.davit(&format!("resolve {image} --platform linux/arm64")).ok().stdout;
        for platform in ["", "--platform linux/arm64"] {
            assert!(resolved.contains(&sandbox.run(&format!("crane digest {image} {platform}")).ok().stdout));
        }
        let inspected =
            sandbox.run(&format!("skopeo --override-arch arm64 inspect --tls-verify=false docker://{image}"));
        let inspected = inspected.ok().json();
        assert_eq!([&inspected["Architecture"], &inspected["Env"][0]], ["arm64", "A=1"]);
    });
}

#[test]
fn the_peers_read_davits_layouts_and_archives() {
    let sandbox = sandbox();
    app(&sandbox);
    std::fs::hard_link(sandbox.path("app/bin/agent"), sandbox.path("app/bin/twin")).unwrap();
    std::os::unix::fs::chown(sandbox.path("app/bin/agent"), Some(1000), Some(1000)).unwrap();
    sandbox.run("setcap cap_net_raw=ep app/bin/agent").ok();
    for location in ["oci:l", "oci-archive:a.tar", "oci-archive:a.tar.gz"] {
        prepare(&sandbox, &format!("{location}:first"));
        attach(&sandbox, &format!("{location}:first"), "auto");
        sandbox.davit(&format!("push {location}:app app --kind image --entrypoint /bin/agent")).ok();
        for tag in ["first", "app"] {
            sandbox.run(&format!("skopeo --insecure-policy copy {location}:{tag} oci:by-skopeo:{tag}")).ok();
            assert_eq!(
                digest(&sandbox, &format!("oci:by-skopeo:{tag}")),
                digest(&sandbox, &format!("{location}:{tag}"))
            );
        }
    }
    sandbox.run("umoci unpack --image l:app unpacked").ok();
    same_as_app(&sandbox, "unpacked/rootfs");
    let agent = sandbox.path("unpacked/rootfs/bin/agent").metadata().unwrap();
    assert_eq!((agent.uid(), agent.gid(), agent.nlink()), (0, 0, 2));
    assert!(sandbox.run("getcap unpacked/rootfs/bin/agent").ok().stdout.contains("cap_net_raw=ep"));
    for layout in ["l", "a.tar"] {
        assert!(sandbox.run(&format!("oras discover --oci-layout {layout}:first")).ok().stdout.contains(media::LOCK));
    }

    let registry = registry2(&sandbox, "storage");
    sandbox.davit("push oci:single:1 app --kind image --platform linux/amd64,linux/arm64").ok();
    sandbox.run(&format!("crane push single {}/app:1", registry.address)).ok();
    assert_eq!(digest(&sandbox, &format!("{}/app:1", registry.address)), digest(&sandbox, "oci:single"));
}

#[test]
fn davit_reads_the_peers_layouts_and_archives() {
    let sandbox = sandbox();
    let registry = registry2(&sandbox, "storage");
    let image = format!("{}/app:1", registry.address);
    app(&sandbox);
    sandbox.run("tar -C app -cf layer.tar .").ok();
    for line in [
        "umoci init --layout by-umoci",
        "umoci new --image by-umoci:1",
        "umoci raw add-layer --image by-umoci:1 layer.tar",
        "umoci raw add-layer --image by-umoci:1 layer.tar",
        &format!("skopeo --insecure-policy copy --dest-tls-verify=false oci:by-umoci:1 docker://{image}"),
        "skopeo --insecure-policy copy oci:by-umoci:1 oci-archive:by-skopeo.tar:1",
        "skopeo --insecure-policy copy oci:by-umoci:1 docker-archive:saved.tar:example/app:1",
        "gzip --keep saved.tar",
        &format!("crane pull --format oci {image} by-crane"),
        &format!("crane pull --format tarball {image} crane.tar"),
        &format!("crane pull --format legacy {image} legacy.tar"),
    ] {
        sandbox.run(line).ok();
    }
    let sources = "oci:by-umoci oci:by-crane oci-archive:by-skopeo.tar docker-archive:saved.tar:example/app:1 \
                   docker-archive:saved.tar.gz docker-archive:crane.tar docker-archive:legacy.tar";
    for (number, source) in sources.split_whitespace().enumerate() {
        sandbox.davit(&format!("copy {source} oci:copy{number}:1")).ok();
        sandbox.run(&format!("umoci unpack --image copy{number}:1 unpacked{number}")).ok();
        same_as_app(&sandbox, &format!("unpacked{number}/rootfs"));
    }
    sandbox.davit("oci push-test-artifact --image oci-archive:by-skopeo.tar:added").ok();
    sandbox.run("skopeo --insecure-policy copy oci-archive:by-skopeo.tar:1 oci:again:1").ok();
}

#[test]
fn signatures_are_found_in_registries_and_in_the_layouts_of_oras_cosign_and_skopeo() {
    each_registry(|sandbox, host, has_referrers| {
        let image = format!("{host}/app:1");
        prepare(sandbox, &image);
        cosign_keygen(sandbox, "k");
        cosign_sign_bundle(sandbox, "k.key", &image);
        cosign_sign_simple(sandbox, "k.key", &image);
        sandbox.run("notation cert generate-test --default test.example").ok();
        sandbox.run(&format!("notation sign --insecure-registry {image}")).ok();
        assert_eq!(attached(sandbox, &image), ["bundle", "notation", "simple"]);

        sandbox.run(&format!("oras cp -r --from-plain-http --to-oci-layout {image} by-oras:1")).ok();
        assert_eq!(attached(sandbox, "oci:by-oras"), ["bundle", "notation"]);
        sandbox.run(&format!("cosign save --dir by-cosign {image}")).ok();
        let saved = attached(sandbox, "oci:by-cosign");
        assert!(["bundle", "simple"].iter().all(|format| saved.iter().any(|own| own == format)), "{saved:?}");
        let fallback = digest(sandbox, &image).replace(':', "-");
        let tags = ["1".to_owned(), format!("{fallback}.sig")].into_iter().chain((!has_referrers).then_some(fallback));
        for tag in tags {
            let copy = "skopeo --insecure-policy copy --all --preserve-digests --src-tls-verify=false";
            sandbox.run(&format!("{copy} docker://{host}/app:{tag} oci:by-skopeo:{tag}")).ok();
        }
        assert_eq!(attached(sandbox, "oci:by-skopeo").len(), if has_referrers { 1 } else { 3 });
        for layout in ["by-oras", "by-cosign", "by-skopeo"] {
            sandbox.davit(&format!("verify oci:{layout} --key k.pub --offline")).ok();
        }
    });
}

#[test]
fn the_sidecar_workflow_runs_on_both_registries_and_across() {
    each_registry(|sandbox, host, has_referrers| {
        let image = format!("{host}/agent:v1");
        let mode = if has_referrers { "referrers" } else { "sidecar" };
        prepare(sandbox, &image);
        assert!(
            sandbox
                .davit(&format!("oci probe --image {image}"))
                .ok()
                .stdout
                .starts_with(&format!("referrers={has_referrers} "))
        );
        let lines = attach(sandbox, &image, "auto");
        assert!(lines.iter().all(|line| line.starts_with(&format!("attached  mode={mode}  "))), "{lines:?}");
        pull_back(sandbox, &image);
        let lock = lines[0].split_whitespace().find_map(|word| word.strip_prefix("ref=")).unwrap();
        sandbox.run(&format!("oras pull --plain-http {lock} -o by-oras")).ok();
        assert_eq!(sandbox.read("by-oras/autonomy.lock.json"), sandbox.read("lock.json"));

        cosign_keygen(sandbox, "k");
        sandbox.davit(&format!("sign --image {image} --key k.key --lock --policy")).ok();
        sandbox.run(&format!("cosign verify --key k.pub --trusted-root tr.json --insecure-ignore-tlog {lock}")).ok();
        let other = if has_referrers { registry2(sandbox, "other") } else { serve(sandbox, "other", "") };
        let mirrored = format!("{}/mirror:stable", other.address);
        sandbox.davit(&format!("copy {image} {mirrored}")).ok();
        for name in [&image, &mirrored] {
            sandbox.davit(&format!("verify --image {name} --pub k.pub --require-lock --require-policy")).ok();
        }
        sandbox.write("lock.json", "{\"second\": true}");
        attach(sandbox, &mirrored, "auto");
        pull_back(sandbox, &mirrored);
    });
}

#[test]
fn sidecars_that_oras_attached_and_cosign_signed_verify() {
    each_registry(|sandbox, host, _| {
        let image = format!("{host}/agent:v1");
        prepare(sandbox, &image);
        let attach =
            format!("oras attach --plain-http --format json --artifact-type {0} {image} lock.json:{0}", media::LOCK);
        let lock = sandbox.run(&attach).ok().json()["reference"].as_str().unwrap().to_owned();
        sandbox.run(&format!("oras push --plain-http {image}-policy bundle.tar.gz:{}", media::POLICY_BUNDLE)).ok();
        pull_back(sandbox, &image);
        cosign_keygen(sandbox, "k");
        for subject in [&image, &lock, &format!("{image}-policy")] {
            cosign_sign_simple(sandbox, "k.key", subject);
        }
        let mut verify =
            sandbox.command(&format!("verify --image {image} --pub k.pub --require-lock --require-policy"));
        Run::of(verify.env("AUTONOMY_TRUST_TIME", "false")).ok();
    });
}
