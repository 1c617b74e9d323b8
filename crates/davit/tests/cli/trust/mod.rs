//! Signing and verification.

mod blobs;
mod consumers;
mod keyless;
mod keys;
mod notary;
mod pipelines;
mod policy;
mod refusals;
mod rig;
mod rotation;
mod tuf;
