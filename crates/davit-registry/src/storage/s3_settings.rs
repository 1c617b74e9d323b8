//! The S3 client's settings, from the `AWS_*` variables.

use davit_base::{Error, Result};
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey};
use object_store::{ClientConfigKey, ClientOptions};
use url::Url;

/// The longest silence of the store. The library's default bounds a whole request, which would cut off a long pull.
const READ_TIMEOUT: &str = "120s";
const REQUEST_TIMEOUT: &str = "24h";

/// The values that go into URLs and headers, with the names of their variables.
const CHECKED_VALUES: [(AmazonS3ConfigKey, &str); 5] = [
    (AmazonS3ConfigKey::AccessKeyId, "AWS_ACCESS_KEY_ID"),
    (AmazonS3ConfigKey::SecretAccessKey, "AWS_SECRET_ACCESS_KEY"),
    (AmazonS3ConfigKey::Token, "AWS_SESSION_TOKEN"),
    (AmazonS3ConfigKey::Region, "AWS_REGION"),
    (AmazonS3ConfigKey::Endpoint, "AWS_ENDPOINT_URL"),
];

/// The library panics on a value that makes no URL or header, so such a value is refused here. White space around one
/// is dropped, since a Kubernetes secret often ends with a line end.
pub fn builder() -> Result<AmazonS3Builder> {
    let mut builder = AmazonS3Builder::from_env();
    for (key, variable) in CHECKED_VALUES {
        let Some(value) = builder.get_config_value(&key) else { continue };
        let value = value.trim();
        if !value.bytes().all(|byte| byte.is_ascii_graphic()) && key != AmazonS3ConfigKey::SecretAccessKey {
            return Err(Error::usage(format!("{variable} has a space or another character that cannot be in it")));
        }
        builder = builder.with_config(key, value);
    }
    if let Some(endpoint) = builder.get_config_value(&AmazonS3ConfigKey::Endpoint) {
        check_endpoint(&endpoint)?;
    }
    Ok(builder)
}

/// The value stays out of the error, as it may hold a password.
fn check_endpoint(endpoint: &str) -> Result<()> {
    let is_usable =
        |url: &Url| matches!(url.scheme(), "http" | "https") && url.username().is_empty() && url.password().is_none();
    let url = Url::parse(endpoint).ok().filter(is_usable);
    let url =
        url.ok_or_else(|| Error::usage("AWS_ENDPOINT_URL must be an https:// or http:// URL with no login in it"))?;
    if url.scheme() == "http" && std::env::var_os("AWS_ALLOW_HTTP").is_none() {
        return Err(Error::usage("AWS_ENDPOINT_URL has no TLS").hint("set AWS_ALLOW_HTTP=true to use it all the same"));
    }
    Ok(())
}

/// The HTTP settings among the `AWS_*` variables, with our own timeouts.
pub fn client_options() -> ClientOptions {
    let mut options = ClientOptions::new();
    for (name, value) in std::env::vars_os() {
        if let (Some(name), Some(value)) = (name.to_str(), value.to_str())
            && name.starts_with("AWS_")
            && let Ok(AmazonS3ConfigKey::Client(key)) = name.to_ascii_lowercase().parse()
        {
            options = options.with_config(key, value);
        }
    }
    options
        .with_config(ClientConfigKey::Timeout, REQUEST_TIMEOUT)
        .with_config(ClientConfigKey::ReadTimeout, READ_TIMEOUT)
}
