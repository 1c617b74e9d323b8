use std::path::Path;

use davit_base::{ErrorKind, Result};
use davit_oci::media::{self, annotation::REF_NAME};
use davit_oci::{Descriptor, Digest, Manifest, Memory, Selector, Source, Target, read_blob};
use davit_testkit::tar::{file, gzip, hardlink, symlink, tar};
use serde_json::{Value, json};

use super::names::{INDEX_FILE, blob_name};
use super::*;

async fn put(target: &dyn Target, text: &str, subject: Option<&Manifest>, tag: Option<&str>) -> Manifest {
    let config = target.put_bytes(media::CONFIG, text.to_owned().into()).await.unwrap();
    let subject = subject.map(Manifest::descriptor);
    let manifest = json!({"schemaVersion": 2, "config": config, "layers": [], "subject": subject});
    let manifest = Manifest::from_json(&manifest).unwrap();
    target.put_manifest(&manifest, tag).await.unwrap();
    manifest
}

fn index_of(listed: &[Descriptor], config: Option<&Descriptor>) -> Manifest {
    Manifest::from_json(&json!({"schemaVersion": 2, "manifests": listed, "config": config})).unwrap()
}

fn entry(manifest: &Manifest, annotations: Value) -> Value {
    let mut entry = json!(manifest.descriptor());
    entry["annotations"] = annotations;
    entry
}

fn write_index(dir: &Path, entries: &[Value]) {
    std::fs::write(dir.join(INDEX_FILE), json!({"schemaVersion": 2, "manifests": entries}).to_string()).unwrap();
}

async fn resolve(source: &dyn Source, tag: Option<&str>) -> Result<Digest> {
    let selector = tag.map_or(Selector::Default, |tag| Selector::Tag(tag.to_owned()));
    Ok(source.manifest(&selector).await?.digest().clone())
}

#[tokio::test]
async fn the_default_is_the_only_image_whatever_is_attached_to_it() {
    let dir = tempfile::tempdir().unwrap();
    let target = LayoutWriter::new(dir.path());
    let part = put(&target, "part", None, None).await;
    let image = index_of(&[part.descriptor()], None);
    target.put_manifest(&image, None).await.unwrap();
    let bundle = put(&target, "bundle", Some(&image), None).await;
    put(&target, "simple", None, Some(&format!("{}.sig", image.digest().fallback_tag()))).await;
    let nv2 = index_of(&[image.descriptor()], bundle.config());
    target.put_manifest(&nv2, None).await.unwrap();

    let source = Layout::open(dir.path()).await.unwrap();
    assert_eq!(resolve(&source, None).await.unwrap(), *image.digest());
    assert_eq!(source.referrers(image.digest()).await.unwrap(), [bundle.referrer_descriptor()]);
    assert_eq!(source.config_referrers(image.digest()).await.unwrap(), [nv2.referrer_descriptor()]);

    put(&target, "a", None, Some("a")).await;
    put(&target, "b", None, Some("b")).await;
    let error = resolve(&source, None).await.unwrap_err();
    assert_eq!((error.kind(), error.hint_text()), (ErrorKind::Usage, Some("name one of a, b")));
    let latest = put(&target, "c", None, Some("latest")).await;
    assert_eq!(resolve(&source, None).await.unwrap(), *latest.digest());
}

#[tokio::test(flavor = "multi_thread")]
async fn concurrent_writers_lose_nothing() {
    let dir = tempfile::tempdir().unwrap();
    let writers = (0..8).map(|n| {
        let target = LayoutWriter::new(dir.path());
        tokio::spawn(async move {
            let own = put(&target, &n.to_string(), None, Some(&format!("t{n}"))).await.descriptor();
            let append = |list: Option<&Manifest>| {
                Ok(Some(index_of(
                    &[list.map_or(&[][..], Manifest::manifests), std::slice::from_ref(&own)].concat(),
                    None,
                )))
            };
            target.update_tag("list", &append).await.unwrap();
        })
    });
    futures_util::future::try_join_all(writers.collect::<Vec<_>>()).await.unwrap();
    let source = Layout::open(dir.path()).await.unwrap();
    assert_eq!(source.tags().await.unwrap().len(), 9);
    assert_eq!(source.manifest(&Selector::Tag("list".into())).await.unwrap().manifests().len(), 8);
    assert_eq!(crate::files::list(dir.path()).unwrap().len(), 3);
}

