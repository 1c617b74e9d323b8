//! AWS credentials, and Signature Version 4 for a POST to the root of a service.

use std::path::PathBuf;

use aws_lc_rs::hmac;
use davit_base::{Error, Result, text};
use jiff::Timestamp;

use crate::encoding::env_var;
use crate::key::Hash;

pub struct Credentials {
    access_key_id: String,
    secret_access_key: String,
    session_token: Option<String>,
}

impl Credentials {
    /// From the environment, or else from the shared credentials file. No metadata service is asked.
    pub fn find() -> Result<Self> {
        if let Some(credentials) = Self::from_settings(|name| env_var(&name.to_ascii_uppercase())) {
            return Ok(credentials);
        }

        let in_home = || Some(PathBuf::from(env_var("HOME")?).join(".aws/credentials"));
        let file = env_var("AWS_SHARED_CREDENTIALS_FILE").map(PathBuf::from).or_else(in_home);
        let content = file.filter(|file| file.exists()).map(|file| text::read(&file)).transpose()?.unwrap_or_default();
        let profile = env_var("AWS_PROFILE").unwrap_or_else(|| "default".to_owned());
        Self::from_settings(|name| profile_setting(&content, &profile, name)).ok_or_else(|| {
            Error::usage("there are no AWS credentials").hint(
                "set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY; `aws configure export-credentials --format env` \
                 prints those of a role",
            )
        })
    }

    fn from_settings(setting: impl Fn(&str) -> Option<String>) -> Option<Self> {
        Some(Self {
            access_key_id: setting("aws_access_key_id")?,
            secret_access_key: setting("aws_secret_access_key")?,
            session_token: setting("aws_session_token"),
        })
    }
}

fn profile_setting(file: &str, profile: &str, name: &str) -> Option<String> {
    let heading = format!("[{profile}]");
    let after_heading = file.lines().map(str::trim).skip_while(|line| *line != heading).skip(1);
    let mut settings = after_heading.take_while(|line| !line.starts_with('[')).filter_map(|line| line.split_once('='));
    settings.find(|(key, _)| key.trim().eq_ignore_ascii_case(name)).map(|(_, value)| value.trim().to_owned())
}

pub struct Request<'a> {
    /// With its port, unless that is the default.
    pub host: &'a str,
    pub region: &'a str,
    pub service: &'a str,
    /// With names in lower case.
    pub headers: &'a [(&'static str, String)],
    pub body: &'a [u8],
}

impl Request<'_> {
    /// The headers to send: the request's own, the date, the session token and the authorisation.
    pub fn sign(&self, credentials: &Credentials, now: Timestamp) -> Vec<(&'static str, String)> {
        let time = now.strftime("%Y%m%dT%H%M%SZ").to_string();
        let mut headers = self.headers.to_vec();
        headers.push(("host", self.host.to_owned()));
        headers.push(("x-amz-date", time.clone()));
        if let Some(token) = &credentials.session_token {
            headers.push(("x-amz-security-token", token.clone()));
        }
        headers.sort();

        let sha256 = |bytes: &[u8]| hex::encode(Hash::Sha256.of(bytes));
        let names = headers.iter().map(|(name, _)| *name).collect::<Vec<_>>().join(";");
        let lines: String = headers.iter().map(|(name, value)| format!("{name}:{value}\n")).collect();
        let canonical_request = format!("POST\n/\n\n{lines}\n{names}\n{}", sha256(self.body));

        let scope = [&time[.."YYYYMMDD".len()], self.region, self.service, "aws4_request"];
        let to_sign =
            format!("AWS4-HMAC-SHA256\n{time}\n{}\n{}", scope.join("/"), sha256(canonical_request.as_bytes()));
        let mut mac = format!("AWS4{}", credentials.secret_access_key).into_bytes();
        for input in scope.into_iter().chain([to_sign.as_str()]) {
            mac = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &mac), input.as_bytes()).as_ref().to_vec();
        }

        let credential = format!("{}/{}", credentials.access_key_id, scope.join("/"));
        let signature = hex::encode(mac);
        let authorization =
            format!("AWS4-HMAC-SHA256 Credential={credential}, SignedHeaders={names}, Signature={signature}");
        // The HTTP client writes the host itself.
        headers.retain(|(name, _)| *name != "host");
        headers.push(("authorization", authorization));
        headers
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The expected value is botocore's for the same request.
    #[test]
    fn a_request_gets_the_signature_that_aws_computes() {
        let file = "[other]\naws_access_key_id = no\n[ci]\r\naws_access_key_id = ID\naws_secret_access_key=a/b=\n\
                    aws_session_token = token\n[last]\n";
        let credentials = Credentials::from_settings(|name| profile_setting(file, "ci", name)).unwrap();
        let headers = [("x-amz-target", "TrentService.Sign".to_owned())];
        let host = "kms.eu-west-1.amazonaws.com";
        let request = Request { host, region: "eu-west-1", service: "kms", headers: &headers, body: b"{}" };

        let (_, authorization) = request.sign(&credentials, "2026-01-02T03:04:05Z".parse().unwrap()).pop().unwrap();
        assert!(
            authorization.ends_with("Signature=8454541ad02b0f4348ae1b59ab57bf4fd998df1fd9355b251837feedaa0a4714"),
            "{authorization}"
        );
        assert!(Credentials::from_settings(|name| profile_setting(file, "other", name)).is_none());
    }
}
