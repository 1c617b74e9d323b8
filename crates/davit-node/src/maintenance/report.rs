//! What `cache check` found, and what became of it.

use std::path::PathBuf;

use davit_base::{Error, Result};
use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    /// No repair was asked for.
    Found,
    #[serde(rename = "mended")]
    Repaired,
    Removed,
    Failed,
}

#[derive(Clone, Debug, Serialize)]
pub struct Damage {
    /// A kind of cached item, or `instance`, `database` or `package`.
    pub kind: &'static str,
    pub path: PathBuf,
    pub problem: String,
    pub outcome: Outcome,
    /// Why the repair failed.
    pub error: Option<String>,
}

#[derive(Debug, Default, Serialize)]
pub struct Checked {
    /// True if no damage is left.
    pub ok: bool,
    pub damage: Vec<Damage>,
}

impl Checked {
    /// `repair` is `None` where none was asked for.
    pub fn add(&mut self, kind: &'static str, path: PathBuf, problem: String, repair: Option<Result<Outcome>>) {
        let (outcome, error) = match repair.unwrap_or(Ok(Outcome::Found)) {
            Ok(outcome) => (outcome, None),
            Err(error) => (Outcome::Failed, Some(error.to_string())),
        };
        self.damage.push(Damage { kind, path, problem, outcome, error });
    }

    /// The error that a command ends with if damage is left.
    pub fn verdict(&self) -> Result<()> {
        let count = |outcome| self.damage.iter().filter(|damage| damage.outcome == outcome).count();
        let error = match (count(Outcome::Found), count(Outcome::Failed)) {
            (0, 0) => return Ok(()),
            (found, 0) => Error::storage(format!("damaged items: {found}")).hint("run `davit cache check --repair`"),
            (_, failed) => Error::storage(format!("damaged items that could not be repaired: {failed}")),
        };
        Err(error.or_reason("cache_damaged"))
    }
}
