//! The server's certificate, read again when its files are renewed.

use std::path::Path;
use std::sync::Arc;

use davit_base::{Error, Result, text};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};

use crate::config::ServeConfig;
use crate::reload::Reloading;

pub type Tls = Reloading<rustls::ServerConfig>;

pub fn configured(config: &ServeConfig) -> Result<Option<Tls>> {
    match (config.tls_cert.clone(), config.tls_key.clone()) {
        (None, None) => Ok(None),
        (Some(chain), Some(key)) => {
            Reloading::new(vec![chain.clone(), key.clone()], move || read(&chain, &key)).map(Some)
        }
        _ => Err(Error::usage("TLS needs both a certificate and its key").hint("give --tls-cert and --tls-key")),
    }
}

/// Reads a PEM file, without the indentation that pasting may have added.
fn pem(path: &Path) -> Result<Vec<u8>> {
    Ok(text::read(path)?.lines().map(str::trim).collect::<Vec<_>>().join("\n").into_bytes())
}

fn read(chain_file: &Path, key_file: &Path) -> Result<rustls::ServerConfig> {
    let chain: Option<Vec<_>> = CertificateDer::pem_slice_iter(&pem(chain_file)?).map(Result::ok).collect();
    let chain = chain.filter(|chain| !chain.is_empty());
    let chain =
        chain.ok_or_else(|| Error::usage(format!("{} holds no PEM certificate chain", chain_file.display())))?;
    let key = PrivateKeyDer::from_pem_slice(&pem(key_file)?)
        .map_err(|_| Error::usage(format!("{} holds no unencrypted PEM private key", key_file.display())))?;
    let mut config =
        rustls::ServerConfig::builder_with_provider(Arc::new(rustls::crypto::aws_lc_rs::default_provider()))
            .with_safe_default_protocol_versions()
            .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key))
            .map_err(|cause| {
                Error::usage(format!("cannot use {} with {}: {cause}", chain_file.display(), key_file.display()))
            })?;
    config.alpn_protocols = vec![b"http/1.1".to_vec()];
    Ok(config)
}
