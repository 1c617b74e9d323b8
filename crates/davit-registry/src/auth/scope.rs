//! The scopes of Docker's token protocol, such as `repository:team/app:pull,push`.

use std::fmt;

use davit_oci::is_repository;
use serde::{Deserialize, Serialize};

use super::rules::Right;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Action {
    Pull,
    Push,
    Delete,
}

impl Action {
    const ALL: [Self; 3] = [Self::Pull, Self::Push, Self::Delete];

    fn name(self) -> &'static str {
        match self {
            Self::Pull => "pull",
            Self::Push => "push",
            Self::Delete => "delete",
        }
    }
}

impl From<Right> for Action {
    fn from(right: Right) -> Self {
        match right {
            Right::Read => Self::Pull,
            // To a client, storing a signature is a push.
            Right::Push | Right::Sign => Self::Push,
            Right::Delete => Self::Delete,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Scope {
    Catalog,
    Repository { name: String, actions: Vec<Action> },
}

impl Scope {
    pub fn repository(name: &str, actions: &[Action]) -> Self {
        Self::Repository { name: name.to_owned(), actions: actions.to_vec() }
    }

    /// `None` for a scope that means nothing here, which the protocol says to leave out of the token.
    pub fn parse(text: &str) -> Option<Self> {
        if text == "registry:catalog:*" {
            return Some(Self::Catalog);
        }
        let (kind, rest) = text.split_once(':')?;
        let (name, asked) = rest.rsplit_once(':')?;
        // Docker adds a class for plugins: `repository(plugin)`.
        if kind.split('(').next() != Some("repository") || !is_repository(name) {
            return None;
        }
        let is_asked = |action: &Action| asked.split(',').any(|asked| asked == "*" || asked == action.name());
        Some(Self::Repository { name: name.to_owned(), actions: Action::ALL.into_iter().filter(is_asked).collect() })
    }

    pub fn covers(&self, needed: &Self) -> bool {
        match (self, needed) {
            (Self::Repository { name, actions }, Self::Repository { name: needed_name, actions: needed_actions }) => {
                name == needed_name && needed_actions.iter().all(|action| actions.contains(action))
            }
            _ => self == needed,
        }
    }
}

impl fmt::Display for Scope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Catalog => f.write_str("registry:catalog:*"),
            Self::Repository { name, actions } => {
                let actions: Vec<&str> = actions.iter().map(|action| action.name()).collect();
                write!(f, "repository:{name}:{}", actions.join(","))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_known_resources_and_actions_are_kept() {
        for (asked, kept) in [
            ("repository:a/b:push,pull", Some("repository:a/b:pull,push")),
            ("repository(plugin):a:pull,metadata_read", Some("repository:a:pull")),
            ("repository:a:*", Some("repository:a:pull,push,delete")),
            ("registry:catalog:*", Some("registry:catalog:*")),
            ("repository:*:pull", None),
            ("repository:a", None),
            ("other:a:pull", None),
        ] {
            assert_eq!(Scope::parse(asked).map(|scope| scope.to_string()).as_deref(), kept, "{asked}");
        }
    }
}
