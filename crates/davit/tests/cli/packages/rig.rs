//! A sandbox with an OCI layout, `repo`, to install from.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;

use davit::internal::{Config, Services};
use davit_base::progress::Progress;
use davit_oci::{Descriptor, media};
use davit_packages::Packages;
use davit_testkit::mock::{Mock, Reply, Request, reply};
use davit_testkit::tar::{self, Entry, file};
use davit_testkit::{Run, Sandbox, image::Layout};
use serde_json::{Value, json};

pub const MARK: &str = "com.newrelic.artifact.type";
pub const TAR_GZIP: &str = "application/vnd.newrelic.agent.content.v1.tar+gzip";

pub struct Rig {
    pub sandbox: Sandbox,
    pub repo: Layout,
    /// Another user may have no way to the binary by its path.
    binary: File,
}

/// A script that prints `version`, and a file that holds it.
pub fn files(version: &str) -> Vec<Entry> {
    vec![file("bin/run", format!("#!/bin/sh\necho {version} \"$@\"\n")).mode(0o755), file("version", version)]
}

pub fn marked(layer: Descriptor, mark: &str) -> Descriptor {
    Descriptor { annotations: [(MARK.to_owned(), mark.to_owned())].into(), ..layer }
}

impl Rig {
    /// With these versions of [`files`] as tags.
    pub fn with(versions: &[&str]) -> Self {
        let sandbox = crate::sandbox();
        std::os::unix::fs::chown(sandbox.dir(), super::USER, super::USER).unwrap();
        let repo = Layout::new(sandbox.path("repo"));
        let binary = File::open(env!("CARGO_BIN_EXE_davit")).unwrap();
        let rig = Self { sandbox, repo, binary };
        versions.iter().for_each(|version| drop(rig.package(version, &files(version))));
        rig
    }

    pub fn manifest(&self, layers: &[Descriptor], annotations: Value) -> Descriptor {
        let config = self.repo.blob(media::EMPTY, "{}");
        let manifest = json!({"schemaVersion": 2, "mediaType": media::MANIFEST, "config": config, "layers": layers, "annotations": annotations});
        self.repo.blob(media::MANIFEST, manifest.to_string())
    }

    pub fn layer(&self, entries: &[Entry]) -> Descriptor {
        marked(self.repo.blob(TAR_GZIP, tar::gzip(&tar::tar(entries))), "package")
    }

    /// Tags a manifest of this one layer, and gives the layer.
    pub fn artifact(&self, tag: &str, layer: Descriptor) -> Descriptor {
        self.repo.tag(tag, self.manifest(std::slice::from_ref(&layer), json!({})));
        layer
    }

    pub fn package(&self, tag: &str, entries: &[Entry]) -> Descriptor {
        self.artifact(tag, self.layer(entries))
    }

    pub fn command(&self, args: &str) -> Command {
        let Some(user) = super::USER else { return self.sandbox.command(args) };
        let mut command = self.sandbox.program(format!("/proc/self/fd/{}", self.binary.as_raw_fd()));
        command.args(args.split_whitespace()).uid(user).gid(user);
        command
    }

    pub fn davit(&self, args: &str) -> Run {
        Run::of(&mut self.command(args))
    }

    /// Installs a tag of `repo` as the package `p` of the agent `a`. More flags may follow the tag.
    pub fn install(&self, tag: &str) -> Run {
        self.davit(&format!("install --agent a --package p --allow-unsigned oci:repo:{tag}"))
    }

    /// The installer, in this process.
    pub fn packages(&self) -> Packages {
        let config = Config { root: Some(self.sandbox.path("root")), ..Config::default() };
        Services::new(config, Progress::default()).unwrap().packages()
    }

    pub fn at(&self, path: &str) -> PathBuf {
        self.sandbox.path("root/packages/a").join(path)
    }

    /// The version behind a package's `current` link; empty if there is none.
    pub fn active(&self, package: &str) -> String {
        fs::read_to_string(self.at(&format!("stored_packages/{package}/current/version"))).unwrap_or_default()
    }

    /// The versions in a package's folders, sorted.
    pub fn stored(&self, package: &str) -> Vec<String> {
        let mut folders = davit_store::files::list(&self.at("stored_packages").join(package)).unwrap();
        folders.retain(|folder| !folder.ends_with("current"));
        let mut versions: Vec<_> =
            folders.iter().map(|folder| fs::read_to_string(folder.join("version")).unwrap()).collect();
        versions.sort();
        versions
    }

    /// Checks that nothing temporary is left, and that each folder has a record and each record a folder.
    #[track_caller]
    pub fn assert_clean(&self) {
        let found = self.sandbox.run("find root/packages -maxdepth 4").stdout;
        assert!(!found.contains("__temp_packages") && !found.contains(".davit-staged"), "{found}");
        assert_eq!(self.sandbox.run("find root/oci -type f").stdout, "");
        let names = |area: &str| {
            let paths = found.lines().filter_map(|line| Some(line.split_once(area)?.1.trim_end_matches(".json")));
            paths.filter(|path| !path.ends_with("/current")).collect::<std::collections::BTreeSet<_>>()
        };
        assert_eq!(names("/records/"), names("/stored_packages/"));
    }
}

/// The layout `repo` as a registry. `blob` gets each request for a blob with its content, and decides the reply.
pub fn registry(rig: &Rig, blob: impl Fn(&Request, &[u8]) -> Reply + Send + Sync + 'static) -> Mock {
    let repo = rig.sandbox.path("repo");
    Mock::new(move |request| {
        let index: Value = serde_json::from_slice(&fs::read(repo.join("index.json")).unwrap()).unwrap();
        let name = request.target.rsplit('/').next().unwrap();
        let mut tags = index["manifests"].as_array().unwrap().iter();
        let tagged = tags.find(|entry| entry["annotations"][media::annotation::REF_NAME] == name);
        let digest = tagged.map_or(name, |entry| entry["digest"].as_str().unwrap());
        match fs::read(repo.join("blobs").join(digest.replace(':', "/"))) {
            Ok(content) if request.target.contains("/blobs/") => blob(request, &content),
            Ok(content) => reply(200, content).header("Content-Type", media::MANIFEST),
            Err(_) => reply(if request.target == "/v2/" { 200 } else { 404 }, "{}"),
        }
    })
}
