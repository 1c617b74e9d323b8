//! `docs/config.md` lists the keys that `davit.toml` takes, and no others.

use std::collections::BTreeSet;

use davit_testkit::peers::in_repository;

/// What stands between backticks.
fn quoted(text: &str) -> impl Iterator<Item = &str> {
    text.split('`').skip(1).step_by(2)
}

#[test]
fn are_all_in_the_reference() {
    let page = std::fs::read_to_string(in_repository("docs/config.md")).unwrap();
    let rows = page.split("\n## ").find(|section| section.starts_with("Keys\n")).unwrap().lines();
    let mut tables = vec![(String::new(), BTreeSet::new())];
    let mut table = 0;
    // A row is `| TABLE | KEYS | … |`, where an empty first cell continues the table above.
    for cells in rows.map(|row| row.split('|').collect::<Vec<_>>()).filter(|cells| cells.len() > 3) {
        if let Some(header) = quoted(cells[1]).next() {
            let name = header.trim_matches(['[', ']']).trim_end_matches(".\"HOST\"");
            let (outer, inner) = name.rsplit_once('.').unwrap_or(("", name));
            let outer = tables.iter_mut().find(|(header, _)| header.trim_matches(['[', ']']) == outer).unwrap();
            outer.1.insert(inner.to_owned());
            table = tables.len();
            tables.push((header.to_owned(), BTreeSet::new()));
        }
        tables[table].1.extend(quoted(cells[2]).map(str::to_owned));
    }
    let here = crate::sandbox();
    for (header, documented) in tables {
        // The complaint about an unknown key lists the known ones.
        here.write("davit.toml", format!("{header}\nunknown = 1"));
        let refused = here.davit("list --config davit.toml").exits(2);
        let known = quoted(refused.stderr.split_once("expected").unwrap().1).map(str::to_owned);
        assert_eq!(known.collect::<BTreeSet<_>>(), documented, "{header}");
    }
}