#[tokio::test]
async fn reads_the_names_of_other_tools_and_keeps_their_entries() {
    let dir = tempfile::tempdir().unwrap();
    let target = LayoutWriter::new(dir.path());
    let image = put(&target, "image", None, None).await;
    let signature = put(&target, "sig", None, None).await;
    let unlisted = put(&target, "bundle", Some(&image), None).await;

    let kind = |kind: &str| json!({"kind": format!("dev.cosignproject.cosign/{kind}")});
    write_index(dir.path(), &[entry(&image, kind("image")), entry(&signature, kind("sigs"))]);
    assert_eq!(resolve(&target, None).await.unwrap(), *image.digest());
    let tag = format!("{}.sig", image.digest().fallback_tag());
    assert_eq!(resolve(&target, Some(&tag)).await.unwrap(), *signature.digest());
    assert_eq!(target.referrers(image.digest()).await.unwrap(), [unlisted.referrer_descriptor()]);

    let added = put(&target, "one more signature", None, None).await;
    target.update_tag(&tag, &|_| Ok(Some(added.clone()))).await.unwrap();
    assert_eq!(resolve(&target, Some(&tag)).await.unwrap(), *added.digest());

    let foreign = json!({"mediaType": "text/x-other", "digest": "md5:0", "size": 1, "extra": true});
    write_index(dir.path(), &[entry(&image, json!({REF_NAME: "docker.io/library/app:v1"})), foreign.clone()]);
    put(&target, "more", None, Some("v2")).await;
    for name in ["v1", "app:v1"] {
        assert_eq!(resolve(&target, Some(name)).await.unwrap(), *image.digest());
    }
    assert!(std::fs::read_to_string(dir.path().join(INDEX_FILE)).unwrap().contains(&foreign.to_string()));

    let for_platform = |manifest, architecture| {
        let mut entry = entry(manifest, json!({REF_NAME: "v3"}));
        entry["platform"] = json!({"os": "linux", "architecture": architecture});
        entry
    };
    write_index(dir.path(), &[for_platform(&image, "amd64"), for_platform(&signature, "arm64")]);
    let joined = Selector::Digest(resolve(&target, Some("v3")).await.unwrap());
    assert_eq!(target.manifest(&joined).await.unwrap().manifests().len(), 2);
}

#[tokio::test]
async fn nothing_leads_out_and_nothing_wrong_goes_in() {
    let dir = tempfile::tempdir().unwrap();
    let outside = tempfile::tempdir().unwrap();
    let target = LayoutWriter::new(dir.path());
    let memory = Memory::new();
    let blob = memory.add_blob("", "secret");
    let error = target.put_blob(&Descriptor { size: 7, ..blob.clone() }, &memory).await.unwrap_err();
    assert_eq!((error.kind(), target.has_blob(&blob).await.unwrap()), (ErrorKind::Verification, false));

    let path = dir.path().join(blob_name(&blob.digest));
    std::fs::write(outside.path().join("secret"), "secret").unwrap();
    std::os::unix::fs::symlink(outside.path().join("secret"), &path).unwrap();
    assert_eq!(read_blob(&target, &blob, 9).await.unwrap(), "secret", "a linked blob with the right digest is read");
    std::fs::write(outside.path().join("secret"), "other").unwrap();
    let error = target.blob(&blob, 0).await.err().unwrap();
    assert_eq!(error.kind(), ErrorKind::Verification);
    assert!(!error.to_string().contains(Digest::of(b"other").hex()), "{error}");
    std::fs::remove_file(&path).unwrap();
    std::os::unix::fs::symlink(outside.path(), &path).unwrap();
    assert!(target.blob(&blob, 0).await.err().unwrap().to_string().contains("not a regular file"));
    std::fs::remove_file(&path).unwrap();
    rustix::fs::mkfifoat(rustix::fs::CWD, &path, rustix::fs::Mode::RWXU).unwrap();
    assert!(read_blob(&target, &blob, 9).await.unwrap_err().to_string().contains("not a regular file"));

    std::fs::remove_dir_all(dir.path().join("blobs")).unwrap();
    std::os::unix::fs::symlink(outside.path(), dir.path().join("blobs")).unwrap();
    assert!(LayoutWriter::new(dir.path()).put_blob(&blob, &memory).await.is_err());
    assert_eq!(crate::files::list(outside.path()).unwrap().len(), 1);

    std::fs::File::create(dir.path().join(INDEX_FILE)).unwrap().set_len(catalog::MAX_INDEX + 1).unwrap();
    assert!(target.tags().await.unwrap_err().to_string().contains("larger than the limit"));
}

