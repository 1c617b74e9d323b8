//! Which Sigstore services a signature goes through: from the flags, a signing config, or the public instance's.

use std::collections::HashSet;
use std::path::PathBuf;

use davit_base::{Error, Result, text};
use davit_remote::Client;
use davit_store::StateDir;
use sigstore_verify::trust_root::{ServiceConfiguration, ServiceEndpoint, ServiceSelector, SigningConfig};
use url::Url;

use super::log::{Log, RekorVersion};
use crate::encoding::secure_url;
use crate::keyless::Tuf;
use crate::options::TrustOptions;
use crate::signature::Format;

const SIGNING_CONFIG_TYPE: &str = "application/vnd.dev.sigstore.signingconfig.v0.2+json";

#[derive(Clone, Debug, Default)]
pub struct ServiceOptions {
    pub keyless: bool,
    pub signing_config: Option<PathBuf>,
    /// Each URL replaces the signing config's services of its kind.
    pub fulcio_url: Option<String>,
    pub rekor_url: Option<String>,
    pub timestamp_url: Option<String>,
    /// By default a log is used if the signature is keyless, or a log is named.
    pub tlog_upload: Option<bool>,
}

pub struct Services {
    pub(super) client: Client,
    pub(super) fulcio: Option<Url>,
    pub(super) logs: Vec<Log>,
    pub(super) timestamp_authorities: Vec<Url>,
}

impl Services {
    /// `trust` says where the TUF repository is, which is asked only for a service that is needed and not named.
    pub async fn resolve(
        options: &ServiceOptions,
        format: Format,
        client: &Client,
        trust: &TrustOptions,
        state_dir: &StateDir,
    ) -> Result<Self> {
        let lacks_fulcio = options.keyless && options.fulcio_url.is_none();
        let lacks_log = options.tlog_upload == Some(true) && options.rekor_url.is_none();
        check_format(options, format)?;

        let config = if let Some(path) = &options.signing_config {
            Some(parse_config(&text::read(path)?, &path.display().to_string())?)
        } else if lacks_fulcio || lacks_log {
            let url = trust.layers().find_map(|layer| layer.tuf_url.as_deref());
            let first_root = trust.layers().find_map(|layer| layer.tuf_root.as_deref());
            let bytes = Tuf::new(client.clone(), state_dir, url, first_root)?.signing_config().await?;
            Some(parse_config(&String::from_utf8_lossy(&bytes), "Sigstore's signing config")?)
        } else {
            None
        };

        let services = Self::select(options, format, config.as_ref(), client)?;
        services.check(options)?;
        Ok(services)
    }

    /// Whether no service is used, so that a bare signature leaves nothing out.
    pub fn is_empty(&self) -> bool {
        self.fulcio.is_none() && self.logs.is_empty() && self.timestamp_authorities.is_empty()
    }

    fn select(
        options: &ServiceOptions,
        format: Format,
        config: Option<&SigningConfig>,
        client: &Client,
    ) -> Result<Self> {
        let mut services =
            Self { client: client.clone(), fulcio: None, logs: Vec::new(), timestamp_authorities: Vec::new() };
        if options.keyless {
            let configured = || Some(config?.fulcio_url()?.url.as_str());
            services.fulcio = options.fulcio_url.as_deref().or_else(configured).map(secure_url).transpose()?;
        }

        // Asking for a log entry alone does not ask for the public instance's timestamp authority.
        let config_has_say = options.keyless || options.signing_config.is_some();
        if let Some(url) = &options.timestamp_url {
            services.timestamp_authorities.push(secure_url(url)?);
        } else if let Some(config) = config.filter(|_| config_has_say && format != Format::Nv2) {
            services.timestamp_authorities = choose(config.eligible_tsa_urls(), config.tsa_config.as_ref())?;
        }

        if options.tlog_upload == Some(false) || matches!(format, Format::Notation | Format::Nv2) {
            return Ok(services);
        }
        if let Some(url) = &options.rekor_url {
            services.logs.push(Log { url: secure_url(url)?, version: RekorVersion::V1 });
        } else if let Some(config) = config {
            // Only a bundle can hold an entry of Rekor v2, and such an entry has no time, which a certificate needs.
            let is_dated = !options.keyless || !services.timestamp_authorities.is_empty();
            let can_use_v2 = format == Format::Bundle && is_dated;
            let has_v2 = config.rekor_url(Some(2)).is_some();
            let (version, major) = if can_use_v2 && has_v2 { (RekorVersion::V2, 2) } else { (RekorVersion::V1, 1) };

            let urls = choose(config.eligible_rekor_urls(Some(major)), config.rekor_tlog_config.as_ref())?;
            if urls.is_empty() && has_v2 {
                return Err(Error::usage("the signing config has Rekor v2 only, which needs a bundle and a timestamp"));
            }
            services.logs = urls.into_iter().map(|url| Log { url, version }).collect();
        }
        Ok(services)
    }

