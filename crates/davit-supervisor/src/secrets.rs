//! Finds and removes what looks like a secret in a config file, by the names of its keys. It works line by line, so it
//! serves YAML, JSON, TOML and INI alike and keeps the rest of the file as it is.

use std::sync::LazyLock;

use regex::{Captures, Regex};

const REDACTED: &str = "[REDACTED]";

#[allow(clippy::unwrap_used, reason = "the patterns are constants, and the tests use each")]
fn pattern(text: &str) -> Regex {
    Regex::new(text).unwrap()
}

/// A key whose name ends in a word for a secret, up to the start of its value.
static SECRET_KEY: LazyLock<Regex> = LazyLock::new(|| {
    pattern(concat!(
        r"(?i-u)(password|passwd|passphrase|secret|token|authorization|credential|key_pem|connection[_-]?string|",
        r#"(api|access|account|app|client|license|private|secret)[_-]?key|x-honeycomb-team)s?["']?[ \t]*[:=][ \t]*"#
    ))
});
/// The password in a URL, or in a data source name of Go's MySQL driver. It ends at the last `@`.
static URL_PASSWORD: LazyLock<Regex> = LazyLock::new(|| pattern(r"(://[^ \n/:@]*:)([^ \n/]+)(@)"));
static SOURCE_PASSWORD: LazyLock<Regex> = LazyLock::new(|| pattern(r"([A-Za-z0-9_]:)([^ \n]+)(@(?:tcp|unix)\()"));
/// A header that is written as a name and a value, as the collector's own telemetry has them.
static NAMED_HEADER: LazyLock<Regex> = LazyLock::new(|| {
    pattern(concat!(
        r#"(name["']?: *["']?(?i-u:[a-z_-]*(?:authorization|token|api[_-]?key|secret|honeycomb-team))["']?[, \t\r\n]+["']?value["']?: *)"#,
        // The value is quoted, a block of lines, or plain.
        r#"("(?:[^"\\\n]|\\.)*"|'(?:[^'\n]|'')*'|[|>][-+]?(?:\r?\n +[^- \r\n][^\n]*)+|(?:\$\{[^}\n]*\}|[^}\n])+)()"#
    ))
});
static PRIVATE_KEY: LazyLock<Regex> =
    LazyLock::new(|| pattern(r"(?s)-----BEGIN [A-Z ]*PRIVATE KEY-----.*?(-----END [A-Z ]*PRIVATE KEY-----|\z)"));
/// A value that only says where the secret is. A default after `:-` would be the secret itself.
static REFERENCE: LazyLock<Regex> =
    LazyLock::new(|| pattern(r#"^["']?([A-Za-z]+ )?\$\{([a-z]+:)?[A-Za-z0-9_./]([A-Za-z0-9_./-])*\}["']?,?$"#));

/// Returns the text without its secrets, or `None` if it seems to hold none.
pub fn redact(text: &str) -> Option<String> {
    let mut without_passwords = PRIVATE_KEY.replace_all(text, REDACTED).into_owned();
    // In each of these patterns, the secret is the second of three groups.
    for (pattern, quote) in [(&URL_PASSWORD, ""), (&SOURCE_PASSWORD, ""), (&NAMED_HEADER, "\"")] {
        let hide = |found: &Captures<'_>| {
            if is_harmless(found[2].trim()) {
                found[0].to_owned()
            } else {
                format!("{}{quote}{REDACTED}{quote}{}", &found[1], &found[3])
            }
        };
        without_passwords = pattern.replace_all(&without_passwords, hide).into_owned();
    }

    let mut redacted = String::new();
    let mut lines = without_passwords.split_inclusive('\n').peekable();
    while let Some(line) = lines.next() {
        let content = line.trim_end();
        let Some(key) = SECRET_KEY.find_iter(content).find(|key| !is_harmless(&content[key.end()..])) else {
            redacted.push_str(line);
            continue;
        };

        // In YAML a value may go on, or only start, in the lines that are indented further than its key.
        let key_column = line.len() - line.trim_start_matches([' ', '-']).len();
        let mut rest = String::new();
        while let Some(next) = lines.next_if(|next| continues_value(next, key_column, indent(line))) {
            rest.push_str(next);
        }
        let value = format!("{}{rest}", &content[key.end()..]);
        if value.trim().is_empty() || is_harmless(value.trim()) {
            redacted.push_str(line);
            redacted.push_str(&rest);
        } else {
            redacted.push_str(&format!("{} \"{REDACTED}\"\n", content[..key.end()].trim_end()));
        }
    }
    (redacted != text).then_some(redacted)
}

fn indent(line: &str) -> usize {
    line.len() - line.trim_start().len()
}

fn continues_value(line: &str, key_column: usize, key_line_indent: usize) -> bool {
    // The items of a list may stand in the column of its key.
    let is_item = line.trim_start().starts_with("- ") && indent(line) == key_column && key_column == key_line_indent;
    line.trim().is_empty() || indent(line) > key_column || is_item
}

fn is_harmless(value: &str) -> bool {
    matches!(value, "\"\"" | "''" | "true" | "false" | "null" | "\"[REDACTED]\"" | "'[REDACTED]'")
        || REFERENCE.is_match(value)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn removes_secrets_in_every_layout() {
        for text in [
            "a:\n  password: s3cret\n  user: kept\n",
            "headers:\n  Authorization: Bearer s3cret\nkept: 1",
            "kept: {user: a, api_key: s3cret}\n",
            "{\"kept\": 1,\n\"client_secret\": \"s3cret\"}",
            "[kept]\ntoken = 's3cret'\n",
            "- key_pem: |\n    s3cret\n\n    s3cret\n  kept: 1\n",
            "kept:\n- name: Authorization\n  value: |\n    s3cret\n",
            "kept: [{name: x-honeycomb-team, value: \"a}s3cret\"}]\n",
            "tokens:\n- s3cret\nkept: 1\n",
            "password:\n  s3cret\nkept: 1\n",
            "password: ${env:A:-s3cret}\nkept: 1\n",
            "kept: {token: '${env:A}', password: s3cret}\n",
            "kept: postgres://user:s3cret@host/db\n",
            "kept: postgres://user:p@s3cret@host/db\n",
            "kept: user:s3cret@tcp(host)/db\n",
            "kept: [{name: Authorization, value: Bearer s3cret}]\n",
            "kept:\n- name: x-api-key\n  value: s3cret\n",
            "kept: \"-----BEGIN EC PRIVATE KEY-----\\ns3cret\\n-----END EC PRIVATE KEY-----\"\n",
        ] {
            let redacted = redact(text).expect(text);
            assert!(!redacted.contains("s3cret") && redacted.contains("kept"), "{redacted}");
        }
    }

    #[test]
    fn leaves_alone_what_holds_no_secret() {
        for text in [
            "password: ${env:PASSWORD}\nAuthorization: 'Bearer ${file:/run/token}'\n",
            "token:\n\nbearertokenauth:\n  filename: /run/token\n",
            "key_file: /etc/a.key\ntoken_url: https://a.test:443/token\napi_key: ''\npassword:",
            "- {name: Authorization, value: '${env:TOKEN}'}\n- {name: tenant, value: a}\n",
            "url: https://user:${env:PASSWORD}@a.test/\n",
        ] {
            assert_eq!(redact(text), None, "{text}");
        }
    }
}