#[tokio::test]
async fn an_archive_changes_only_at_the_finish_and_keeps_what_it_had() {
    for (name, magic) in
        [("a.tar", b'o'), ("a.tar.gz", 0x1f), ("a.tar.zst", 0x28), ("a.tar.xz", 0xfd), ("a.tar.bz2", b'B')]
    {
        let dir = tempfile::tempdir().unwrap();
        let tmp = tempfile::tempdir().unwrap();
        let path = dir.path().join(name);
        let write = async |tag: &str, finish: bool| {
            let target = LayoutWriter::archive(&path, tmp.path()).await.unwrap();
            put(&target, tag, None, Some(tag)).await;
            if finish {
                target.finish().await.unwrap();
            }
        };
        write("dropped", false).await;
        assert!(!path.exists());
        tokio::join!(write("a", true), write("b", true), write("dropped", false), write("c", true));
        let source = Layout::open_archive(&path, tmp.path()).await.unwrap();
        assert_eq!(source.tags().await.unwrap(), ["a", "b", "c"]);
        let first = source.manifest(&Selector::Tag("a".into())).await.unwrap();
        assert_eq!(read_blob(&source, first.config().unwrap(), 9).await.unwrap(), "a");
        assert_eq!(std::fs::read(&path).unwrap()[0], magic);
        assert_eq!([dir, tmp].map(|dir| crate::files::list(dir.path()).unwrap()), [vec![path], vec![]]);
    }
}

#[tokio::test]
async fn an_archive_is_written_through_links_whether_or_not_it_exists() {
    let dir = tempfile::tempdir().unwrap();
    let at = |name: &str| dir.path().join(name);
    std::fs::create_dir(at("disk")).unwrap();
    for (link, to) in [("out.tar", "disk/current.tar"), ("disk/current.tar", "real.tar"), ("circle", "circle")] {
        std::os::unix::fs::symlink(to, at(link)).unwrap();
    }
    for tag in ["a", "b"] {
        let target = LayoutWriter::archive(&at("out.tar"), dir.path()).await.unwrap();
        put(&target, tag, None, Some(tag)).await;
        target.finish().await.unwrap();
    }
    assert!(LayoutWriter::archive(&at("circle"), dir.path()).await.is_err());
    assert!(["out.tar", "disk/current.tar", "circle"].iter().all(|link| at(link).is_symlink()));
    let source = Layout::open_archive(&at("disk/real.tar"), dir.path()).await.unwrap();
    assert_eq!(source.tags().await.unwrap(), ["a", "b"]);
}

#[tokio::test]
async fn a_file_of_another_kind_is_never_replaced() {
    let dir = tempfile::tempdir().unwrap();
    let whole = tar(&[file(INDEX_FILE, index::Index::default().bytes()), file("blobs/x", [7; 2000])]);
    for content in [b"my notes".to_vec(), tar(&[file("notes", "x")]), whole[..2000].to_vec()] {
        std::fs::write(dir.path().join("f"), &content).unwrap();
        let refused = LayoutWriter::archive(&dir.path().join("f"), dir.path()).await.err().unwrap();
        assert_eq!(refused.kind(), ErrorKind::InvalidContent);
    }
}

async fn docker_archive(dir: &Path, content: Vec<u8>) -> Result<Layout> {
    std::fs::write(dir.join("saved"), content).unwrap();
    Layout::open_docker_archive(&dir.join("saved"), dir).await
}

#[tokio::test]
async fn a_classic_docker_archive_reads_as_oci_images() {
    let dir = tempfile::tempdir().unwrap();
    let layer = tar(&[file("f", "x")]);
    let config = json!({"rootfs": {"diff_ids": vec![Digest::of(&layer); 3]}}).to_string();
    let saved = |layers: [&str; 3]| {
        let listed = json!([{"Config": "c.json", "RepoTags": ["app:v1", "r.example/app:v2"], "Layers": layers}]);
        gzip(&tar(&[
            symlink("2/layer.tar", "../1/layer.tar"),
            file("./1/layer.tar", &layer),
            file("3.tar.gz", gzip(&layer)),
            hardlink("4", "3.tar.gz"),
            symlink("out", "../saved"),
            file("c.json", &config),
            file("manifest.json", listed.to_string()),
        ]))
    };
    let source = docker_archive(dir.path(), saved(["1/layer.tar", "2/layer.tar", "4"])).await.unwrap();
    let image = source.manifest(&Selector::Default).await.unwrap();
    let plain = Descriptor::of(media::LAYER_TAR, &layer);
    assert_eq!(image.layers(), [plain.clone(), plain, Descriptor::of(media::LAYER_GZIP, &gzip(&layer))]);
    for blob in image.blobs() {
        read_blob(&source, blob, 1 << 20).await.unwrap();
    }
    for name in ["v2", "docker.io/library/app:v1"] {
        assert_eq!(resolve(&source, Some(name)).await.unwrap(), *image.digest());
    }
    assert!(resolve(&source, Some("other:v1")).await.unwrap_err().is_not_found());
    for outside in ["out", "../saved", "/etc/hostname"] {
        let error = docker_archive(dir.path(), saved(["4", "4", outside])).await.err().unwrap();
        assert!(error.to_string().contains("not in the archive"), "{error}");
    }
}

