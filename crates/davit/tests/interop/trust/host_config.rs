//! The host's rules in `/etc/davit`, which a private mount namespace stands in for.

use davit_testkit::Run;
use davit_testkit::image::Layout;
use davit_testkit::pki::Key;

use crate::sandbox;

#[test]
fn a_users_config_leaves_the_hosts_rules_in_force_and_only_a_named_one_drops_them() {
    let sandbox = sandbox();
    Layout::new(sandbox.path("img")).image("v1", &[vec![]]);
    let key = Key::generate();
    sandbox.write("k.key", key.private_pem());
    sandbox.write("etc/davit/k.pub", key.public_pem());
    sandbox.write("etc/davit/davit.toml", "[trust]\nkeys = ['k.pub']");
    sandbox.write(".config/davit/davit.toml", "[trust]\nallow_unsigned = true");
    let disk = |flags: &str| {
        let script = format!("mount --bind etc /etc && exec \"$0\" disk oci:img:v1 {flags}");
        let mut command = sandbox.program("unshare");
        Run::of(command.args(["-rm", "sh", "-c", &script, env!("CARGO_BIN_EXE_davit")]).env_remove("DAVIT_CONFIG"))
    };

    disk("").exits(1);
    disk("--config .config/davit/davit.toml").ok();
    sandbox.davit("sign oci:img:v1 --key k.key").ok();
    disk("").ok();
}
