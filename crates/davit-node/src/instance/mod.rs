//! Instances: a pinned root disk and a scratch disk for one microVM.

mod create;
mod damage;
mod database;
mod description;
mod dir;
mod fetch;
mod firecracker;
mod locks;
mod manager;
mod pins;
mod record;
mod spec;

pub use davit_base::Id;

pub use self::create::{Created, EXISTS};
pub(crate) use self::damage::find_damaged;
pub(crate) use self::database::reconcile_database;
pub use self::description::Instance;
pub use self::fetch::Fetched;
pub use self::firecracker::{Firecracker, Machine};
pub use self::manager::{Deleted, Instances};
pub(crate) use self::pins::{InstancePins, ids};
pub use self::record::Record;
pub use self::spec::{Image, Spec};
