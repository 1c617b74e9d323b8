//! What scripts are written against: each command's help and the shape of its JSON, as snapshots, and the config's keys.
//!
//! After a change that is meant, `INSTA_UPDATE=always cargo test --workspace --test cli -- usage::` writes them anew.

mod config_keys;
mod help;
mod json;

use crate::sandbox;

#[test]
fn a_usage_mistake_is_json_when_json_was_asked_for() {
    let run = sandbox().davit("disk --json --no-such-flag").exits(2);
    assert_eq!(run.error()["reason"], "invalid_usage");
    assert_eq!(run.stdout, "");
}
