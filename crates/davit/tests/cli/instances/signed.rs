//! Starts under a trust rule, with the source there and gone.

use davit_testkit::mock::{Mock, reply};
use davit_testkit::node::Node;
use serde_json::json;

use super::{names, node};

fn with_keys() -> Node {
    let node = node();
    for name in ["ours", "theirs"] {
        davit_testkit::Run::of(node.command(&format!("keygen --output-key-prefix {name}")).env("COSIGN_PASSWORD", ""))
            .ok();
    }
    node
}

fn sign(node: &Node, args: &str) {
    davit_testkit::Run::of(node.command(&format!("sign {args}")).env("COSIGN_PASSWORD", "")).ok();
}

#[test]
fn kept_signatures_are_verified_again_with_the_source_gone_and_never_stand_in_for_another_rule() {
    for format in ["bundle", "simple"] {
        let node = with_keys();
        let image = node.image("a", 8);
        node.image("unsigned", 8);
        let index = node.layout.tag("all", node.layout.index(std::slice::from_ref(&image)));
        node.spec("a", json!({"ref": "oci:images", "resolved_digest": image.digest, "index_digest": index.digest}));
        node.spec("alone", json!({"ref": "oci:images", "resolved_digest": image.digest}));
        let start = |id: &str, spec: &str, key: &str| {
            node.call(&format!("instance create {id} --spec {spec}.json --key {key}"))
        };
        start("vm", "a", "ours.pub").exits(1);
        sign(&node, &format!("oci:images:all --key ours.key --format {format}"));
        assert_eq!(start("vm", "a", "ours.pub").ok().json()["signers"][0]["subject"], json!(index.digest));
        node.create("unchecked", "unsigned").ok();
        node.call("cache gc --max-bytes 0").ok();
        std::fs::remove_dir_all(node.path("images")).unwrap();

        assert_eq!(start("second", "a", "ours.pub").ok().json()["signers"][0]["subject"], json!(index.digest));
        start("third", "alone", "ours.pub").ok();
        node.call(&format!("disk oci:images@{} --key ours.pub", index.digest)).ok();
        for (spec, key) in [("a", "theirs.pub"), ("unsigned", "ours.pub")] {
            start("refused", spec, key).exits(1);
        }
        // The kept file of one image proves nothing about another.
        let kept = |spec: &str| {
            let spec: serde_json::Value = serde_json::from_str(&node.read(format!("{spec}.json"))).unwrap();
            node.path("root/oci/signatures").join(spec["image"]["resolved_digest"].as_str().unwrap().replace(':', "/"))
        };
        std::fs::copy(kept("a"), kept("unsigned")).unwrap();
        start("refused", "unsigned", "ours.pub").exits(1);
        assert_eq!(names(&node, "instances"), ["second", "third", "unchecked", "vm"]);
    }
}

#[test]
fn a_key_url_is_fetched_for_every_start_and_a_new_signature_replaces_the_kept_one() {
    let node = with_keys();
    node.image("a", 8);
    node.write("davit.toml", "[network]\nretries = 0");
    sign(&node, "oci:images:a --key ours.key");
    let published = node.write("published", node.read("ours.pub"));
    let keys = Mock::new(move |_| std::fs::read(&published).map_or_else(|_| reply(503, ""), |key| reply(200, key)));
    let start = || node.call(&format!("instance create vm --spec a.json --key http://{}/key.pub", keys.address));
    start().ok();
    node.write("published", node.read("theirs.pub"));
    start().exits(1);
    sign(&node, "oci:images:a --key theirs.key");
    start().ok();
    std::fs::remove_dir_all(node.path("images")).unwrap();
    start().ok();
    std::fs::remove_file(node.path("published")).unwrap();
    start().exits(4);
}
