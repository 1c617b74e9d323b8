use crate::sandbox;

#[test]
fn a_usage_mistake_is_json_when_json_was_asked_for() {
    let run = sandbox().davit("disk --json --no-such-flag").exits(2);
    assert_eq!(run.error()["reason"], "invalid_usage");
    assert_eq!(run.stdout, "");
}

#[test]
fn a_mistake_in_the_config_names_file_line_and_key() {
    let sandbox = sandbox();
    sandbox.write("davit.toml", "[trust]\nallow_unsigned = 'yes'\n");
    sandbox.davit("disk oci:x --config davit.toml").exits(2).says("davit.toml:2: trust.allow_unsigned: ");
}
