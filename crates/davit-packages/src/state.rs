//! Which versions of an agent's packages are active and kept, and how each operation changes that. No I/O.
//!
//! A package keeps its active version and the one that was active before. Going back counts as installing again, so
//! the version that was running is always the one to fall back on.

use std::collections::BTreeMap;

use davit_base::{Error, Id, Result};
use serde::{Deserialize, Serialize};

use crate::error::not_installed;
use crate::json::FORMAT;
use crate::template::{Command, Template};

/// An agent's whole state. It can be saved as JSON, and given back to [`super::Packages::restore`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct State {
    format: u32,
    pub(crate) packages: BTreeMap<Id, Slot>,
    pub(crate) agent_type: Option<AppliedType>,
    previous_type: Option<AppliedType>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Slot {
    /// `None` for a package that only the previous agent type has.
    pub active: Option<Id>,
    pub previous: Option<Id>,
    /// Folders that hold the active release under an earlier name, and that a program may still run from.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub aliases: Vec<Id>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TypeName {
    pub name: Id,
    pub version: Option<String>,
    /// The file, or the reference with its digest.
    pub source: String,
}

/// An agent type as it was installed: its variables filled in, its packages resolved.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct AppliedType {
    pub name: TypeName,
    pub versions: BTreeMap<Id, Id>,
    pub commands: BTreeMap<String, Command<Template>>,
}

impl Default for State {
    fn default() -> Self {
        Self { format: FORMAT, packages: BTreeMap::new(), agent_type: None, previous_type: None }
    }
}

impl State {
    pub fn has_commands(&self) -> bool {
        self.commands().is_some_and(|commands| !commands.is_empty())
    }

    pub(crate) fn active(&self, package: &Id) -> Option<&Id> {
        self.packages.get(package)?.active.as_ref()
    }

    pub(crate) fn is_active(&self, package: &Id, version: &Id) -> bool {
        self.active(package) == Some(version)
    }

    /// Each package with its active version.
    pub(crate) fn active_versions(&self) -> impl Iterator<Item = (&Id, &Id)> {
        self.packages.iter().filter_map(|(package, slot)| Some((package, slot.active.as_ref()?)))
    }

    /// Each package with each of its versions, the active one first.
    pub(crate) fn kept_versions(&self) -> impl Iterator<Item = (&Id, &Id)> {
        self.packages.iter().flat_map(|(id, slot)| slot.active.iter().chain(&slot.previous).map(move |kept| (id, kept)))
    }

    pub(crate) fn keeps(&self, package: &Id, version: &Id) -> bool {
        let Some(slot) = self.packages.get(package) else { return false };
        slot.active.iter().chain(&slot.previous).chain(&slot.aliases).any(|kept| kept == version)
    }

    /// Whether the same versions are active, with the same commands.
    pub(crate) fn runs_as(&self, other: &Self) -> bool {
        self.active_versions().eq(other.active_versions()) && self.commands() == other.commands()
    }

    fn commands(&self) -> Option<&BTreeMap<String, Command<Template>>> {
        self.agent_type.as_ref().map(|applied| &applied.commands)
    }

    /// Makes `version` active, or none, and keeps the version that was active as the previous one.
    pub(crate) fn set(&mut self, package: &Id, version: Option<&Id>) {
        let slot = self.packages.entry(package.clone()).or_default();
        if slot.active.as_ref() != version {
            let before = std::mem::replace(&mut slot.active, version.cloned());
            slot.previous = before.or(slot.previous.take()).filter(|previous| Some(previous) != version);
            slot.aliases.clear();
        }
    }

