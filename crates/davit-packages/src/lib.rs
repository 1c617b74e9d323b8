//! Internal to davit, with no stable API. Agent packages: install, switch, roll back, and keep two versions of each.
//!
//! All state is in the agent's folder, `packages/<agent>/`, and none in the database:
//!
//! ```text
//! __temp_packages/<package>/<version>/    a version while it is extracted
//! stored_packages/<package>/<version>/    a version's files
//! stored_packages/<package>/current       -> ../../active/<package>, and never changes
//! records/<package>/<version>.json        its origin and its files; written last, so it marks the version complete
//! states/<n>/                             which versions are active and kept, and a link to each active one
//! active                                  -> states/<n>; one rename of this link switches all packages
//! ```
//!
//! There are two kinds of lock. A *version's* is held from before its download until after its switch, and keeps a
//! sweep off it. The *agent's* is held briefly, for each change of the state and whenever a folder is added or removed.
//! Versions are locked in the order of their packages' ids, and nobody waits for one while holding the agent's.

mod agent_type;
mod artifact;
mod check;
mod hook;
mod inventory;
mod layout;
mod manage;
mod record;
mod stage;
mod state;
mod stored;
mod sweep;
mod switch;
mod template;
mod twin;
mod unpack;
mod verify;
mod version;

use std::collections::BTreeMap;

use davit_base::units::Size;
use serde::{Deserialize, Serialize};

pub use self::agent_type::AgentType;
pub use self::check::{Damage, Repaired};
pub use self::record::Installed;
pub use self::stage::{Request, Staged, TypeRequest};
pub use self::state::{State, TypeName};
pub use self::sweep::Leftover;
pub use self::template::Command;
pub use davit_base::Id;
use davit_host::Host;

/// The names of the steps in progress events.
pub mod step {
    pub const VERIFYING: &str = "verifying";
    pub const UNPACKING: &str = "downloading and extracting";
    pub const POST_INSTALL: &str = "running the post-install command";
    pub const SWITCHING: &str = "switching";
}

/// The `[packages]` table of `davit.toml`.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct PackagesConfig {
    /// For one package, both as it is downloaded and as it is unpacked.
    pub max_bytes: Size,
    pub max_entries: u64,
}

impl Default for PackagesConfig {
    /// Room for an agent that brings a whole language runtime, many times over.
    fn default() -> Self {
        Self { max_bytes: Size(8 << 30), max_entries: 200_000 }
    }
}

/// The packages under a root. Cloning is cheap, and dropping any of its futures cancels the work.
#[derive(Clone)]
pub struct Packages {
    host: Host,
    config: PackagesConfig,
}

impl Packages {
    pub fn new(host: Host, config: PackagesConfig) -> Self {
        Self { host, config }
    }
}

/// Versions of one agent's packages that are active together, or will be, and the commands that run them.
#[derive(Clone, Debug, Serialize)]
pub struct Deployment {
    pub agent: Id,
    pub agent_type: Option<TypeName>,
    pub packages: Vec<Installed>,
    pub commands: BTreeMap<String, Command>,
}

/// What an install or a rollback came to.
#[derive(Clone, Debug, Serialize)]
pub struct Outcome {
    #[serde(flatten)]
    pub deployment: Deployment,
    /// False if all this was active already, and intact.
    pub changed: bool,
}

impl Deployment {
    pub fn package(&self, id: &Id) -> davit_base::Result<&Installed> {
        self.packages.iter().find(|installed| installed.package == *id).ok_or_else(|| state::not_installed(id))
    }
}
