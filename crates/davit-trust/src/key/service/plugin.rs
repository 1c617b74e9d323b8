//! A key behind Sigstore's KMS plugin protocol: `NAME://RESOURCE` is served by the program `sigstore-kms-NAME`.
//!
//! Each call runs the program with the protocol's version and a JSON request as its arguments, and the message on its
//! standard input. It answers with JSON, and its exit status means nothing.

use std::path::PathBuf;
use std::process::Stdio;
use std::time::Duration;

use bytes::Bytes;
use davit_base::{Error, ErrorKind, Result};
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::process::Command;

use crate::encoding::{base64, pem_blocks, unbase64};
use crate::key::{Hash, Message, PublicKey, Scheme};

const PROTOCOL_VERSION: &str = "v1";

/// cosign's limit for a whole command. A plugin may wait for someone to approve the request.
const TIMEOUT: Duration = Duration::from_secs(180);

const MAX_RESPONSE_BYTES: u64 = 1 << 20;

#[derive(Clone)]
pub struct PluginKey {
    pub name: String,
    program: PathBuf,
    resource: String,
}

impl PluginKey {
    /// Looks for the plugin on `PATH`, leaving out relative folders: the working folder must not choose whom to trust.
    pub fn find(scheme: &str, resource: &str) -> Result<Self> {
        if scheme.is_empty() || !scheme.chars().all(|c| c.is_ascii_alphanumeric() || "+-._".contains(c)) {
            return Err(Error::usage("a key's URL is malformed: it has no scheme"));
        }

        let file = format!("sigstore-kms-{scheme}");
        let folders = std::env::var_os("PATH").unwrap_or_default();
        let mut candidates = std::env::split_paths(&folders).map(|folder| folder.join(&file));
        let program = candidates.find(|path| path.is_absolute() && path.is_file()).ok_or_else(|| {
            Error::usage(format!("a {scheme}: URL cannot be fetched, and the KMS plugin {file} is not on PATH"))
                .hint("use a file, an HTTPS URL, env://, pkcs11: or awskms://, or install that plugin")
        })?;
        Ok(Self { name: format!("{scheme}://{resource}"), program, resource: resource.to_owned() })
    }

    pub async fn public_key(&self) -> Result<PublicKey> {
        let arguments = json!({"publicKeyOptions": {"rpcOptions": {}}});
        let pem = self.call("publicKey", arguments, Hash::Sha256, Bytes::new(), "publicKeyPEM").await?;
        let block = pem_blocks(&String::from_utf8_lossy(&pem))?.into_iter().next();
        PublicKey::from_der(&block.map(|block| block.content).unwrap_or_default())
    }

    /// `input` is the scheme's hash of `message`, or for Ed25519 its bytes.
    pub async fn sign(&self, scheme: Scheme, input: Vec<u8>, message: &Message) -> Result<Vec<u8>> {
        let (options, stdin) = match (scheme.hash(), message) {
            (None, _) => (json!({}), input.into()),
            (Some(hash), Message::Bytes(bytes)) => (json!({"hashFunc": go_hash(hash)}), bytes.clone()),
            (Some(hash), Message::File { .. }) => {
                (json!({"hashFunc": go_hash(hash), "digest": base64(input)}), Bytes::new())
            }
        };
        let arguments = json!({"signOptions": {"rpcOptions": {}, "messageOptions": options}});
        self.call("signMessage", arguments, scheme.hash().unwrap_or(Hash::Sha256), stdin, "signature").await
    }

    /// Returns the bytes in `field` of the method's response.
    async fn call(&self, method: &str, arguments: Value, hash: Hash, stdin: Bytes, field: &str) -> Result<Vec<u8>> {
        let init =
            json!({"protocolVersion": PROTOCOL_VERSION, "keyResourceID": self.resource, "hashFunc": go_hash(hash)});
        let request = json!({"initOptions": init, "methodName": method, method: arguments});
        let output = tokio::time::timeout(TIMEOUT, self.run(&request, stdin)).await;
        let output =
            output.map_err(|_| Error::network(format!("the plugin gave no answer in {} s", TIMEOUT.as_secs())))??;

        // A plugin does not say why it failed, and most failures of a remote service pass.
        let response: Value = serde_json::from_slice(&output).unwrap_or_default();
        if let Some(message) = response["errorMessage"].as_str().filter(|message| !message.is_empty()) {
            return Err(Error::network(format!("the plugin failed: {message:.400}")));
        }
        let value =
            response[method][field].as_str().ok_or_else(|| Error::network(format!("the plugin gave no {field}")))?;
        unbase64(value, "the plugin's answer").map_err(|error| error.with_kind(ErrorKind::Network))
    }

    async fn run(&self, request: &Value, input: Bytes) -> Result<Vec<u8>> {
        let failed = |cause| Error::io("run", &self.program, cause);
        let mut command = Command::new(&self.program);
        command.args([PROTOCOL_VERSION, &request.to_string()]);
        let mut child =
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).kill_on_drop(true).spawn().map_err(failed)?;
        let (Some(mut stdin), Some(stdout)) = (child.stdin.take(), child.stdout.take()) else {
            return Err(Error::storage("the plugin has no pipes"));
        };

        // A plugin need not read its input, so a broken pipe is no error.
        let write = async move { stdin.write_all(&input).await.ok() };
        let mut output = Vec::new();
        let mut stdout = stdout.take(MAX_RESPONSE_BYTES);
        let (_, read) = tokio::join!(write, stdout.read_to_end(&mut output));
        read.map_err(failed)?;
        drop(stdout);
        child.wait().await.map_err(failed)?;
        Ok(output)
    }
}

/// The protocol names a hash by its number in Go's `crypto` package.
fn go_hash(hash: Hash) -> u8 {
    match hash {
        Hash::Sha256 => 5,
        Hash::Sha384 => 6,
        Hash::Sha512 => 7,
    }
}
