//! Internal to davit, with no stable API: keys, signature formats and trust policy.
//!
//! | Step | Modules |
//! |---|---|
//! | Flags, the config file and policies become rules. | `options`, `policy`, `rulebook`, `rule` |
//! | The signatures of a manifest are found. | `discover`, `parents` |
//! | Each is parsed, and tied to the content. | `cosign`, `notary`, `blob` |
//! | Each is verified for each signer that a rule trusts. | `check`, with `key`, `keyless` and `x509` |
//! | The signers are counted, and the verdict is explained. | `quorum`, `verdict`, `report` |
//!
//! [`Trust`] runs these steps, and what passes becomes an [`Admitted`]. `sign` makes signatures.

mod admission;
mod blob;
mod check;
mod cosign;
mod discover;
mod encoding;
mod envelope;
#[doc(hidden)]
pub mod fuzzing;
mod key;
mod keyless;
mod name;
mod notary;
mod options;
mod parents;
mod policy;
mod quorum;
mod report;
mod rule;
mod rulebook;
mod sign;
mod signature;
#[cfg(test)]
mod testing;
mod time;
mod verdict;
mod x509;

pub use crate::admission::{Admitted, AdmittedBlob, Trust, Want};
pub use crate::blob::{Blob, BlobSignature};
pub use crate::key::{KeyType, PrivateKey, PublicKey, read_public_keys};
pub use crate::keyless::IdentityOptions;
pub use crate::options::TrustOptions;
pub use crate::report::{Rejected, Report, Signer};
pub use crate::rulebook::NoRule;
pub use crate::sign::{Signing, Stored};
pub use crate::signature::Format;
pub use crate::time::{SIGNED_AT, trusts_time};
pub use crate::x509::Certificate;
