//! TLS, plain HTTP and proxies.

use std::path::PathBuf;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use rustls::{RootCertStore, ServerConfig, ServerConnection, StreamOwned, server::WebPkiClientVerifier};
use rustls_pki_types::PrivateKeyDer;

use super::*;
use crate::{CustomTls, TlsData, TlsFiles};

/// A private CA, and one certificate from it that serves both `127.0.0.1` and a client.
struct Pki {
    dir: tempfile::TempDir,
    ca: rcgen::Certificate,
    leaf: rcgen::Certificate,
    key: KeyPair,
}

impl Pki {
    fn new() -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        let ca = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        let key = KeyPair::generate().unwrap();
        let leaf = CertificateParams::new(["127.0.0.1".to_owned()]).unwrap().signed_by(&key, &ca).unwrap();
        Self { dir: tempfile::tempdir().unwrap(), ca: ca.as_ref().clone(), leaf, key }
    }

    fn file(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        std::fs::write(self.dir.path().join(name), content).unwrap();
        self.dir.path().join(name)
    }

    fn trusted(&self) -> String {
        format!("ca_file = {:?}\n", self.file("ca.pem", self.ca.pem()))
    }

    fn serve(&self, mutual: bool, answer: impl Fn(&Request) -> Reply + Send + Sync + 'static) -> Mock {
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let mut roots = RootCertStore::empty();
        roots.add(self.ca.der().clone()).unwrap();
        let clients = WebPkiClientVerifier::builder_with_provider(roots.into(), Arc::clone(&provider));
        let clients = if mutual { clients } else { clients.allow_unauthenticated() }.build().unwrap();
        let builder = ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions().unwrap();
        let key = PrivateKeyDer::try_from(self.key.serialize_der()).unwrap();
        let config = builder.with_client_cert_verifier(clients).with_single_cert(vec![self.leaf.der().clone()], key);
        let config = Arc::new(config.unwrap());
        Mock::over(move |socket| StreamOwned::new(ServerConnection::new(Arc::clone(&config)).unwrap(), socket), answer)
    }
}

fn insecure(toml: &str) -> Client {
    let (network, registries) = config(toml);
    Client::new(NetworkConfig { allow_insecure_registry: true, ..network }, registries)
}

#[tokio::test]
async fn tls_on_loopback_is_found_and_verified() {
    let pki = Pki::new();
    let registry = pki.serve(false, healthy);
    let from = source(&registry, &pki.trusted());
    futures_util::try_join!(pull_manifest(&from), pull_blob(&from)).unwrap();
    for client in [client(""), insecure("")] {
        let error = pull_manifest(&client.source(&registry.address, "a")).await.unwrap_err();
        assert!(
            error.to_string().contains("UnknownIssuer") && error.hint_text().unwrap().contains("ca_file"),
            "{error}"
        );
    }
    let other_name = registry.address.replace("127.0.0.1", "localhost");
    pull_manifest(&client(&pki.trusted()).source(&other_name, "a")).await.unwrap_err();
    assert_eq!(registry.log().len(), 2);
}

#[tokio::test]
async fn a_self_signed_certificate_is_good_for_its_own_name_and_time_once_trusted() {
    for (name, year, trusted, good) in [
        ("127.0.0.1", 4000, true, true),
        ("127.0.0.1", 4000, false, false),
        ("127.0.0.1", 2000, true, false),
        ("other.test", 4000, true, false),
    ] {
        let mut pki = Pki::new();
        let mut params = CertificateParams::new([name.to_owned()]).unwrap();
        (params.is_ca, params.not_after) =
            (IsCa::Ca(BasicConstraints::Unconstrained), rcgen::date_time_ymd(year, 1, 1));
        pki.leaf = params.self_signed(&pki.key).unwrap();
        if trusted {
            pki.ca = pki.leaf.clone();
        }
        let registry = pki.serve(false, healthy);
        assert_eq!(pull_manifest(&source(&registry, &pki.trusted())).await.is_ok(), good, "{name} {year} {trusted}");
    }
}

