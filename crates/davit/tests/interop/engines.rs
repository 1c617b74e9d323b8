//! Docker, podman and containerd load davit's archives, under the images' names.

use davit_testkit::engines::{Engine, Store};
use davit_testkit::{Sandbox, serve};

use crate::sandbox;

struct Archive {
    file: &'static str,
    /// The names under which it must load.
    names: Vec<String>,
}

/// Archives of each form: with and without signatures, of one platform and of an index, and of two images with one tag.
fn archives(sandbox: &Sandbox) -> Vec<Archive> {
    let registry = serve(sandbox, "store", "");
    let name = |repository: &str| format!("{}/team/{repository}:1", registry.address);
    sandbox.davit("keygen").ok();
    sandbox.write("sbom.json", "{}");
    for (repository, platforms) in [("plain", ""), ("signed", ""), ("index", "--platform linux/s390x,linux/amd64")] {
        sandbox.write("rootfs/name", repository);
        sandbox.davit(&format!("push {} rootfs --kind image --cmd /name {platforms}", name(repository))).ok();
    }
    for repository in ["signed", "index"] {
        let image = name(repository);
        sandbox.davit(&format!("sign {image} --key cosign.key")).ok();
        sandbox.davit(&format!("sign {image} --key cosign.key --format simple")).ok();
        sandbox.davit(&format!("attach {image} sbom.json --artifact-type application/spdx+json")).ok();
    }

    for (repository, target) in [
        ("plain", "oci-archive:plain.tar"),
        ("signed", "oci-archive:signed.tar"),
        ("index", "docker-archive:index.tar"),
        ("plain", "docker-archive:two.tar.gz:localhost/a:1"),
        ("signed", "docker-archive:two.tar.gz:localhost/b:1"),
    ] {
        sandbox.davit(&format!("copy {} {target}", name(repository))).ok();
    }
    for signed in ["oci-archive:signed.tar", "docker-archive:index.tar", "docker-archive:two.tar.gz:localhost/b:1"] {
        sandbox.davit(&format!("verify {signed} --key cosign.pub")).ok();
    }
    vec![
        Archive { file: "plain.tar", names: vec![name("plain")] },
        Archive { file: "signed.tar", names: vec![name("signed")] },
        Archive { file: "index.tar", names: vec![name("index")] },
        Archive { file: "two.tar.gz", names: vec!["localhost/a:1".into(), "localhost/b:1".into()] },
    ]
}

#[test]
fn docker_and_podman_load_archives_under_their_names() {
    let sandbox = sandbox();
    let archives = archives(&sandbox);
    for engine in [
        Engine::docker(&sandbox, Store::Classic),
        Engine::docker(&sandbox, Store::Containerd),
        Engine::podman(&sandbox),
    ] {
        for Archive { file, names } in &archives {
            let loaded = engine.run(&format!("load -i {file}")).ok();
            assert!(!format!("{}{}", loaded.stdout, loaded.stderr).to_lowercase().contains("error"), "{loaded:?}");
            for name in names {
                let image = engine.run(&format!("image inspect {name}")).ok().json();
                assert_eq!([&image[0]["Config"]["Cmd"][0], &image[0]["Architecture"]], ["/name", "amd64"], "{name}");
            }
        }
    }
}

#[test]
fn ctr_imports_archives_under_their_names_and_digests() {
    let sandbox = sandbox();
    let containerd = Engine::containerd(&sandbox);
    // ctr reads no compressed archive.
    for Archive { file, names } in archives(&sandbox).into_iter().filter(|archive| archive.file.ends_with(".tar")) {
        containerd.run(&format!("images import {file}")).ok();
        let digest = sandbox.davit(&format!("resolve oci-archive:{file} --json")).ok().json()["digest"].clone();
        let listed = containerd.run(&format!("images list name=={}", names[0])).ok().stdout;
        assert!(listed.contains(digest.as_str().unwrap()), "{listed}");
    }
}

#[test]
fn zsh_completes_the_value_of_a_flag_without_an_error() {
    let sandbox = sandbox();
    sandbox.write("functions/_davit", sandbox.davit("completions zsh").ok().stdout);
    sandbox.write("only-this-folder/file", "");
    // Types a line and a tab into an interactive zsh, and prints the screen once the completion is there.
    sandbox.write(
        "complete.zsh",
        "zmodload zsh/zpty
         zpty shell zsh -f -i
         zpty -w shell 'fpath=($PWD/functions $fpath); autoload compinit; compinit -u; echo re\\ady'
         zpty -r shell screen '*ready*'
         zpty -n -w shell $'davit serve --storage only-\\t\\necho en\\\\ded\\n'
         zpty -r shell screen '*ended*'
         print -r -- $screen",
    );
    let mut zsh = sandbox.program("timeout");
    let screen =
        davit_testkit::Run::of(zsh.args(["60", "with-engines", "zsh", "zsh", "complete.zsh"]).env("TERM", "dumb"))
            .ok()
            .stdout;
    assert!(screen.contains("only-this-folder") && !screen.contains("_arguments"), "{screen}");
}