    fn check(&self, options: &ServiceOptions) -> Result<()> {
        let fault = if options.keyless && self.fulcio.is_none() {
            "the signing config names no certificate authority that is in use"
        } else if options.tlog_upload == Some(true) && self.logs.is_empty() {
            "the signing config names no log that is in use"
        } else if options.keyless && self.logs.is_empty() && self.timestamp_authorities.is_empty() {
            "a keyless signature needs a log or a timestamp authority, or it ends with its certificate in minutes"
        } else {
            return Ok(());
        };
        Err(Error::usage(fault).hint("see --signing-config, --fulcio-url, --rekor-url and --timestamp-url"))
    }
}

fn check_format(options: &ServiceOptions, format: Format) -> Result<()> {
    let wants_log = options.tlog_upload == Some(true) || options.rekor_url.is_some();
    let unsupported = match format {
        Format::Notation | Format::Nv2 if options.keyless => "cannot be keyless",
        Format::Notation | Format::Nv2 if wants_log => "holds no log entry",
        Format::Nv2 if options.timestamp_url.is_some() => "holds no timestamp",
        _ => return Ok(()),
    };
    Err(Error::usage(format!("the format {format} {unsupported}")))
}

fn parse_config(content: &str, origin: &str) -> Result<SigningConfig> {
    let config: SigningConfig = text::parse_json(content, origin)?;
    if config.media_type != SIGNING_CONFIG_TYPE {
        return Err(Error::usage(format!("{origin}: its mediaType is not {SIGNING_CONFIG_TYPE}"))
            .hint("write one with `cosign signing-config create`"));
    }
    Ok(config)
}

/// Applies a config's selector to the services that are in use, taking at most one from each operator.
fn choose(mut endpoints: Vec<&ServiceEndpoint>, selection: Option<&ServiceConfiguration>) -> Result<Vec<Url>> {
    let mut operators = HashSet::new();
    endpoints.retain(|endpoint| operators.insert(endpoint.operator.as_ref().unwrap_or(&endpoint.url).clone()));

    let count = match selection.map(|selection| (selection.selector, selection.count)) {
        Some((ServiceSelector::All, _)) => endpoints.len(),
        Some((ServiceSelector::Exact, count)) => count.unwrap_or(0) as usize,
        _ => endpoints.len().min(1),
    };
    if count > endpoints.len() {
        let message =
            format!("the signing config asks for {count} operators of a service, and has {}", endpoints.len());
        return Err(Error::usage(message));
    }
    endpoints[..count].iter().map(|endpoint| secure_url(&endpoint.url)).collect()
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use serde_json::json;

    use super::*;

    fn chosen(options: &ServiceOptions, format: Format, selector: &str) -> Vec<String> {
        let service = |host: &str, version: u8, operator: &str| {
            let since = json!({"start": "2020-01-01T00:00:00Z"});
            json!({"url": format!("https://{host}"), "majorApiVersion": version, "validFor": since, "operator": operator})
        };
        let config = json!({
            "mediaType": SIGNING_CONFIG_TYPE, "caUrls": [service("ca", 1, "a")], "tsaUrls": [service("tsa", 1, "a")],
            "rekorTlogUrls": [service("v1", 1, "a"), service("v2", 2, "a"), service("v2-a", 2, "a"), service("v2-b", 2, "b")],
            "rekorTlogConfig": {"selector": selector},
        });
        let config = parse_config(&config.to_string(), "config").unwrap();
        let client = Client::new(Default::default(), BTreeMap::new());
        let services = Services::select(options, format, Some(&config), &client).unwrap();
        let urls = services.fulcio.iter().chain(services.logs.iter().map(|log| &log.url));
        urls.chain(&services.timestamp_authorities).map(|url| url.host_str().unwrap().to_owned()).collect()
    }

    #[test]
    fn only_the_services_that_are_asked_for_and_fit_the_format_are_used() {
        let keyless = ServiceOptions { keyless: true, ..ServiceOptions::default() };
        assert_eq!(chosen(&keyless, Format::Bundle, "ANY"), ["ca", "v2", "tsa"]);
        assert_eq!(chosen(&keyless, Format::Bundle, "ALL"), ["ca", "v2", "v2-b", "tsa"]);
        assert_eq!(chosen(&keyless, Format::Simple, "ANY"), ["ca", "v1", "tsa"]);
        assert_eq!(
            chosen(&ServiceOptions { tlog_upload: Some(false), ..keyless }, Format::Bundle, "ANY"),
            ["ca", "tsa"]
        );

        let logged = ServiceOptions { tlog_upload: Some(true), ..ServiceOptions::default() };
        assert_eq!(chosen(&logged, Format::Bundle, "ANY"), ["v2"]);
        let configured = ServiceOptions { signing_config: Some("file".into()), ..ServiceOptions::default() };
        assert_eq!(chosen(&configured, Format::Notation, "ANY"), ["tsa"]);
    }
}
