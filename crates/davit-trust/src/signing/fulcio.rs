//! Gets an OIDC token, and trades it with Fulcio for a short-lived certificate.

use std::path::Path;

use davit_base::{Error, ErrorKind, Result, text};
use davit_remote::{Client, ServiceRequest};
use serde_json::{Value, json};
use url::Url;

use crate::encoding::{base64, env_var, pem_blocks, redacted, secure_url, unbase64};
use crate::key::{Message, SigningKey};
use crate::x509::Certificate;

/// A chain of certificates has a few KiB.
const MAX_RESPONSE_BYTES: u64 = 256 << 10;

/// The token from `given`, which is the token or a file that holds it, else from `SIGSTORE_ID_TOKEN`, else from
/// GitHub Actions.
pub async fn identity_token(given: Option<&str>, client: &Client) -> Result<String> {
    if let Some(given) = given {
        let is_file = Path::new(given).exists();
        return Ok(if is_file { text::read(given.as_ref())? } else { given.to_owned() }.trim().to_owned());
    }
    if let Some(token) = env_var("SIGSTORE_ID_TOKEN") {
        return Ok(token.trim().to_owned());
    }

    let (Some(url), Some(bearer)) =
        (env_var("ACTIONS_ID_TOKEN_REQUEST_URL"), env_var("ACTIONS_ID_TOKEN_REQUEST_TOKEN"))
    else {
        return Err(Error::usage("--keyless needs an OIDC token").hint(
            "pass --identity-token or set SIGSTORE_ID_TOKEN; in GitHub Actions, give the job `id-token: write`",
        ));
    };
    let mut url = secure_url(&url)?;
    url.query_pairs_mut().append_pair("audience", "sigstore");
    let headers = vec![("authorization", format!("Bearer {bearer}"))];
    let response = client.call(ServiceRequest { url: url.as_str(), headers, body: None }, MAX_RESPONSE_BYTES).await?;
    let content: Value = serde_json::from_slice(&response.into_body("GitHub's token service")?).unwrap_or_default();
    content["value"].as_str().map(str::to_owned).ok_or_else(|| Error::network("GitHub's token service gave no token"))
}

/// What Fulcio wants signed as proof that the caller holds the key: the token's email address, or else its subject.
fn challenge(token: &str) -> Result<String> {
    let payload = token.split('.').nth(1).and_then(|payload| unbase64(payload, "").ok()).unwrap_or_default();
    let claims: Value = serde_json::from_slice(&payload).unwrap_or_default();
    let subject = ["email", "sub"].into_iter().find_map(|claim| claims[claim].as_str().filter(|text| !text.is_empty()));
    // The token stays out of the message.
    subject
        .map(str::to_owned)
        .ok_or_else(|| Error::usage("the identity token is neither a file nor a JWT with a subject"))
}

/// A certificate for `key` and the token's identity, then its issuers.
pub async fn certify(client: &Client, fulcio: &Url, token: &str, key: &SigningKey) -> Result<Vec<Certificate>> {
    let proof = key.sign(key.cosign_scheme(), Message::of(challenge(token)?)).await?;
    let body = json!({
        "credentials": {"oidcIdentityToken": token},
        "publicKeyRequest": {
            "publicKey": {"algorithm": "ECDSA", "content": key.public().to_pem()},
            "proofOfPossession": base64(proof),
        },
    });
    let url = format!("{}/api/v2/signingCert", fulcio.as_str().trim_end_matches('/'));
    let headers = vec![("content-type", "application/json".to_owned()), ("authorization", format!("Bearer {token}"))];
    let request = ServiceRequest { url: &url, headers, body: Some(body.to_string().into()) };

    let name = format!("Fulcio at {}", redacted(fulcio));
    let response = client.call(request, MAX_RESPONSE_BYTES).await?.into_body(&name)?;
    read_chain(&response, key).map_err(|error| error.context(name).with_kind(ErrorKind::Network))
}

fn read_chain(response: &[u8], key: &SigningKey) -> Result<Vec<Certificate>> {
    let response: Value = serde_json::from_slice(response).unwrap_or_default();
    let signed = response.get("signedCertificateEmbeddedSct").unwrap_or(&response["signedCertificateDetachedSct"]);
    let pems: Vec<String> = serde_json::from_value(signed["chain"]["certificates"].clone()).unwrap_or_default();
    let chain = Certificate::chain(pem_blocks(&pems.join("\n"))?.into_iter().map(|block| block.content).collect())?;
    if chain[0].key()? != *key.public() {
        return Err(Error::network("its certificate is for another key"));
    }
    Ok(chain)
}
