//! Internal to davit, with no stable API. Agent packages: install, switch, roll back, and keep two versions of each.
//!
//! [`Packages`] is the entry point. An install runs `verify`, `unpack`, `hook` and `state_store` in that order, led by
//! `stage`. `agent_dir` describes the folders and the locks.

mod agent_dir;
mod agent_type;
mod artifact;
mod check;
mod config;
mod deployment;
mod error;
mod hook;
mod inventory;
mod json;
mod manage;
mod packages;
mod processes;
mod prune;
mod record;
mod reuse_layer;
mod stage;
mod state;
mod state_store;
mod template;
mod unpack;
mod verify;
mod version;
mod version_name;

pub use davit_base::Id;

pub use self::agent_type::AgentType;
pub use self::check::{Damage, Repaired};
pub use self::config::PackagesConfig;
pub use self::deployment::{Deployment, Outcome};
pub use self::packages::Packages;
pub use self::prune::Leftover;
pub use self::record::Installed;
pub use self::stage::{Request, Staged, TypeRequest};
pub use self::state::{State, TypeName};
pub use self::template::Command;
