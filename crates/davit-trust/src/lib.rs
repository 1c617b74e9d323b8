//! Internal to davit, with no stable API: keys, signature formats and trust policy.
//!
//! | Step | Modules |
//! |---|---|
//! | Flags, the config file and policies become rules. | `options`, `layer`, `policy`, `rule` |
//! | The rules for one name become its requirements. | `rulebook`, `requirement` |
//! | The signatures and attestations of a manifest are found. | `discover`, `parents` |
//! | Each is parsed, and tied to the content. | `cosign`, `notary`, `attestation`, `blob` |
//! | Each is verified for each signer that a rule trusts. | `check`, with `key`, `keyless` and `x509` |
//! | The signers are counted, and the verdict is explained. | `quorum`, `verdict`, `report` |
//! | The lock and the policy bundle are checked, if they are required. | `sidecar` |
//!
//! [`Trust`] runs these steps, and what passes becomes an [`Admitted`]. `signing` makes signatures.

mod admission;
mod attestation;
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
mod layer;
mod name;
mod notary;
mod options;
mod parents;
mod policy;
mod quorum;
mod report;
mod requirement;
mod rule;
mod rulebook;
pub mod sidecar;
mod signature;
mod signing;
#[cfg(test)]
mod testing;
mod time;
mod verdict;
mod x509;

pub use crate::admission::{Admitted, AdmittedBlob, Trust, Want};
pub use crate::attestation::{Predicate, PredicateType};
pub use crate::blob::{Blob, BlobSignature};
pub use crate::cosign::predicate_types;
pub use crate::key::{EmptyKeyList, KeyType, PrivateKey, PublicKey, Secret, SigningKey, read_public_keys};
pub use crate::keyless::IdentityOptions;
pub use crate::options::{InlineKey, TrustOptions};
pub use crate::report::{Rejected, Report, Signer};
pub use crate::rulebook::NoRule;
pub use crate::signature::Format;
pub use crate::signing::{ServiceOptions, Services, SignedFile, Signing, SigningSession, Stored};
pub use crate::time::{SIGNED_AT, trusts_time};
pub use crate::verdict::is_inconclusive;
pub use crate::x509::Certificate;