#[tokio::test]
async fn an_issued_certificate_may_be_marked_as_a_ca_or_be_trusted_by_itself() {
    let authority = || {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap()
    };
    // The impostor has the same name, and another key.
    let issuer = authority();
    let impostor = authority();
    for is_ca in [IsCa::Ca(BasicConstraints::Constrained(1)), IsCa::NoCa] {
        for year in [4000, 2000] {
            let mut pki = Pki::new();
            let mut params = CertificateParams::new(["127.0.0.1".to_owned()]).unwrap();
            params.distinguished_name.push(rcgen::DnType::CommonName, "server");
            params.is_ca = is_ca;
            params.not_after = rcgen::date_time_ymd(year, 1, 1);
            pki.leaf = params.signed_by(&pki.key, &issuer).unwrap();
            let registry = pki.serve(false, healthy);

            for (trusted, is_right) in [(issuer.pem(), true), (pki.leaf.pem(), true), (impostor.pem(), false)] {
                let config = format!("ca_file = {:?}", pki.file("trusted.pem", trusted));
                let pulled = pull_manifest(&source(&registry, &config)).await;
                assert_eq!(pulled.is_ok(), is_right && year == 4000, "{is_ca:?} {year} {pulled:?}");
            }
        }
    }
}

#[tokio::test]
async fn a_socks_proxy_gets_the_name_and_the_login() {
    use std::io::{Read, Write};

    /// RFC 1928 and RFC 1929, for one fixed login and destination.
    fn handshake(mut socket: std::net::TcpStream) -> std::net::TcpStream {
        let exchanges: [(&[u8], &[u8]); 3] = [
            (b"\x05\x01\x02", b"\x05\x02"),
            (b"\x01\x02me\x02pw", b"\x01\x00"),
            (b"\x05\x01\x00\x03\x0dregistry.test\x00\x50", b"\x05\x00\x00\x01\0\0\0\0\0\0"),
        ];
        for (expected, answer) in exchanges {
            let mut received = vec![0; expected.len()];
            socket.read_exact(&mut received).unwrap();
            assert_eq!(received, expected);
            socket.write_all(answer).unwrap();
        }
        socket
    }
    let proxy = Mock::over(handshake, healthy);
    let toml = format!("proxy = 'socks5h://me:pw@{}'\n[registries.'registry.test']\nplain_http = true", proxy.address);
    pull_manifest(&client(&toml).source("registry.test", "a")).await.unwrap();
}

#[tokio::test]
async fn presents_a_client_certificate_in_any_saved_form() {
    let pki = Pki::new();
    let server = pki.serve(true, healthy);
    let table = format!("[registries.'{}']\n{}", server.address, pki.trusted());
    assert_eq!(pull_manifest(&source(&server, &table)).await.unwrap_err().kind(), ErrorKind::Network);
    let cert = pki.leaf.pem();
    let key = pki.key.serialize_pem();
    let both = format!("{table}cert_file = {:?}", pki.file("both.pem", format!("{key}\u{feff}{cert}")));
    pull_manifest(&source(&server, &both)).await.unwrap();

    let saved = |pem: &str| -> Vec<u8> {
        format!("\u{feff}\n  {}", pem.replace('\n', " \r\n  ")).encode_utf16().flat_map(u16::to_le_bytes).collect()
    };
    for (ca, cert, key) in [
        (saved(&pki.ca.pem()), saved(&cert), saved(&key)),
        (pki.ca.der().to_vec(), pki.leaf.der().to_vec(), pki.key.serialize_der()),
    ] {
        let [ca, cert, key] =
            [("a", ca), ("c", cert), ("k", key)].map(|(n, bytes)| Some(TlsData::read(&pki.file(n, bytes)).unwrap()));
        let tls = CustomTls { ca, cert, key, ..CustomTls::default() };
        // Only the named host is shown the client's certificate.
        let for_another_host = client("").with_tls("localhost", tls.clone());
        assert!(for_another_host.get(&format!("https://{}/", server.address), 1000).await.is_err());
        let client = client("").with_tls("127.0.0.1", tls);
        assert_eq!(client.get(&format!("https://{}/", server.address), 1000).await.unwrap(), manifest().bytes());
    }
}

