//! Values as people read them.

use std::time::SystemTime;

use davit_base::printable;
use davit_oci::Digest;
use jiff::Timestamp;

/// Stored text is cut to this many characters, so that no manifest makes a page huge.
const MAX_TEXT: usize = 2000;

/// Stored text, cut to length. Control characters and those that reorder text are shown as escapes.
pub fn text(stored: &str) -> String {
    let mut cut: String = stored.chars().take(MAX_TEXT).collect();
    if cut.len() < stored.len() {
        cut.push('…');
    }
    lines(&cut)
}

/// Like [`text`], but whole.
pub fn lines(stored: &str) -> String {
    stored.replace('\t', " ").lines().map(printable).collect::<Vec<_>>().join("\n")
}

/// An error message as a sentence of its own. One that starts with a name keeps that name's case.
pub fn sentence(message: &str) -> String {
    let mut sentence = text(message);
    if ["the ", "there ", "no ", "log ", "only ", "it ", "its "].iter().any(|word| sentence.starts_with(word)) {
        sentence[..1].make_ascii_uppercase();
    }
    sentence + "."
}

/// The first 12 digits, as Docker shows them.
pub fn short(digest: &Digest) -> String {
    digest.hex().chars().take(12).collect()
}

/// `1 tag`, `1,024 tags`.
pub fn count(number: usize, one: &str, many: &str) -> String {
    let digits = number.to_string();
    let mut grouped = String::new();
    for (position, digit) in digits.chars().enumerate() {
        if position > 0 && (digits.len() - position).is_multiple_of(3) {
            grouped.push(',');
        }
        grouped.push(digit);
    }
    format!("{grouped} {}", if number == 1 { one } else { many })
}

pub struct When {
    /// RFC 3339, in UTC.
    pub exact: String,
    /// `3 hours ago`, or a date.
    pub relative: String,
}

impl When {
    pub fn new(time: Timestamp) -> Self {
        Self::seen_from(time, Timestamp::now())
    }

    pub fn of_file(modified: SystemTime) -> Self {
        Self::new(modified.try_into().unwrap_or_default())
    }

    fn seen_from(time: Timestamp, now: Timestamp) -> Self {
        let ago = |number: i64, unit: &str| format!("{number} {unit}{} ago", if number == 1 { "" } else { "s" });
        let minutes = (now.as_second() - time.as_second()) / 60;
        let relative = match minutes {
            0 => "just now".to_owned(),
            1..60 => ago(minutes, "minute"),
            60..1440 => ago(minutes / 60, "hour"),
            1440..43_200 => ago(minutes / 1440, "day"),
            _ => time.strftime("%-d %b %Y").to_string(),
        };
        Self { exact: format!("{time:.0}"), relative }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn recent_times_are_relative_and_others_are_dates() {
        let now = "2026-03-10T12:00:00Z".parse().unwrap();
        for (time, shown) in [
            ("2026-03-10T12:00:20Z", "just now"),
            ("2026-03-10T11:59:00Z", "1 minute ago"),
            ("2026-03-09T13:00:00Z", "23 hours ago"),
            ("2026-03-01T12:00:00Z", "9 days ago"),
            ("2025-01-02T00:00:00Z", "2 Jan 2025"),
            ("2030-01-01T00:00:00Z", "1 Jan 2030"),
        ] {
            assert_eq!(When::seen_from(time.parse().unwrap(), now).relative, shown);
        }
    }

    #[test]
    fn stored_text_is_bounded_and_cannot_reorder_a_line() {
        assert_eq!(text(&"é".repeat(5000)).chars().count(), MAX_TEXT + 1);
        assert!(!text("a\u{202e}b\u{1b}").contains(['\u{202e}', '\u{1b}']));
        assert_eq!([count(1, "tag", "tags"), count(10_000, "tag", "tags")], ["1 tag", "10,000 tags"]);
    }
}
