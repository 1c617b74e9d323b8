//! Public and private keys, the files and URLs that hold them, and the messages that they sign.

mod encrypted;
mod message;
mod private;
mod public;
mod set;

pub(crate) use message::{Hash, Message};
pub use private::{KeyType, PrivateKey};
pub use public::PublicKey;
pub(crate) use public::{Kind, Scheme};
pub(crate) use set::KeySet;
pub use set::read_public_keys;