#[tokio::test]
async fn a_newer_docker_archive_offers_the_platforms_that_it_holds() {
    let dir = tempfile::tempdir().unwrap();
    let memory = Memory::new();
    let held = put(&memory, "held", None, None).await;
    let unpulled = put(&memory, "unpulled", None, None).await;
    for listed in [vec![held.descriptor()], vec![unpulled.descriptor(), held.descriptor()]] {
        let index = index_of(&listed, None);
        let names = json!({REF_NAME: "v1", index::FULL_NAME: "docker.io/library/app:v1"});
        let saved = tar(&[
            file(blob_name(&Digest::of(b"held")), "held"),
            file(blob_name(held.digest()), held.bytes()),
            file(blob_name(index.digest()), index.bytes()),
            file(INDEX_FILE, json!({"schemaVersion": 2, "manifests": [entry(&index, names)]}).to_string()),
        ]);
        let source = docker_archive(dir.path(), saved).await.unwrap();
        let offered = source.manifest(&Selector::Tag("app:v1".into())).await.unwrap();
        assert_eq!(offered.manifests(), [held.descriptor()]);
        assert_eq!(offered.digest() == index.digest(), listed.len() == 1);
    }
}

#[tokio::test]
async fn images_of_two_repositories_can_have_the_same_tag() {
    let dir = tempfile::tempdir().unwrap();
    let target = LayoutWriter::new(dir.path());
    target.set_origin("1", "r.example/app");
    put(&target, "old app", None, Some("1")).await;
    target.set_origin("1", "r.example/db");
    let db = put(&target, "db", None, Some("1")).await;
    let app = put(&target, "new app", None, Some("r.example/app:1")).await;

    assert_eq!(target.tags().await.unwrap(), ["1", "r.example/app:1"]);
    for (name, image) in [("1", &db), ("r.example/db:1", &db), ("r.example/app:1", &app)] {
        assert_eq!(resolve(&target, Some(name)).await.unwrap(), *image.digest(), "{name}");
    }
    assert_eq!(target.repository_of(db.digest(), None).await.unwrap().unwrap(), "r.example/db");
}

#[tokio::test]
async fn removing_a_tag_keeps_the_manifest_and_removing_a_manifest_takes_its_tags() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("a.tar");
    let open = async || LayoutWriter::archive(&path, dir.path()).await.unwrap();
    let target = open().await;
    let part = put(&target, "part", None, None).await;
    let index = index_of(&[part.descriptor()], None);
    for tag in ["a", "b", "c"] {
        target.put_manifest(&index, Some(tag)).await.unwrap();
    }
    target.finish().await.unwrap();
    drop(target);

    let target = open().await;
    target.delete_tag("a").await.unwrap();
    assert!(target.delete_tag("a").await.unwrap_err().is_not_found());
    assert_eq!(target.tags().await.unwrap(), ["b", "c"]);
    assert_eq!(target.delete_manifest(part.digest()).await.unwrap_err().kind(), ErrorKind::Usage);
    target.delete_manifest(index.digest()).await.unwrap();
    target.finish().await.unwrap();

    let source = Layout::open_archive(&path, dir.path()).await.unwrap();
    assert!(source.tags().await.unwrap().is_empty());
    assert!(source.child(&index.descriptor()).await.unwrap_err().is_not_found());
}

#[test]
fn the_index_is_read_with_keys_in_any_case_but_not_in_two() {
    let entry =
        json!({"MediaType": media::MANIFEST, "Digest": Digest::of(b""), "SIZE": 0, "Annotations": {REF_NAME: "v1"}});
    let parse = |document: Value| index::Index::parse(document.to_string().as_bytes());
    assert_eq!(parse(json!({"SchemaVersion": 2, "Manifests": [entry]})).unwrap().named("v1").len(), 1);
    assert!(parse(json!({"schemaVersion": 2, "manifests": [], "Manifests": [entry]})).is_err());
}
