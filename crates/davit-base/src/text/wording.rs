//! Puts the parsers' complaints, which speak of Rust's types and of their own options, into a user's words.

use super::Syntax;

/// A complaint that starts like the first is replaced by the second.
const WHOLE: [(&str, &str); 4] = [
    ("cannot deserialize null", "it has no value"),
    ("invalid type: unit value", "it has no value"),
    ("duplicate mapping key", "a key is given twice"),
    ("multiple YAML documents", "a second document starts here, and the file must have one"),
];

/// What follows a complaint's last `expected`.
fn expectation(term: &str) -> &str {
    match term {
        "u8" => "a whole number from 0 to 255",
        "u16" | "u32" | "u64" | "usize" => "a whole number, 0 or more",
        "string scalar" => "one value",
        "path string" => "a path",
        "sequence start" | "a sequence" => "a list",
        "mapping start" | "a map" => "keys with values",
        _ if term.starts_with("struct ") => "keys with values",
        _ => term,
    }
}

pub fn cause(complaint: &str) -> String {
    if let Some((_, plain)) = WHOLE.iter().find(|(start, _)| complaint.starts_with(start)) {
        return (*plain).to_owned();
    }
    let without_place = |text: &str, at: &str| text.split(at).next().unwrap_or(text).to_owned();
    let complaint = without_place(&without_place(complaint, " at line "), " (at line ").trim().replace('\n', "; ");
    match complaint.rsplit_once("expected ") {
        Some((before, term)) => format!("{before}expected {}", expectation(term)),
        None => complaint,
    }
}

/// For the slips of pasting and of habit, which the line of a mistake gives away.
pub fn hint(syntax: Syntax, line: &str) -> Option<&'static str> {
    let start = line.trim_start_matches(' ');
    Some(match syntax {
        _ if line.contains(['\u{2018}', '\u{2019}', '\u{201c}', '\u{201d}', '\u{201e}']) => {
            "the line has curly quotes; type straight ones"
        }
        _ if line.contains(['\u{a0}', '\u{200b}', '\u{202f}', '\u{feff}']) => {
            "the line has a no-break or zero-width space; type it again"
        }
        _ if start.starts_with("```") => "remove the lines of backticks, which belong to Markdown",
        Syntax::Json if start.starts_with(['#', '/']) => "JSON has no comments",
        Syntax::Yaml if start.starts_with('\t') => "indent with spaces",
        Syntax::Toml if start.starts_with("[registries.") && !start.contains(['"', '\'']) => {
            "put the host in quotes, as in [registries.\"ghcr.io\"]"
        }
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::Syntax::{Json, Toml, Yaml};

    #[test]
    fn no_complaint_speaks_of_rust() {
        for (syntax, text, expected) in [
            (Toml, "a = [-1]", "f:1: a[0]: invalid value: integer `-1`, expected a whole number, 0 or more"),
            (Toml, "a = 1", "f:1: a: invalid type: integer `1`, expected a list"),
            (Yaml, "a: 1", "f:1: a: expected a list"),
            (Yaml, "- 1", "f:1: expected keys with values"),
            (Yaml, "a: []\na: []", "f:2: a key is given twice"),
            (Yaml, "a: []\n---\nb: []", "f:3: a second document starts here, and the file must have one"),
            (Json, " \n", "f is empty"),
        ] {
            assert_eq!(syntax.parse::<BTreeMap<String, Vec<u32>>>(text, "f").unwrap_err().to_string(), expected);
        }
    }
}
