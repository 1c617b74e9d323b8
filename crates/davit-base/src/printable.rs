//! Makes text from a registry, an archive, a signature or a server safe to show.

use std::borrow::Cow;

/// Escapes whatever could move the cursor, start a new line or reverse the text around it.
pub fn printable(text: &str) -> Cow<'_, str> {
    escape(text, |c, safe| safe.extend(c.escape_default()))
}

/// Escapes the same characters in one line of JSON, which keeps its value. A JSON writer escapes only the first 32 control characters.
pub fn printable_json(line: &str) -> Cow<'_, str> {
    escape(line, |c, safe| *safe += &format!("\\u{:04x}", u32::from(c)))
}

fn escape(text: &str, write_escaped: impl Fn(char, &mut String)) -> Cow<'_, str> {
    if !text.contains(is_unsafe) {
        return Cow::Borrowed(text);
    }
    let mut safe = String::with_capacity(text.len() + 8);
    for c in text.chars() {
        if is_unsafe(c) { write_escaped(c, &mut safe) } else { safe.push(c) }
    }
    Cow::Owned(safe)
}

/// C0, DEL and C1, the line and paragraph separators, and Unicode's `Bidi_Control`. Each fits one JSON escape.
fn is_unsafe(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escapes_controls_and_keeps_the_rest() {
        assert_eq!(printable("é\x1b[2J\n\u{9b}\u{200f}\u{202e}"), r"é\u{1b}[2J\n\u{9b}\u{200f}\u{202e}");
        assert_eq!(printable_json("\"é\\n\x7f\u{9b}\u{202e}\""), r#""é\n\u007f\u009b\u202e""#);
    }
}
