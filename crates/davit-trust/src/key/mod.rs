//! Public and private keys, the files, URLs and services that hold them, and the messages that they sign.

mod encrypted;
mod message;
mod private;
mod public;
mod service;
mod set;
mod signing;

pub(crate) use message::{Hash, Message};
pub use private::{KeyType, PrivateKey};
pub use public::PublicKey;
pub(crate) use public::{Kind, Scheme};
pub(crate) use set::KeySet;
pub use set::{EmptyKeyList, NO_KEYS_PUBLISHED, read_public_keys};
pub use signing::{Secret, SigningKey};
