//! Signing and verification.

mod blobs;
mod keyless;
mod keys;
mod notary;
mod policy;
mod refusals;
mod rig;
mod rotation;
mod tuf;
