//! The rules of `serve.retention`, and which tags they let expire. No I/O.

use std::time::{Duration, SystemTime};

use davit_base::units::HumanDuration;
use davit_base::{Error, Pattern, Result};
use serde::Deserialize;

use crate::patterns;

/// One `[[serve.retention]]` table.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RetentionRule {
    repositories: Vec<Pattern>,
    /// `None` is every tag.
    tags: Option<Vec<Pattern>>,
    keep_last: Option<usize>,
    keep_within: Option<HumanDuration>,
}

/// An ordinary tag, and when it was last pushed.
#[derive(Clone, Copy)]
pub struct PushedTag<'a> {
    pub name: &'a str,
    pub pushed: SystemTime,
}

pub fn check(rules: &[RetentionRule]) -> Result<()> {
    for (number, rule) in (1..).zip(rules) {
        rule.check().map_err(|error| error.context(format_args!("rule {number} of serve.retention")))?;
    }
    Ok(())
}

impl RetentionRule {
    fn check(&self) -> Result<()> {
        if self.keep_last.is_none() && self.keep_within.is_none() {
            return Err(Error::usage("it does not say what to keep")
                .hint("give it `keep_last = 10` or `keep_within = \"30d\"`"));
        }
        if self.repositories.is_empty() || self.tags.as_ref().is_some_and(Vec::is_empty) {
            return Err(Error::usage("an empty list matches nothing").hint("`[\"*\"]` matches everything"));
        }
        self.repositories.iter().try_for_each(patterns::check_repositories)?;
        self.tags.iter().flatten().try_for_each(patterns::check_tags)
    }

    pub fn covers_repository(&self, repository: &str) -> bool {
        self.repositories.iter().any(|pattern| pattern.matches(repository))
    }

    pub fn covers_tag(&self, tag: &str) -> bool {
        self.tags.as_ref().is_none_or(|patterns| patterns.iter().any(|pattern| pattern.matches(tag)))
    }

    /// The push time of the oldest tag that `keep_last` keeps. A bucket's times are whole seconds, so tags that tie
    /// with that one are kept too.
    fn oldest_kept(&self, tags: &[PushedTag<'_>]) -> Option<SystemTime> {
        let mut times: Vec<_> = tags.iter().filter(|tag| self.covers_tag(tag.name)).map(|tag| tag.pushed).collect();
        times.sort_unstable();
        times.into_iter().rev().take(self.keep_last?).next_back()
    }
}

/// The tags that some rule covers and none keeps. `rules` are those of one repository, and `tags` all its ordinary ones.
/// A tag younger than `grace` never expires.
pub fn expired<'a>(rules: &[&RetentionRule], tags: &[PushedTag<'a>], grace: Duration, now: SystemTime) -> Vec<&'a str> {
    let oldest_kept: Vec<_> = rules.iter().map(|rule| rule.oldest_kept(tags)).collect();
    let has_expired = |tag: &&PushedTag<'_>| {
        let age = now.duration_since(tag.pushed).unwrap_or_default();
        let mut is_covered = false;
        for (rule, oldest_kept) in rules.iter().zip(&oldest_kept).filter(|(rule, _)| rule.covers_tag(tag.name)) {
            let is_recent = rule.keep_within.is_some_and(|period| age < period.0);
            if is_recent || oldest_kept.is_some_and(|oldest| tag.pushed >= oldest) {
                return false;
            }
            is_covered = true;
        }
        is_covered && age >= grace
    };
    tags.iter().filter(has_expired).map(|tag| tag.name).collect()
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    const HOUR: Duration = Duration::from_secs(3600);

    fn rule(mut fields: Value) -> RetentionRule {
        fields["repositories"] = json!(["*"]);
        serde_json::from_value(fields).unwrap()
    }

    #[test]
    fn a_tag_expires_if_a_rule_covers_it_and_none_keeps_it() {
        let now = SystemTime::now();
        let tags = [("new", 0), ("pr-4", 2), ("pr-3", 3), ("pr-2", 3), ("pr-1", 5), ("v1", 9)]
            .map(|(name, hours)| PushedTag { name, pushed: now - HOUR * hours });
        for (rules, gone) in [
            (json!([]), ""),
            (json!([{"keep_last": 0}]), "pr-4 pr-3 pr-2 pr-1 v1"),
            (json!([{"keep_last": 9}]), ""),
            (json!([{"tags": ["pr-*"], "keep_last": 1}]), "pr-3 pr-2 pr-1"),
            (json!([{"tags": ["pr-*"], "keep_last": 2}]), "pr-1"),
            (json!([{"keep_within": "4h"}]), "pr-1 v1"),
            (json!([{"keep_within": "1h", "keep_last": 2}]), "pr-3 pr-2 pr-1 v1"),
            (json!([{"keep_within": "4h"}, {"tags": ["v*"], "keep_last": 1}]), "pr-1"),
        ] {
            let parsed: Vec<_> = rules.as_array().unwrap().iter().cloned().map(rule).collect();
            assert_eq!(expired(&parsed.iter().collect::<Vec<_>>(), &tags, HOUR, now).join(" "), gone, "{rules}");
        }
    }

    #[test]
    fn a_rule_must_say_what_it_keeps_and_match_something() {
        for fields in [json!({}), json!({"keep_last": 1, "tags": []}), json!({"keep_last": 1, "tags": ["^pr-"]})] {
            assert!(check(&[rule(fields.clone())]).is_err(), "{fields}");
        }
    }
}
