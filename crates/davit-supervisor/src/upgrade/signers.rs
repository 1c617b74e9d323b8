//! Who must have signed an upgrade. The flags, the supervisor's file and `davit.toml` each add their requirement.
//! Where none of them names a signer, it is the workflow that releases the OpenTelemetry Collector.

use std::path::Path;

use davit_base::{Error, Result};
use davit_host::Host;
use davit_oci::Digest;
use davit_trust::{IdentityOptions, TrustOptions};

use crate::config::{Config, Cosign};

const COLLECTOR_REPOSITORY: &str = "open-telemetry/opentelemetry-collector-releases";
const COLLECTOR_ISSUER: &str = "https://token.actions.githubusercontent.com";
const COLLECTOR_SUBJECT: &str = r"^https://github\.com/open-telemetry/opentelemetry-collector-releases/\.github/workflows/base-release\.yaml@refs/tags/[^/]*$";

const HINT: &str = "sign with a key from `davit keygen`, and list it in agent.package.verifier.cosign.keys";

pub struct Signers {
    /// The options for [`Host::trust`].
    pub options: TrustOptions,
    /// Changes when the options or the files that they name do.
    pub digest: Digest,
}

impl Signers {
    pub fn resolve(config: &Config, host: &Host, flags: TrustOptions) -> Result<Self> {
        if flags.allow_unsigned {
            return Err(Error::usage("supervise installs nothing unsigned, so it takes no --allow-unsigned").hint(HINT));
        }
        let host_trust = &*host.trust_options;
        // An agent type names its own keys, and has nothing to do with the collector.
        let named_elsewhere =
            config.agent.agent_type.is_some() || flags.names_a_signer() || host_trust.names_a_signer();
        let from_file = file_options(config, named_elsewhere)?;
        let digest = settings_digest(&[&flags, &from_file, host_trust]);

        let options = flags.over(&from_file);
        // Each offer reads the key files anew, but a mistake in them should not wait for an offer.
        host.trust(options.clone())?;
        Ok(Self { options, digest })
    }
}

fn file_options(config: &Config, named_elsewhere: bool) -> Result<TrustOptions> {
    let cosign = config.agent.package.cosign();
    let binary = &*config.agent.package.agent_binary;
    if config.takes_upgrades() && !named_elsewhere && cosign.is_none() && !binary.starts_with("otelcol") {
        let message = format!("no trust rule names a signer for `{binary}`, which is not a collector");
        return Err(Error::usage(message).hint(HINT));
    }

    let cosign = cosign.cloned().unwrap_or_default();
    let options = cosign_options(&cosign, named_elsewhere);
    if options.identities.is_empty() && cosign.github_workflow_repository.is_some_and(|name| !name.is_empty()) {
        let message = "github_workflow_repository narrows the `identities` beside it, and there are none";
        // A key has no workflow, so with keys nobody relies on the check.
        if options.keys.is_empty() {
            return Err(Error::usage(message).hint("name the identity in this file, or remove the key"));
        }
        tracing::warn!("{message}");
    }
    Ok(options)
}

fn settings_digest(layers: &[&TrustOptions]) -> Digest {
    let mut settings = Vec::new();
    for layer in layers.iter().flat_map(|options| options.layers()) {
        settings.extend(format!("{layer:?}").into_bytes());

        let mut files: Vec<&Path> = layer.keys.iter().map(Path::new).collect();
        files.extend(layer.trusted_root.as_deref());
        files.extend(layer.trust_policy.as_deref());
        files.extend(layer.certificate_authorities.iter().map(Path::new));
        for file in files {
            settings.extend(davit_base::text::read_bytes(file).unwrap_or_default());
        }
    }
    Digest::of(&settings)
}

fn cosign_options(cosign: &Cosign, named_elsewhere: bool) -> TrustOptions {
    let non_empty = |text: &str| (!text.is_empty()).then(|| text.to_owned());
    let repository = non_empty(cosign.github_workflow_repository.as_deref().unwrap_or(COLLECTOR_REPOSITORY));
    let keys: Vec<String> = cosign.keys.iter().flatten().map(|key| key.0.clone()).collect();
    let identities = cosign.identities.iter().flatten().map(|identity| IdentityOptions {
        identity: non_empty(&identity.subject),
        identity_regexp: non_empty(&identity.subject_regex),
        issuer: non_empty(&identity.issuer),
        issuer_regexp: non_empty(&identity.issuer_regex),
        github_workflow_repository: repository.clone(),
        ..IdentityOptions::default()
    });
    let mut identities: Vec<_> = identities.collect();
    if keys.is_empty() && identities.is_empty() && !named_elsewhere {
        identities.push(IdentityOptions {
            identity_regexp: non_empty(COLLECTOR_SUBJECT),
            issuer: non_empty(COLLECTOR_ISSUER),
            github_workflow_repository: repository,
            ..IdentityOptions::default()
        });
    }
    TrustOptions {
        keys,
        identities,
        trusted_root: cosign.trusted_root.clone().map(|root| root.0),
        rekor_url: cosign.rekor_url.as_ref().map(|url| url.0.to_string()),
        signed_only: true,
        ..TrustOptions::default()
    }
}
