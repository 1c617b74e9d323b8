//! One `davit.toml` as it was written, for `davit config`. [`Config`](crate::config::Config) is what it means.

use std::path::{Path, PathBuf};

use davit_base::text::{self, Syntax};
use davit_base::{Error, Result};
use davit_remote::TlsFiles;
use davit_store::durable;
use davit_trust::{Certificate, read_public_keys};
use serde::Serialize;
use toml::{Table, Value};

/// The keys that name files or folders to read, besides those that end in `_file`.
const FILE_KEYS: [&str; 11] = [
    "certificate_authorities",
    "htpasswd",
    "initrd",
    "kernel",
    "keys",
    "modules",
    "tls_cert",
    "tls_key",
    "trust_policy",
    "trusted_root",
    "tuf_root",
];

#[derive(Debug, Serialize)]
pub struct ConfigFile {
    pub path: PathBuf,
    /// What the file sets. The secrets that a URL can hold are hidden.
    pub settings: Table,
    #[serde(skip)]
    text: String,
}

impl ConfigFile {
    pub fn read(path: &Path) -> Result<Self> {
        let text = text::read(path)?;
        let mut settings: Table = text::parse_toml(&text, path.display())?;
        for (key, value) in &mut settings {
            hide_secrets(key, value);
        }
        Ok(Self { path: path.to_owned(), settings, text })
    }

    /// Opens every file that a key names, and parses keys and certificates. Returns the files' paths.
    pub fn check_named_files(&self) -> Result<Vec<PathBuf>> {
        let mut checked = Vec::new();
        self.check_table(&self.settings, &[], &mut checked)?;
        Ok(checked)
    }

    fn check_table(&self, table: &Table, table_key: &[&str], checked: &mut Vec<PathBuf>) -> Result<()> {
        for (name, value) in table {
            let key = [table_key, &[name]].concat();
            if let Value::Table(inner) = value {
                // These tables have keys of the user's choice.
                if name != "annotations" && name != "attestation_fields" {
                    self.check_table(inner, &key, checked)?;
                }
                continue;
            }
            if !name.ends_with("_file") && !FILE_KEYS.contains(&name.as_str()) {
                continue;
            }

            let values = value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice);
            for file in values
                .iter()
                .filter_map(Value::as_str)
                .filter(|file| !file.contains("://") && !file.starts_with("pkcs11:") && !file.starts_with("pkcs11:"))
            {
                let path = durable::parent(&self.path).join(file);
                check_file(name, &path)
                    .map_err(|error| error.context(Syntax::Toml.place(&self.text, self.path.display(), &key)))?;
                checked.push(path);
            }
        }
        Ok(())
    }
}

fn check_file(key: &str, path: &Path) -> Result<()> {
    let unreadable = |cause: std::io::Error| Error::unreadable_input(path.display(), cause);
    if key == "modules" {
        return std::fs::read_dir(path).map(drop).map_err(unreadable);
    }
    if path.metadata().map_err(unreadable)?.is_dir() {
        return Err(Error::usage(format!("{} is a folder", path.display())));
    }
    match key {
        "keys" => read_public_keys(path).map(drop),
        "ca_file" => TlsFiles { ca_file: Some(path.to_owned()), ..TlsFiles::default() }.client_config().map(drop),
        "certificate_authorities" => Certificate::read_all(path).map(drop),
        _ => std::fs::File::open(path).map(drop).map_err(unreadable),
    }
}

fn hide_secrets(key: &str, value: &mut Value) {
    match value {
        Value::String(text) => *text = without_secrets(key, text),
        Value::Array(items) => {
            for item in items {
                hide_secrets(key, item);
            }
        }
        Value::Table(table) => {
            for (key, value) in table {
                hide_secrets(key, value);
            }
        }
        _ => {}
    }
}

/// Hides a URL's login and query. A webhook's path is often its secret, so that is hidden too.
fn without_secrets(key: &str, text: &str) -> String {
    if let Some((before, _)) = text.split_once("pin-value=").filter(|_| text.starts_with("pkcs11:")) {
        return format!("{before}pin-value=***");
    }
    let (scheme, mut rest) = match text.find("://") {
        Some(position) => text.split_at(position + 3),
        // A proxy may be written without a scheme.
        None if key == "proxy" => ("", text),
        None => return text.to_owned(),
    };
    // A keyless signer's identity is a URL with `@` in it, and is no secret.
    if key.contains("identity") {
        return text.to_owned();
    }

    let mut shown = scheme.to_owned();
    if let Some((_, after_login)) = rest.rsplit_once('@') {
        shown += "***@";
        rest = after_login;
    }
    match rest.find(|c| c == '?' || (c == '/' && key == "webhook")) {
        Some(position) => shown + &rest[..=position] + "***",
        None => shown + rest,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn secrets_in_urls_are_hidden() {
        let identity = "https://github.com/a/b/.github/workflows/c.yml@refs/heads/main";
        for (key, text, shown) in [
            ("proxy", "http://me:p@ss/word@proxy:3128", "http://***@proxy:3128"),
            ("proxy", "me:secret@proxy:3128", "***@proxy:3128"),
            ("keys", "https://keys.example/a.pem?token=secret", "https://keys.example/a.pem?***"),
            ("webhook", "https://hooks.example/T0/secret", "https://hooks.example/***"),
            ("certificate_identity", identity, identity),
            ("username", "me@example.com", "me@example.com"),
        ] {
            assert_eq!(without_secrets(key, text), shown);
        }
    }
}
