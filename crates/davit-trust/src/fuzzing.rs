//! Entry points for `davit-fuzz`.

use davit_base::Result;
use jiff::Timestamp;

use crate::x509::{self, Certificate};

/// The time at which `token` stamps `signature`, if an authority beneath `roots` made it.
pub fn timestamp(token: &[u8], signature: &[u8], roots: &[Certificate]) -> Result<Timestamp> {
    x509::timestamp::verify(token, signature, roots).map(|stamp| stamp.time)
}
