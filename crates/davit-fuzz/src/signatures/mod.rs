//! Signatures, from two sides. [`Envelopes`] changes them after they were signed, as anyone can who may push to a
//! registry. [`Claims`] changes what is signed, and so reaches the code behind the check of the signature.
//!
//! The first byte of an input is its [`Form`].

mod claims;
mod envelopes;
mod signers;
mod verifier;

pub use self::{claims::Claims, envelopes::Envelopes};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Form {
    Bundle,
    /// The layer's annotations in JSON, a line end, and the payload.
    Simple,
    Jws,
    Cose,
    Nv2,
    /// An RFC 3161 token.
    Timestamp,
    /// Any form of a file's signature.
    File,
}

impl Form {
    fn split(input: &[u8]) -> Option<(Self, &[u8])> {
        let all = [Self::Bundle, Self::Simple, Self::Jws, Self::Cose, Self::Nv2, Self::Timestamp, Self::File];
        input.split_first().map(|(first, rest)| (all[usize::from(*first) % all.len()], rest))
    }
}

/// The first line, and the rest.
fn split_first_line(bytes: &[u8]) -> (&[u8], &[u8]) {
    let mut parts = bytes.splitn(2, |byte| *byte == b'\n');
    (parts.next().unwrap_or_default(), parts.next().unwrap_or_default())
}
