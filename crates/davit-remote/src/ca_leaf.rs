//! Lets webpki verify a server's certificate that is marked as a CA, as `openssl req -x509` marks every certificate.
//!
//! Go and OpenSSL ignore that mark on a server's certificate. webpki refuses it, and has no switch for that. So webpki
//! gets a copy with the mark cleared, and signature algorithms that check the issuer's signature over the original
//! bytes. Every other rule of path validation is still webpki's own.

use rustls_pki_types::{AlgorithmIdentifier, CertificateDer, InvalidSignature, SignatureVerificationAlgorithm};

/// The object identifier of the extension, in DER.
const BASIC_CONSTRAINTS: [u8; 5] = [0x06, 0x03, 0x55, 0x1d, 0x13];

const TRUE: [u8; 3] = [0x01, 0x01, 0xff];
const OCTET_STRING: u8 = 0x04;
const SEQUENCE: u8 = 0x30;

#[derive(Debug)]
pub(crate) struct CaLeaf<'a> {
    original: &'a [u8],
    /// It differs from the original in one byte.
    pub unmarked: CertificateDer<'static>,
}

impl<'a> CaLeaf<'a> {
    /// `None` if the mark is not found. Should these bytes match elsewhere than in the extension, the copy still has
    /// the mark, and webpki refuses it.
    pub fn new(original: &'a [u8]) -> Option<Self> {
        let start = original.windows(BASIC_CONSTRAINTS.len()).position(|bytes| bytes == BASIC_CONSTRAINTS)?;
        let extension = &original[start + BASIC_CONSTRAINTS.len()..];
        // The first boolean, if there is one, says that the extension is critical.
        let [OCTET_STRING, _, SEQUENCE, _, constraints @ ..] = extension.strip_prefix(&TRUE).unwrap_or(extension)
        else {
            return None;
        };
        let after_mark = constraints.strip_prefix(&TRUE)?;

        let mut unmarked = original.to_vec();
        unmarked[original.len() - after_mark.len() - 1] = 0;
        Some(Self { original, unmarked: unmarked.into() })
    }

    pub fn algorithm(&'a self, inner: &'a dyn SignatureVerificationAlgorithm) -> OverOriginal<'a> {
        OverOriginal { inner, leaf: self }
    }
}

#[derive(Debug)]
pub(crate) struct OverOriginal<'a> {
    inner: &'a dyn SignatureVerificationAlgorithm,
    leaf: &'a CaLeaf<'a>,
}

impl SignatureVerificationAlgorithm for OverOriginal<'_> {
    /// `message` is the signed part of one certificate in the chain. Only the copy's is replaced.
    fn verify_signature(&self, key: &[u8], message: &[u8], signature: &[u8]) -> Result<(), InvalidSignature> {
        let message = match self.leaf.unmarked.windows(message.len().max(1)).position(|bytes| bytes == message) {
            Some(start) => &self.leaf.original[start..start + message.len()],
            None => message,
        };
        self.inner.verify_signature(key, message, signature)
    }

    fn public_key_alg_id(&self) -> AlgorithmIdentifier {
        self.inner.public_key_alg_id()
    }

    fn signature_alg_id(&self) -> AlgorithmIdentifier {
        self.inner.signature_alg_id()
    }
}
