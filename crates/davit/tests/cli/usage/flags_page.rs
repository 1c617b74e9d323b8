//! Generates `docs/flags.md` from the binary's help, and checks that the page is current.

use davit_testkit::peers::in_repository;

use super::help;

const INTRODUCTION: &str = "# Flags

Every command's arguments and flags. This page is generated from `davit COMMAND -h`; `--help` also shows examples.
[Commands and errors](commands.md) has what all commands share, and leads to each one's own page.
";

/// The flags under one heading of a command's help.
#[derive(Clone, PartialEq)]
struct Section {
    heading: String,
    rows: Vec<Row>,
}

#[derive(Clone, PartialEq)]
struct Row {
    flag: String,
    meaning: String,
}

fn sections(help: &str) -> Vec<Section> {
    let mut sections: Vec<Section> = Vec::new();
    for line in help.lines().skip_while(|line| !line.starts_with("Usage:")) {
        if let Some(heading) = line.strip_suffix(':').filter(|_| !line.starts_with(' ')) {
            sections.push(Section { heading: heading.to_owned(), rows: Vec::new() });
            continue;
        }
        let Some(section) = sections.last_mut() else { continue };
        let text = line.trim();
        // A flag is indented by at most six spaces, and the wrapped rest of its meaning by more.
        if line.starts_with("       ") {
            let meaning = &mut section.rows.last_mut().unwrap().meaning;
            *meaning = format!("{meaning} {text}").trim().to_owned();
        } else if !text.is_empty() {
            let (flag, meaning) = text.split_once("  ").unwrap_or((text, ""));
            section.rows.push(Row { flag: flag.to_owned(), meaning: meaning.trim().to_owned() });
        }
    }
    sections.retain(|section| !matches!(section.heading.as_str(), "Commands" | "Example" | "Examples"));
    sections
}

fn table(sections: &[Section]) -> String {
    let mut rows = String::new();
    for section in sections {
        if sections.len() > 1 && !matches!(section.heading.as_str(), "Arguments" | "Options") {
            rows += &format!("| **{}** | |\n", section.heading);
        }
        for Row { flag, meaning } in section.rows.iter().filter(|row| row.flag != "-h, --help") {
            let meaning = meaning.replace('|', "\\|").replace('*', "\\*").replace('<', "\\<");
            rows += &format!("| `{}` | {meaning} |\n", flag.replace('|', "\\|"));
        }
    }
    if rows.is_empty() { rows } else { format!("\n| | |\n|---|---|\n{rows}") }
}

fn page() -> String {
    let sandbox = crate::sandbox();
    let short_help = |command: &str| sandbox.davit(&format!("{command} -h")).ok().stdout;
    let mut page = INTRODUCTION.to_owned();
    let shared = sections(&short_help("disk"));
    for (heading, title) in [("Global options", "Global flags"), ("Trust", "Trust flags")] {
        let section = shared.iter().find(|section| section.heading == heading).unwrap();
        page += &format!("\n## {title}\n{}", table(std::slice::from_ref(section)));
    }

    for (command, _) in help::walk(&sandbox, "").into_iter().skip(1) {
        let help = short_help(&command);
        let summary = help.split("\n\n").next().unwrap().split_whitespace().collect::<Vec<_>>().join(" ");
        let mut own = sections(&help);
        own.retain(|section| section.heading != "Global options");
        let trust = own.extract_if(.., |section| section.heading == "Trust" && shared.contains(section)).count();
        let remark = if trust > 0 { " It also takes the [trust flags](#trust-flags)." } else { "" };
        page += &format!("\n## `davit {command}`\n\n{summary}.{remark}\n{}", table(&own));
    }
    page
}

#[test]
fn is_current() {
    let path = in_repository("docs/flags.md");
    let generated = page();
    if std::env::var_os("INSTA_UPDATE").is_some_and(|mode| mode == "always") {
        std::fs::write(&path, &generated).unwrap();
    }
    let is_current = std::fs::read_to_string(&path).unwrap() == generated;
    assert!(is_current, "docs/flags.md is out of date; run this test with INSTA_UPDATE=always");
}
