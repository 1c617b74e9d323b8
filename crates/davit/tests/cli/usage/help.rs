//! The help of every command. With no terminal and no `COLUMNS`, its width is fixed.

use std::collections::HashSet;

use davit_testkit::Sandbox;

/// Each command's words and its help, found by following the lists in the help itself.
pub fn walk(here: &Sandbox, command: &str) -> Vec<(String, String)> {
    let help = here.davit(&format!("{command} --help")).ok().stdout;
    let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1).take_while(|line| !line.is_empty());
    let names = listed.filter_map(|line| line.strip_prefix("  ")?.split(' ').next());
    let inner = names.filter(|name| !matches!(*name, "" | "help"));
    let inner: Vec<_> = inner.flat_map(|name| walk(here, format!("{command} {name}").trim_start())).collect();
    std::iter::once((command.to_owned(), help)).chain(inner).collect()
}

/// Splits before each heading, such as `Options:`.
fn sections(help: &str) -> Vec<String> {
    let mut sections = vec![String::new()];
    for line in help.lines().map(str::trim_end) {
        if line.ends_with(':') && !line.starts_with(' ') {
            sections.push(String::new());
        }
        sections.last_mut().unwrap().extend([line, "\n"]);
    }
    sections.iter().map(|section| section.trim_end().to_owned()).collect()
}

#[test]
fn of_every_command() {
    let mut all = String::new();
    let mut seen = HashSet::new();
    for (command, help) in walk(&crate::sandbox(), "") {
        all += &format!("==== {}\n\n", format!("davit {command}").trim_end());
        for section in sections(&help) {
            // The flags that commands share stand once, so that a change to one is one change here.
            let heading = section.lines().next().unwrap_or_default();
            let is_shared = matches!(heading, "Global options:" | "Trust:")
                && !seen.insert(section.split_whitespace().collect::<Vec<_>>().join(" "));
            all += &if is_shared { format!("{heading} as above\n\n") } else { format!("{section}\n\n") };
        }
    }
    insta::assert_snapshot!(all);
}

#[test]
fn every_command_has_examples_whose_flags_exist() {
    let sandbox = crate::sandbox();
    for (command, help) in walk(&sandbox, "") {
        let (_, section) = help.rsplit_once("\nExample").unwrap_or_default();
        // A narrow terminal would wrap a longer line, and the command could not be pasted.
        assert!(section.lines().all(|line| !line.starts_with("  ") || line.chars().count() <= 80), "{section}");
        let section = section.replace("\\\n", "");
        let examples: Vec<&str> = section.lines().filter_map(|line| Some(line.split_once("davit ")?.1)).collect();
        assert!(!examples.is_empty(), "`davit {command}` has no example");
        for example in examples.into_iter().filter(|example| !example.starts_with("help")) {
            let words =
                example.split_whitespace().take_while(|word| !matches!(*word, "--" | "|" | ">" | "<" | "#" | "\\"));
            // clap reports an unknown flag before it reaches `--help`. A value may be shortened with `…`, and so invalid.
            let run = sandbox.davit(&format!("{} --help", words.collect::<Vec<_>>().join(" ")));
            assert!(!run.stderr.contains("unexpected argument '-") && !run.stderr.contains("unrecognized"), "{run:?}");
        }
    }
}
