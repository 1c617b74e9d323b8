//! TLS settings from files: the system's roots, a private CA and a client certificate.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use davit_base::{Error, Result, text};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{
    ClientConfig, ConfigBuilder, InconsistentKeys, client::WantsClientCert, crypto::aws_lc_rs::default_provider,
};
use rustls_pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};

use crate::verifier::CertificateVerifier;

/// The first byte of every DER certificate and key, and of no PEM file.
const DER_SEQUENCE: u8 = 0x30;

/// Each file is PEM or DER.
#[derive(Clone, Debug, Default)]
pub struct TlsFiles {
    /// Trusted beside the system's roots.
    pub ca_file: Option<PathBuf>,
    /// The client's certificate, then its chain. It may hold the key too.
    pub cert_file: Option<PathBuf>,
    pub key_file: Option<PathBuf>,
}

impl TlsFiles {
    /// Reads the files and the system's roots, which takes some milliseconds.
    pub fn client_config(&self) -> Result<ClientConfig> {
        self.client_config_with(None)
    }

    pub(crate) fn client_config_with(&self, shared_ca: Option<&Path>) -> Result<ClientConfig> {
        let mut verifier = system_verifier(shared_ca)?;
        if let Some(path) = &self.ca_file {
            trust(&mut verifier, &TlsData::read(path)?)?;
        }
        let builder = builder(verifier)?;
        match (&self.cert_file, &self.key_file) {
            (None, None) => Ok(builder.with_no_client_auth()),
            (None, Some(key)) => Err(Error::usage(format!("the key_file {} has no cert_file", key.display()))),
            (Some(cert), key) => {
                let key = TlsData::read(key.as_ref().unwrap_or(cert))?;
                let identity = SingleCertAndKey::from(identity(&TlsData::read(cert)?, &key)?);
                Ok(builder.with_client_cert_resolver(Arc::new(identity)))
            }
        }
    }
}

/// Certificates or a key, as PEM or DER.
#[derive(Clone, PartialEq, Eq)]
pub struct TlsData {
    /// Where the bytes came from, for messages.
    pub name: String,
    pub bytes: Vec<u8>,
}

impl TlsData {
    pub fn read(path: &Path) -> Result<Self> {
        Ok(Self { name: path.display().to_string(), bytes: text::read_bytes(path)? })
    }
}

/// Trusts the system's roots, and the CA that `davit.toml` names for every server.
pub(crate) fn system_verifier(shared_ca: Option<&Path>) -> Result<CertificateVerifier> {
    let system = rustls_native_certs::load_native_certs();
    for cause in &system.errors {
        tracing::debug!("skipping system roots: {cause}");
    }

    let mut verifier = CertificateVerifier::default();
    verifier.trust(system.certs);
    if let Some(path) = shared_ca {
        trust(&mut verifier, &TlsData::read(path)?)?;
    }
    Ok(verifier)
}

pub(crate) fn trust(verifier: &mut CertificateVerifier, ca: &TlsData) -> Result<()> {
    if verifier.trust(certificates(ca)?) == 0 {
        return Err(Error::usage(format!("{} holds no valid certificate", ca.name)));
    }
    Ok(())
}

/// Trusts nobody and reads nothing: for a client that speaks plain HTTP alone.
pub(crate) fn unused_config() -> Result<ClientConfig> {
    Ok(builder(CertificateVerifier::default())?.with_no_client_auth())
}

fn builder(verifier: CertificateVerifier) -> Result<ConfigBuilder<ClientConfig, WantsClientCert>> {
    let builder =
        ClientConfig::builder_with_provider(Arc::new(default_provider())).with_safe_default_protocol_versions();
    let builder = builder.map_err(|cause| Error::usage(format!("cannot set up TLS: {cause}")))?;
    Ok(builder.dangerous().with_custom_certificate_verifier(Arc::new(verifier)))
}

pub(crate) fn identity(cert: &TlsData, key: &TlsData) -> Result<CertifiedKey> {
    let unusable = |cause| Error::usage(format!("cannot use {} with the key in {}: {cause}", cert.name, key.name));
    let chain = certificates(cert)?;
    let signing_key = default_provider().key_provider.load_private_key(private_key(key)?).map_err(unusable)?;
    let identity = CertifiedKey::new(chain, signing_key);
    match identity.keys_match() {
        Err(cause @ rustls::Error::InconsistentKeys(InconsistentKeys::KeyMismatch)) => Err(unusable(cause)),
        // The server judges any other fault: rustls cannot parse the version 1 that `openssl x509 -req` writes.
        _ => Ok(identity),
    }
}

enum Encoded {
    Der(Vec<u8>),
    Pem(String),
}

fn decode(data: &TlsData) -> Result<Encoded> {
    if let [DER_SEQUENCE, 0x81..=0x83, ..] | [DER_SEQUENCE, _, 0x02, 0x01, ..] = data.bytes[..] {
        return Ok(Encoded::Der(data.bytes.clone()));
    }
    // Pasting indents lines, and joining files leaves byte-order marks between them.
    let text = text::decode(&data.bytes, &data.name)?;
    Ok(Encoded::Pem(text.lines().flat_map(|line| [line.trim_start_matches('\u{feff}').trim(), "\n"]).collect()))
}

fn certificates(data: &TlsData) -> Result<Vec<CertificateDer<'static>>> {
    let found = match decode(data)? {
        Encoded::Der(bytes) => Some(vec![bytes.into()]),
        Encoded::Pem(text) => CertificateDer::pem_slice_iter(text.as_bytes()).map(|found| found.ok()).collect(),
    };
    let unusable = || Error::usage(format!("{} holds no PEM or DER certificate, or a damaged one", data.name));
    found.filter(|found| !found.is_empty()).ok_or_else(unusable)
}

fn private_key(data: &TlsData) -> Result<PrivateKeyDer<'static>> {
    let found = match decode(data)? {
        Encoded::Der(bytes) => PrivateKeyDer::try_from(bytes).ok(),
        Encoded::Pem(text) => PrivateKeyDer::from_pem_slice(text.as_bytes()).ok(),
    };
    found.ok_or_else(|| {
        Error::usage(format!("{} holds no private key", data.name))
            .hint("set key_file to a PEM or DER key that has no passphrase")
    })
}
