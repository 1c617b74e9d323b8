//! A key in AWS KMS, named as cosign names it: `awskms://[ENDPOINT]/KEY`, where KEY is an id, an alias or an ARN.

use davit_base::{Error, ErrorKind, Result};
use davit_remote::{Client, ServiceRequest};
use jiff::Timestamp;
use serde_json::{Value, json};
use url::Url;

use super::sigv4::{self, Credentials};
use crate::encoding::{base64, env_var, secure_url, unbase64};
use crate::key::{Message, PublicKey, Scheme};

const CONTENT_TYPE: &str = "application/x-amz-json-1.1";

/// A public key or a signature has about 1 KiB.
const MAX_RESPONSE_BYTES: u64 = 64 << 10;

/// The longest message that KMS takes whole. A shorter one is sent so, because some stand-ins for KMS take no digest.
const MAX_RAW_BYTES: u64 = 4096;

#[derive(Clone)]
pub struct AwsKey {
    pub name: String,
    key_id: String,
    region: String,
    endpoint: Url,
}

impl AwsKey {
    /// `reference` is what follows `awskms://`.
    pub fn parse(reference: &str) -> Result<Self> {
        Self::with_settings(reference, env_var)
    }

    fn with_settings(reference: &str, setting: impl Fn(&str) -> Option<String>) -> Result<Self> {
        let name = format!("awskms://{reference}");
        let Some((host, key_id)) =
            reference.split_once('/').filter(|(host, id)| !id.is_empty() && !host.starts_with("arn:"))
        else {
            return Err(Error::usage(format!("{name} names no key")).hint("write awskms:///ID, /alias/NAME or /ARN"));
        };

        let in_arn = key_id.strip_prefix("arn:").and_then(|arn| arn.split(':').nth(2)).map(str::to_owned);
        let region = in_arn.or_else(|| setting("AWS_REGION")).or_else(|| setting("AWS_DEFAULT_REGION"));
        let is_region = |text: &String| !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || c == '-');
        let region = region.filter(is_region).ok_or_else(|| {
            Error::usage(format!("{name} has no region")).hint("name the key by its ARN, or set AWS_REGION")
        })?;

        let endpoint = if host.is_empty() {
            let domain = if region.starts_with("cn-") { "amazonaws.com.cn" } else { "amazonaws.com" };
            let configured = setting("AWS_ENDPOINT_URL_KMS").or_else(|| setting("AWS_ENDPOINT_URL"));
            secure_url(&configured.unwrap_or_else(|| format!("https://kms.{region}.{domain}")))?
        } else {
            // As for a registry, plain HTTP is for loopback alone.
            secure_url(&format!("http://{host}")).or_else(|_| secure_url(&format!("https://{host}")))?
        };
        Ok(Self { name, key_id: key_id.to_owned(), region, endpoint: endpoint.join("/").map_err(Error::usage)? })
    }

    pub async fn public_key(&self, client: &Client) -> Result<PublicKey> {
        PublicKey::from_der(&self.call(client, "GetPublicKey", json!({"KeyId": self.key_id}), "PublicKey").await?)
    }

    /// `digest` is the scheme's hash of `message`.
    pub async fn sign(&self, client: &Client, scheme: Scheme, digest: &[u8], message: &Message) -> Result<Vec<u8>> {
        let algorithm = match scheme {
            Scheme::Ecdsa(hash) => format!("ECDSA_SHA_{}", hash.bits()),
            Scheme::Pkcs1(hash) => format!("RSASSA_PKCS1_V1_5_SHA_{}", hash.bits()),
            Scheme::Pss(hash) => format!("RSASSA_PSS_SHA_{}", hash.bits()),
            Scheme::Ed25519 | Scheme::Ed25519Prehashed => {
                return Err(Error::usage("davit signs with the ECDSA and RSA keys of AWS KMS only"));
            }
        };
        let (input, input_type) = match message.bytes_if_within(MAX_RAW_BYTES)? {
            Some(bytes) => (base64(bytes), "RAW"),
            None => (base64(digest), "DIGEST"),
        };
        let body =
            json!({"KeyId": self.key_id, "Message": input, "MessageType": input_type, "SigningAlgorithm": algorithm});
        self.call(client, "Sign", body, "Signature").await
    }

    /// Calls one action, and returns the bytes in `field` of its response.
    async fn call(&self, client: &Client, action: &str, body: Value, field: &str) -> Result<Vec<u8>> {
        let body = body.to_string().into_bytes();
        let own_headers =
            [("content-type", CONTENT_TYPE.to_owned()), ("x-amz-target", format!("TrentService.{action}"))];
        let host = &self.endpoint[url::Position::BeforeHost..url::Position::AfterPort];
        let request = sigv4::Request { host, region: &self.region, service: "kms", headers: &own_headers, body: &body };
        let headers = request.sign(&Credentials::find()?, Timestamp::now());

        let request = ServiceRequest { url: self.endpoint.as_str(), headers, body: Some(body.into()) };
        let response = client.call(request, MAX_RESPONSE_BYTES).await?;
        let content: Value = serde_json::from_slice(&response.body).unwrap_or_default();
        match content[field].as_str() {
            Some(value) if response.is_success() => {
                unbase64(value, "its response").map_err(|error| error.with_kind(ErrorKind::Network))
            }
            _ => Err(refusal(response.status, &content)),
        }
    }
}

/// KMS answers 400 for nearly everything, and names the cause in `__type`.
fn refusal(status: u16, content: &Value) -> Error {
    let exception = content["__type"].as_str().unwrap_or_default().rsplit('#').next().unwrap_or_default();
    let kind = match exception {
        "NotFoundException" => ErrorKind::NotFound,
        "InvalidKeyUsageException" | "UnsupportedOperationException" | "ValidationException" => ErrorKind::Usage,
        "ThrottlingException" => ErrorKind::Network,
        _ if (400..500).contains(&status) => ErrorKind::Denied,
        _ => ErrorKind::Network,
    };
    let message = content["message"].as_str().or(content["Message"].as_str()).unwrap_or("no message");
    Error::new(kind, format!("KMS answers {status} {exception:.60}: {message:.300}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_reference_and_the_environment_choose_region_and_endpoint() {
        let parse =
            |reference| AwsKey::with_settings(reference, |name| (name == "AWS_REGION").then(|| "us-east-1".into()));
        for (reference, endpoint, key_id) in [
            ("/alias/a/b", "https://kms.us-east-1.amazonaws.com/", "alias/a/b"),
            ("/arn:aws:kms:eu-west-1:1:key/k", "https://kms.eu-west-1.amazonaws.com/", "arn:aws:kms:eu-west-1:1:key/k"),
            ("localhost:4566/k", "http://localhost:4566/", "k"),
            ("kms.example/k", "https://kms.example/", "k"),
        ] {
            let key = parse(reference).unwrap();
            assert_eq!([key.endpoint.as_str(), &key.key_id], [endpoint, key_id]);
        }
        for wrong in ["", "/", "arn:aws:kms:eu-west-1:1:key/k", "/arn:aws:kms:other.example#:1:key/k"] {
            assert!(parse(wrong).is_err(), "{wrong}");
        }
        assert!(AwsKey::with_settings("/k", |_| None).is_err());
    }
}
