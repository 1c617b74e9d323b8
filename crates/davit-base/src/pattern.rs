//! Repository patterns, as trust rules and registry rights write them.

use std::fmt;

use serde::{Deserialize, Serialize};

/// Matches a whole name. `*` stands for any characters but `/`, and `**` for any at all; a lone `*` matches every name.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(transparent)]
pub struct Pattern(String);

impl Pattern {
    pub fn new(pattern: impl Into<String>) -> Self {
        Self(pattern.into())
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn matches(&self, name: &str) -> bool {
        if self.0 == "*" {
            return true;
        }
        let name = name.as_bytes();
        // reached[i]: the pattern so far can match name[..i]. This keeps the time linear in each length.
        let mut reached = vec![false; name.len() + 1];
        reached[0] = true;
        let mut pattern = self.0.bytes().peekable();
        while let Some(byte) = pattern.next() {
            if byte == b'*' {
                let crosses_slashes = pattern.next_if_eq(&b'*').is_some();
                for i in 0..name.len() {
                    reached[i + 1] |= reached[i] && (crosses_slashes || name[i] != b'/');
                }
            } else {
                for i in (0..name.len()).rev() {
                    reached[i + 1] = reached[i] && name[i] == byte;
                }
                reached[0] = false;
            }
        }
        reached[name.len()]
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn stars_stop_at_slashes_unless_doubled() {
        for (pattern, name, matches) in [
            ("*", "a/b", true),
            ("a/*", "a/b", true),
            ("a/*", "a/b/c", false),
            ("a/**", "a/b/c", true),
            ("a/**", "ab/c", false),
            ("*.example/a", "evil.test/x.example/a", false),
            ("a", "ab", false),
        ] {
            assert_eq!(super::Pattern::new(pattern).matches(name), matches, "{pattern} {name}");
        }
    }
}
