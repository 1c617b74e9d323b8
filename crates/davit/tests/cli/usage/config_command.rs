//! `davit config show` and `davit config check`.

use davit_testkit::pki::Key;
use serde_json::json;

use crate::sandbox;

#[test]
fn show_names_the_file_and_hides_passwords() {
    let sandbox = sandbox();
    sandbox.write("etc/davit.toml", "[network]\nproxy = 'http://me:secret@127.0.0.1:3128'\nretries = 2");
    let shown = sandbox.davit("config show --config etc/davit.toml").ok().stdout;
    assert!(shown.contains("# From etc/davit.toml:") && shown.contains("retries = 2"), "{shown}");
    let as_json = sandbox.davit("config show --config etc/davit.toml --json").ok();
    assert_eq!(as_json.json()["files"][0]["settings"]["network"]["proxy"], "http://***@127.0.0.1:3128");
    assert!(!shown.contains("secret"), "{shown}");
}

#[test]
fn check_reads_the_files_that_the_config_names() {
    let sandbox = sandbox();
    sandbox.write("etc/davit.toml", "[trust]\nkeys = ['a.pub']\n[registries.'r.example']\nca_file = 'ca.pem'");
    let check = || sandbox.davit("config check --config etc/davit.toml --json");
    check().exits(2).says("davit.toml:4").says("etc/ca.pem");
    sandbox.write("etc/ca.pem", davit_testkit::pki::Cert::root("CA").pem());
    sandbox.write("etc/a.pub", "no key");
    check().exits(2).says("davit.toml:2");
    sandbox.write("etc/a.pub", Key::generate().public_pem());
    assert_eq!(check().ok().json()["files"], json!(["etc/davit.toml", "etc/ca.pem", "etc/a.pub"]));
}

#[test]
fn check_finds_what_a_service_would_refuse_at_its_start() {
    let sandbox = sandbox();
    sandbox.write("file", "no certificate");
    for (config, table) in [
        ("[daemon]\nwebhook = 'nonsense'", "[daemon]"),
        ("[registries.'r.example']\nusername = 'ann'", "needs either username"),
        ("[serve]\nredirect = true", "[serve]"),
        ("[serve]\ntls_cert = 'file'", "[serve]"),
        ("[registries.'r.example']\ncert_file = 'file'", "r.example"),
    ] {
        sandbox.write("davit.toml", config);
        sandbox.davit("config check --config davit.toml").exits(2).says(table);
    }
}
