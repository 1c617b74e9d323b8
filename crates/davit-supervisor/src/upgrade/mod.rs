//! Upgrades. Offers come from the server, or from a tag by `follow`.
//! `upgrader` decides what becomes of an offer. `fetch` stages it while the old agent runs, `trial`
//! switches to it or back, and `status` tells the server.

mod artifact;
mod executable;
mod fetch;
mod follow;
pub mod offer;
mod signers;
mod staged;
mod startup;
mod status;
mod tarball;
mod trial;
mod upgrader;
pub mod version;

pub use fetch::Fetcher;
pub use follow::Follower;
pub use offer::Offer;
pub use signers::Signers;
pub use upgrader::Upgrader;
