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

/// The options for [`Host::trust`], and a digest that changes when they or their files do.
pub fn trust(config: &Config, host: &Host, flags: TrustOptions) -> Result<(TrustOptions, Digest)> {
    if flags.allow_unsigned {
        return Err(Error::usage("supervise installs nothing unsigned, so it takes no --allow-unsigned").hint(HINT));
    }
    let agent = &config.agent;
    // An agent type names its own keys, and has nothing to do with the collector.
    let named_elsewhere =
        agent.agent_type.is_some() || [&flags, &*host.trust_options].into_iter().any(TrustOptions::names_a_signer);
    let (cosign, binary) = (agent.package.cosign(), &*agent.package.agent_binary);
    if config.capabilities.accepts_packages && !named_elsewhere && cosign.is_none() && !binary.starts_with("otelcol") {
        return Err(
            Error::usage(format!("no trust rule names a signer for `{binary}`, which is not a collector")).hint(HINT)
        );
    }
    let cosign = cosign.cloned().unwrap_or_default();
    let own = options(&cosign, named_elsewhere);
    if own.identities.is_empty() && cosign.github_workflow_repository.is_some_and(|name| !name.is_empty()) {
        let idle = "github_workflow_repository narrows the `identities` beside it, and there are none";
        // A key is no workflow, so there nobody counts on the check.
        if own.keys.is_empty() {
            return Err(Error::usage(idle).hint("name the identity in this file, or remove the key"));
        }
        tracing::warn!("{idle}");
    }
    let mut settings = Vec::new();
    for layer in [&flags, &own, &*host.trust_options] {
        settings.extend(format!("{layer:?}").into_bytes());
        let files =
            layer.keys.iter().map(Path::new).chain(layer.trusted_root.as_deref()).chain(layer.trust_policy.as_deref());
        let files = files.chain(layer.certificate_authorities.iter().map(Path::new));
        settings.extend(files.filter_map(|file| davit_base::text::read_bytes(file).ok()).flatten());
    }
    let options = flags.over(&own);
    // Each offer reads the key files anew. A mistake in them should not wait for one.
    host.trust(options.clone())?;
    Ok((options, Digest::of(&settings)))
}

fn options(cosign: &Cosign, named_elsewhere: bool) -> TrustOptions {
    let given = |text: &str| (!text.is_empty()).then(|| text.to_owned());
    let repository = given(cosign.github_workflow_repository.as_deref().unwrap_or(COLLECTOR_REPOSITORY));
    let keys: Vec<String> = cosign.keys.iter().flatten().map(|key| key.0.clone()).collect();
    let identities = cosign.identities.iter().flatten().map(|identity| IdentityOptions {
        identity: given(&identity.subject),
        identity_regexp: given(&identity.subject_regex),
        issuer: given(&identity.issuer),
        issuer_regexp: given(&identity.issuer_regex),
        github_workflow_repository: repository.clone(),
    });
    let mut identities: Vec<_> = identities.collect();
    if keys.is_empty() && identities.is_empty() && !named_elsewhere {
        identities.push(IdentityOptions {
            identity_regexp: given(COLLECTOR_SUBJECT),
            issuer: given(COLLECTOR_ISSUER),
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
