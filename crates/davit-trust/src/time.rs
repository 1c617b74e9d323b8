//! How signatures are dated, and how far clocks are believed.

use davit_base::{Error, Result};
use jiff::SignedDuration;

/// The signed annotation that dates a signature whose format has no time of its own, in RFC 3339.
pub const SIGNED_AT: &str = "autonomy.signed-at";

/// How far a signer's clock may run ahead of ours.
pub const MAX_CLOCK_SKEW: SignedDuration = SignedDuration::from_mins(5);

/// Whether signatures are dated and their age is checked. `AUTONOMY_TRUST_TIME=false` is for hosts with no clock.
pub fn trusts_time() -> Result<bool> {
    let value = std::env::var_os("AUTONOMY_TRUST_TIME").unwrap_or_default();
    match value.to_string_lossy().trim().to_ascii_lowercase().as_str() {
        "" | "true" | "1" | "yes" | "on" => Ok(true),
        "false" | "0" | "no" | "off" => Ok(false),
        other => Err(Error::usage(format!("AUTONOMY_TRUST_TIME is `{other}`, not true or false"))),
    }
}
