//! Instances: a pinned root disk and a scratch disk for one microVM.

mod claim;
mod create;
mod damage;
mod database;
mod description;
mod dir;
mod env_file;
mod fetch;
mod firecracker;
mod locks;
mod manager;
mod options;
mod pins;
mod record;
mod running;
mod spec;

pub use davit_base::Id;

pub use self::claim::{Claimed, RunRequest};
pub use self::create::{Created, EXISTS};
pub(crate) use self::damage::find_damaged;
pub(crate) use self::database::reconcile_database;
pub use self::description::{Exit, Instance};
pub use self::fetch::Fetched;
pub use self::firecracker::{Firecracker, FirecrackerSettings};
pub use self::manager::{Deleted, Instances};
pub use self::options::Options;
pub(crate) use self::pins::{InstancePins, ids};
pub use self::record::Record;
pub use self::running::RUNNING;
pub use self::spec::{Image, Spec};
