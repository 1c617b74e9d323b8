//! Checks a server's certificate as rustls does, and takes two more forms that Go and curl take.
//!
//! - A certificate that is itself among the trusted ones is good for the names and the time that it states, whoever
//!   issued it.
//! - A server's certificate may be marked as a CA: see `ca_leaf`.

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{self, WebPkiSupportedAlgorithms};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
use rustls_pki_types::{CertificateDer, ServerName, SignatureVerificationAlgorithm, UnixTime};

use crate::ca_leaf::CaLeaf;

#[derive(Debug)]
pub(crate) struct CertificateVerifier {
    roots: RootCertStore,
    certificates: Vec<CertificateDer<'static>>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Default for CertificateVerifier {
    fn default() -> Self {
        let algorithms = crypto::aws_lc_rs::default_provider().signature_verification_algorithms;
        Self { roots: RootCertStore::empty(), certificates: Vec::new(), algorithms }
    }
}

impl CertificateVerifier {
    /// Adds trusted certificates, and returns how many of them are valid.
    pub fn trust(&mut self, certificates: Vec<CertificateDer<'static>>) -> usize {
        let (valid, _) = self.roots.add_parsable_certificates(certificates.iter().cloned());
        self.certificates.extend(certificates);
        valid
    }

    fn verify_chain(
        &self,
        leaf: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        roots: &RootCertStore,
        now: UnixTime,
    ) -> Result<(), Error> {
        let parsed = ParsedCertificate::try_from(leaf)?;
        let verdict = verify_server_cert_signed_by_trust_anchor(&parsed, roots, chain, now, self.algorithms.all);
        let Err(Error::InvalidCertificate(CertificateError::Other(cause))) = &verdict else { return verdict };
        if !matches!(cause.0.downcast_ref(), Some(webpki::Error::CaUsedAsEndEntity)) {
            return verdict;
        }
        let Some(leaf) = CaLeaf::new(leaf) else { return verdict };

        let algorithms: Vec<_> = self.algorithms.all.iter().map(|algorithm| leaf.algorithm(*algorithm)).collect();
        let algorithms: Vec<&dyn SignatureVerificationAlgorithm> = algorithms.iter().map(|one| one as _).collect();
        let parsed = ParsedCertificate::try_from(&leaf.unmarked)?;
        verify_server_cert_signed_by_trust_anchor(&parsed, roots, chain, now, &algorithms)
    }
}

impl ServerCertVerifier for CertificateVerifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let parsed = ParsedCertificate::try_from(leaf)?;
        if self.certificates.iter().any(|trusted| trusted == leaf) {
            match self.verify_chain(leaf, &[], &RootCertStore::empty(), now) {
                // webpki looks for the issuer last, after the dates and the key's usage. A test holds it to that order.
                Err(Error::InvalidCertificate(CertificateError::UnknownIssuer)) => {}
                verdict => verdict?,
            }
        } else {
            self.verify_chain(leaf, chain, &self.roots, now)?;
        }
        verify_server_name(&parsed, name).map(|()| ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls12_signature(message, leaf, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls13_signature(message, leaf, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
