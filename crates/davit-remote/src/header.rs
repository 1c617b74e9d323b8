//! The quoted strings of HTTP headers (RFC 9110, 5.6.4).

/// `text` follows an opening quote. Returns the string's value, and what follows its closing quote, if it has one.
pub(crate) fn unquote(text: &str) -> (String, &str) {
    let mut value = String::new();
    let mut letters = text.chars();
    while let Some(letter) = letters.next() {
        match letter {
            '"' => break,
            '\\' => value.extend(letters.next()),
            _ => value.push(letter),
        }
    }
    (value, letters.as_str())
}
