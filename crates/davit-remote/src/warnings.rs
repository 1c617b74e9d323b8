//! Warnings that are shown once, such as those in a registry's `Warning` headers (distribution-spec, "Warnings").

use std::collections::BTreeSet;
use std::sync::Mutex;

use davit_base::printable;
use reqwest::header::{HeaderMap, WARNING};

use crate::sync::lock;

/// A server that words each warning anew must not fill the log, or the memory.
const MAX_WARNINGS: usize = 100;

#[derive(Default)]
pub(crate) struct Warnings {
    shown: Mutex<BTreeSet<String>>,
}

impl Warnings {
    pub fn warn_once(&self, message: &str) {
        let mut shown = lock(&self.shown);
        if shown.len() < MAX_WARNINGS && shown.insert(message.to_owned()) {
            tracing::warn!("{}", printable(message));
        }
    }

    pub fn show_headers(&self, host: &str, headers: &HeaderMap) {
        for header in headers.get_all(WARNING) {
            for text in texts(&String::from_utf8_lossy(header.as_bytes())) {
                self.warn_once(&format!("{host} says: {text:.500}"));
            }
        }
    }
}

/// The texts of the entries `299 AGENT "TEXT"` in a header. Other codes come from caches on the way.
fn texts(header: &str) -> Vec<String> {
    let mut texts = Vec::new();
    let mut rest = header;
    while let Some((before, quoted)) = rest.split_once('"') {
        let (text, after) = crate::header::unquote(quoted);
        if before.trim_start_matches([',', ' ']).starts_with("299 ") {
            texts.push(text);
        }
        rest = after;
    }
    texts
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_code_299_counts() {
        let header = r#"299 - "a \"b\", c" "Sat, 25 Aug 2012 23:34:45 GMT", 110 cache "stale", 299 - "d""#;
        assert_eq!(super::texts(header), ["a \"b\", c", "d"]);
    }
}
