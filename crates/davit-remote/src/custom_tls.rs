//! TLS for one server, with the choices that the OpenTelemetry Collector's files offer beyond [`crate::TlsFiles`].

use std::path::Path;
use std::sync::{Arc, Once};

use davit_base::{Error, Result};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::sign::SingleCertAndKey;
use rustls::version::{TLS12, TLS13};
use rustls::{ClientConfig, DigitallySignedStruct, SignatureScheme};
use rustls_pki_types::{CertificateDer, ServerName, UnixTime};

use crate::tls::{self, TlsData};
use crate::verifier::CertificateVerifier;

#[derive(Clone, Default, PartialEq, Eq)]
pub struct CustomTls {
    pub ca: Option<TlsData>,
    /// The client's certificate, then its chain. It may hold the key too.
    pub cert: Option<TlsData>,
    pub key: Option<TlsData>,
    pub system_roots: SystemRoots,
    /// Accept any certificate from the server.
    pub skip_verify: bool,
    /// The name that the server's certificate must have, in place of the URL's host.
    pub server_name: Option<String>,
    pub without_tls12: bool,
    pub without_tls13: bool,
}

/// Whether the system's roots, and the `ca_file` of `davit.toml`, are trusted beside [`CustomTls::ca`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum SystemRoots {
    #[default]
    Trusted,
    /// Trusted, but the first server that only they vouch for causes this warning.
    TrustedWithWarning(&'static str),
    Distrusted,
}

impl CustomTls {
    pub(crate) fn client_config(&self, shared_ca: Option<&Path>) -> Result<ClientConfig> {
        let mut versions = Vec::new();
        if !self.without_tls13 {
            versions.push(&TLS13);
        }
        if !self.without_tls12 {
            versions.push(&TLS12);
        }
        let builder = ClientConfig::builder_with_provider(Arc::new(default_provider()))
            .with_protocol_versions(&versions)
            .map_err(|cause| Error::usage(format!("cannot set up TLS: {cause}")))?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(self.verifier(shared_ca)?));

        match (&self.cert, &self.key) {
            (None, None) => Ok(builder.with_no_client_auth()),
            (None, Some(key)) => Err(Error::usage(format!("the key in {} has no certificate", key.name))),
            (Some(cert), key) => {
                let identity = SingleCertAndKey::from(tls::identity(cert, key.as_ref().unwrap_or(cert))?);
                Ok(builder.with_client_cert_resolver(Arc::new(identity)))
            }
        }
    }

    fn verifier(&self, shared_ca: Option<&Path>) -> Result<CustomVerifier> {
        let mut private = CertificateVerifier::default();
        let mut all = match self.system_roots {
            SystemRoots::Distrusted => CertificateVerifier::default(),
            _ => tls::system_verifier(shared_ca)?,
        };
        if let Some(ca) = &self.ca {
            tls::trust(&mut private, ca)?;
            tls::trust(&mut all, ca)?;
        }

        let parse_name = |name: &String| {
            ServerName::try_from(name.clone()).map_err(|_| Error::usage(format!("`{name}` is not a server's name")))
        };
        Ok(CustomVerifier {
            private,
            all,
            system_roots: self.system_roots,
            warned: Once::new(),
            skip_verify: self.skip_verify,
            server_name: self.server_name.as_ref().map(parse_name).transpose()?,
        })
    }
}

#[derive(Debug)]
struct CustomVerifier {
    /// Trusts the configured CA alone. It only decides about the warning.
    private: CertificateVerifier,
    all: CertificateVerifier,
    system_roots: SystemRoots,
    warned: Once,
    skip_verify: bool,
    server_name: Option<ServerName<'static>>,
}

impl ServerCertVerifier for CustomVerifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        if self.skip_verify {
            return Ok(ServerCertVerified::assertion());
        }
        let name = self.server_name.as_ref().unwrap_or(name);
        let verified = self.all.verify_server_cert(leaf, chain, name, ocsp, now)?;
        if let SystemRoots::TrustedWithWarning(warning) = self.system_roots
            && self.private.verify_server_cert(leaf, chain, name, ocsp, now).is_err()
        {
            self.warned.call_once(|| tracing::warn!("{warning}"));
        }
        Ok(verified)
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.all.verify_tls12_signature(message, leaf, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.all.verify_tls13_signature(message, leaf, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.all.supported_verify_schemes()
    }
}
