//! What scripts are written against: each command's help and the shape of its JSON, as snapshots, and the config's keys.
//!
//! After a change that is meant, `INSTA_UPDATE=always cargo test --workspace --test cli -- usage::` writes them anew,
//! and `docs/flags.md` too.

mod config_command;
mod config_keys;
mod flags_page;
mod help;
mod json;

use crate::sandbox;

#[test]
fn a_usage_mistake_is_json_when_json_was_asked_for() {
    let run = sandbox().davit("disk --json --no-such-flag").exits(2);
    assert_eq!(run.error()["reason"], "invalid_usage");
    assert_eq!(run.stdout, "");
}

#[test]
fn a_typo_never_leads_to_a_flag_that_turns_a_check_off() {
    let sandbox = sandbox();
    for args in
        ["disk a --all", "pull a --allow", "install --allow-unsigne", "--allow-unsigne disk", "serve --allow-unauth"]
    {
        let stderr = sandbox.davit(args).exits(2).stderr;
        let after_echo = stderr.split_once('\n').unwrap().1;
        assert!(!after_echo.contains("--allow-un") && !after_echo.contains("--allow-insecure"), "{args}: {stderr}");
    }
    sandbox.davit("disk a --platfrom x").exits(2).says("--platform");
}

#[test]
fn zsh_completions_escape_colons_in_value_names() {
    let script = sandbox().davit("completions zsh").ok().stdout;
    assert!(script.contains(r"]:IP\:PORT:") && !script.contains("]:IP:PORT:"));
}
