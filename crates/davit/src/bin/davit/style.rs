//! Colour for the labels on stderr, when that is a terminal that wants it.

use std::io::IsTerminal;
use std::sync::LazyLock;

use clap::builder::styling::{AnsiColor, Style};

/// Follows the conventions of `NO_COLOR` and `CLICOLOR_FORCE`, as clap's own messages do.
static HAS_COLOR: LazyLock<bool> = LazyLock::new(|| {
    let is_set = |name| std::env::var_os(name).is_some_and(|value| !value.is_empty());
    let is_capable = std::env::var_os("TERM").is_some_and(|term| term != "dumb");
    !is_set("NO_COLOR") && (is_set("CLICOLOR_FORCE") || (is_capable && std::io::stderr().is_terminal()))
});

pub fn error() -> String {
    label("error:", AnsiColor::Red)
}

pub fn warning() -> String {
    label("warning:", AnsiColor::Yellow)
}

pub fn hint() -> String {
    label("hint:", AnsiColor::Cyan)
}

fn label(text: &str, color: AnsiColor) -> String {
    let style = if *HAS_COLOR { color.on_default().bold() } else { Style::new() };
    format!("{style}{text}{style:#}")
}