    /// Puts `new` in the place of the active version `old`, which is the same release under another name. So this is no
    /// upgrade, and the previous version stays.
    pub(crate) fn rename_active(&mut self, package: &Id, old: &Id, new: &Id) {
        let Some(slot) = self.packages.get_mut(package) else { return };
        if slot.active.as_ref() != Some(old) || slot.previous.as_ref() == Some(new) {
            return;
        }
        slot.active = Some(new.clone());
        slot.aliases.retain(|alias| alias != new);
        slot.aliases.push(old.clone());

        for applied in self.agent_type.iter_mut().chain(&mut self.previous_type) {
            if let Some(version) = applied.versions.get_mut(package).filter(|version| *version == old) {
                *version = new.clone();
            }
        }
    }

    /// Keeps only the aliases for which `is_in_use` holds.
    pub(crate) fn retain_aliases(&mut self, is_in_use: impl Fn(&Id, &Id) -> bool) {
        for (package, slot) in &mut self.packages {
            slot.aliases.retain(|version| is_in_use(package, version));
        }
    }

    /// Makes all the versions of an agent type active, and keeps the agent type that was active as the previous one.
    pub(crate) fn set_type(&mut self, new: AppliedType) {
        let old = self.agent_type.take();
        if let Some(old) = &old {
            for package in old.versions.keys().filter(|package| !new.versions.contains_key(package)) {
                self.set(package, None);
            }
        }
        for (package, version) in &new.versions {
            self.set(package, Some(version));
        }

        let is_unchanged = old.as_ref().is_some_and(|old| old.versions == new.versions && old.commands == new.commands);
        if !is_unchanged {
            self.previous_type = old;
        }
        self.agent_type = Some(new);
        self.drop_unreachable();
    }

    /// Forgets the packages that no rollback can bring back.
    fn drop_unreachable(&mut self) {
        let is_in_previous_type =
            |id: &Id| self.previous_type.as_ref().is_some_and(|previous| previous.versions.contains_key(id));
        self.packages.retain(|id, slot| slot.active.is_some() || (slot.previous.is_some() && is_in_previous_type(id)));
    }

    /// Goes back to the previous version of `package`, with all that switched together with it. With no package: to
    /// the previous agent type, or else to the previous version of the only package that has one.
    pub(crate) fn roll_back(&mut self, package: Option<&Id>) -> Result<()> {
        let package = match package {
            Some(package) => package.clone(),
            None if self.previous_type.is_some() => return self.roll_back_type(),
            None => self.only_package_with_previous()?,
        };
        let Some(Slot { active: Some(active), previous, .. }) = self.packages.get(&package).cloned() else {
            return Err(not_installed(&package));
        };
        let previous =
            previous.ok_or_else(|| Error::not_found(format!("the package {package} has no previous version")))?;
        let pins = |applied: &Option<AppliedType>, version: &Id| {
            applied.as_ref().is_some_and(|applied| applied.versions.get(&package) == Some(version))
        };
        if pins(&self.agent_type, &active) && pins(&self.previous_type, &previous) {
            return self.roll_back_type();
        }
        self.set(&package, Some(&previous));
        Ok(())
    }

    fn only_package_with_previous(&self) -> Result<Id> {
        let candidates = self.packages.iter().filter(|(_, slot)| slot.previous.is_some());
        match &candidates.map(|(id, _)| id.as_str()).collect::<Vec<_>>()[..] {
            [] => Err(Error::not_found("there is no previous version").hint("see `davit list`")),
            [only] => only.parse(),
            several => Err(Error::usage("more than one package has a previous version")
                .hint(format!("choose with --package among {}", several.join(", ")))),
        }
    }

    fn roll_back_type(&mut self) -> Result<()> {
        let Some(previous) = self.previous_type.clone() else { return Ok(()) };
        if let Some((package, _)) = previous.versions.iter().find(|(package, version)| !self.keeps(package, version)) {
            let gone = format!("the previous agent type needs a version of {package} that is no longer kept");
            return Err(Error::not_found(gone).hint("install that agent type again"));
        }
        self.set_type(previous);
        Ok(())
    }