#[test]
fn a_wrong_tls_file_is_named() {
    let pki = Pki::new();
    let cert = Some(pki.file("cert", pki.leaf.pem()));
    let key = Some(pki.file("key", KeyPair::generate().unwrap().serialize_pem()));
    for (ca_file, cert_file, key_file, expected) in [
        (key.clone(), None, None, "key holds no PEM or DER certificate"),
        (None, cert.clone(), None, "cert holds no private key"),
        (None, None, key.clone(), "key has no cert_file"),
        (None, cert, key, "cert with the key in"),
    ] {
        let error = TlsFiles { ca_file, cert_file, key_file }.client_config().unwrap_err();
        assert!(error.kind() == ErrorKind::Usage && error.to_string().contains(expected), "{error}");
    }
}

#[tokio::test]
async fn plain_http_reads_no_tls_file() {
    pull_manifest(&source(&Mock::new(healthy), "ca_file = '/nonexistent'")).await.unwrap();
}

#[tokio::test]
async fn no_redirect_leads_from_https_to_http() {
    let pki = Pki::new();
    let plain = Mock::new(healthy);
    let down = format!("http://{}/blobs/x", plain.address);
    let server = pki.serve(false, move |_| reply(302, "").header("Location", &down));
    let table = format!("[registries.'{}']\n{}", server.address, pki.trusted());
    for error in [
        pull_blob(&source(&server, &table)).await.unwrap_err(),
        pull_blob(&source(&server, &pki.trusted())).await.unwrap_err(),
        insecure(&pki.trusted()).get(&format!("https://{}/key", server.address), 9).await.unwrap_err(),
    ] {
        assert!(error.to_string().ends_with("which is plain HTTP"), "{error}");
    }
    assert!(plain.log().is_empty());
    pull_blob(&insecure(&table).source(&server.address, "a")).await.unwrap();
}

/// Refuses tunnels, and answers plain requests itself.
fn proxy() -> (Mock, String) {
    let proxy = Mock::new(|request| if request.method == "CONNECT" { reply(502, "") } else { healthy(request) });
    let toml = format!("proxy = 'http://me:pw@{}'\nretries = 0\n", proxy.address);
    (proxy, toml)
}

#[tokio::test]
async fn plain_http_beyond_loopback_needs_permission() {
    let (proxy, toml) = proxy();
    pull_manifest(&client(&toml).source("registry.test", "a")).await.unwrap_err();
    assert_eq!(proxy.log(), ["CONNECT registry.test:443"]);
    let from = insecure(&toml).source("registry.test", "a");
    for _ in 0..2 {
        pull_manifest(&from).await.unwrap();
    }
    pull_manifest(
        &client(&format!("{toml}[registries.'Registry.Test']\nplain_http = true")).source("registry.test", "a"),
    )
    .await
    .unwrap();
    let get = "GET http://registry.test/v2/a/manifests/v1";
    assert_eq!(proxy.log()[1..], ["CONNECT registry.test:443", get, get, get]);
    assert!(proxy.requests().iter().all(|request| request.header("proxy-authorization") == Some("Basic bWU6cHc=")));
}

#[tokio::test]
async fn loopback_is_never_proxied_and_leads_to_no_plain_host_beyond() {
    let (proxy, toml) = proxy();
    pull_manifest(&source(&Mock::new(healthy), &toml)).await.unwrap();
    for (status, header, value) in
        [(307, "Location", "http://far.test/"), (401, "WWW-Authenticate", "Bearer realm=\"http://far.test/\"")]
    {
        let registry = Mock::new(move |_| reply(status, "").header(header, value));
        let error = pull_manifest(&source(&registry, &toml)).await.unwrap_err();
        assert!(error.to_string().ends_with("which is plain HTTP"), "{error}");
    }
    assert!(proxy.log().is_empty());
}