    /// Forgets a package, and any agent type that cannot run without it.
    pub(crate) fn remove(&mut self, package: &Id) -> Result<()> {
        self.packages.remove(package).ok_or_else(|| not_installed(package))?;
        let needs = |applied: &mut AppliedType| applied.versions.contains_key(package);
        if self.agent_type.take_if(needs).is_some() {
            self.previous_type = None;
        }
        self.previous_type.take_if(needs);
        self.drop_unreachable();
        Ok(())
    }

    /// Forgets the previous versions for which `is_gone` holds.
    pub(crate) fn forget_previous(&mut self, is_gone: impl Fn(&Id, &Id) -> bool) {
        for (package, slot) in &mut self.packages {
            slot.previous.take_if(|version| is_gone(package, version));
        }
        self.drop_unreachable();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn id(name: &str) -> Id {
        name.parse().unwrap()
    }

    /// Runs steps such as `a=1` (install), `{a=1,b=1}` (install an agent type), `<a` or `<` (roll back), `~a=x`
    /// (install the active release under another name) and `-a` (uninstall).
    /// Returns each package's active and previous version.
    fn after(steps: &str) -> String {
        let pair = |text: &str| text.split_once('=').map(|(package, version)| (id(package), id(version))).unwrap();
        let mut state = State::default();
        for step in steps.split(' ') {
            let done = match step.split_at(1) {
                ("<", package) => state.roll_back(package.parse().ok().as_ref()),
                ("~", rename) => {
                    let (package, new) = pair(rename);
                    let old = state.active(&package).unwrap().clone();
                    state.rename_active(&package, &old, &new);
                    Ok(())
                }
                ("-", package) => state.remove(&id(package)),
                ("{", list) => {
                    let name = TypeName { name: id("t"), version: None, source: step.into() };
                    let versions = list.trim_end_matches('}').split(',').map(pair).collect();
                    state.set_type(AppliedType { name, versions, commands: BTreeMap::new() });
                    Ok(())
                }
                _ => {
                    state.set(&pair(step).0, Some(&pair(step).1));
                    Ok(())
                }
            };
            if let Err(error) = done {
                return error.to_string();
            }
        }
        let shown = |version: &Option<Id>| version.as_ref().map_or("-".into(), Id::to_string);
        let slots =
            state.packages.iter().map(|(id, slot)| format!("{id}:{}{}", shown(&slot.active), shown(&slot.previous)));
        slots.collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn two_versions_stay_and_an_agent_type_moves_as_one() {
        for (steps, expected) in [
            ("a=1 a=3 a=2", "a:23"),
            ("a=1 a=2 a=2", "a:21"),
            ("a=1 a=2 a=1", "a:12"),
            ("a=1 a=2 ~a=x a=x", "a:x1"),
            ("{a=1,b=1} {a=2,b=2} ~a=x {a=x,b=2} <", "a:1x b:12"),
            ("a=1 a=2 <a a=3", "a:31"),
            ("a=1 a=2 b=1 < <", "a:21 b:1-"),
            ("a=1 <a", "the package a has no previous version"),
            ("a=1 a=2 b=1 b=2 <", "more than one package has a previous version"),
            ("{a=1,b=1} {a=2,b=2} <a", "a:12 b:12"),
            ("{a=1,b=1} {a=2,b=2} {b=2,a=2} <", "a:12 b:12"),
            ("{a=1,b=1} {a=1,b=2} {a=2,b=2} <", "a:12 b:21"),
            ("{a=1,b=1} {a=2,b=2} a=3 <a", "a:23 b:21"),
            ("{a=1,b=1} {a=2,c=1}", "a:21 b:-1 c:1-"),
            ("{a=1,b=1} {a=2,c=1} <", "a:12 b:1- c:-1"),
            ("x=1 {a=1,b=1} {a=2} {a=3}", "a:32 x:1-"),
            ("{a=1,b=1} {a=2} -a", ""),
            ("{a=1} {a=2} a=3 <", "the previous agent type needs a version of a that is no longer kept"),
        ] {
            assert_eq!(after(steps), expected, "{steps}");
        }
    }
}
