//! The trust flags, the same on every command that consumes content.

use std::path::PathBuf;

use clap::Args;
use davit_base::units::HumanDuration;
use davit_oci::Reference;
use davit_trust::{PredicateType, TrustOptions};

use crate::values::key_value;

#[derive(Args)]
#[command(next_help_heading = "Trust")]
pub struct TrustArgs {
    /// Accept signatures by a public key in this file, at this URL, in env://NAME, or in a KMS or a token; repeatable
    #[arg(long = "key", visible_alias = "pub", value_name = "FILE|URL")]
    keys: Vec<String>,
    /// Accept keyless signatures by this identity
    #[arg(long, value_name = "IDENTITY", conflicts_with = "certificate_identity_regexp")]
    certificate_identity: Option<String>,
    /// Accept keyless signatures by an identity that matches
    #[arg(long, value_name = "REGEX")]
    certificate_identity_regexp: Option<String>,
    /// The OIDC issuer that must vouch for the identity
    #[arg(long, value_name = "URL", conflicts_with = "certificate_oidc_issuer_regexp")]
    certificate_oidc_issuer: Option<String>,
    /// A pattern for that issuer
    #[arg(long, value_name = "REGEX")]
    certificate_oidc_issuer_regexp: Option<String>,
    /// The GitHub repository whose workflow must have signed
    #[arg(long, value_name = "OWNER/NAME")]
    certificate_github_workflow_repository: Option<String>,
    /// The git ref that the workflow must have run on
    #[arg(long, value_name = "REF")]
    certificate_github_workflow_ref: Option<String>,
    /// The commit that the workflow must have run on
    #[arg(long, value_name = "COMMIT")]
    certificate_github_workflow_sha: Option<String>,
    /// The event that must have started the workflow
    #[arg(long, value_name = "EVENT")]
    certificate_github_workflow_trigger: Option<String>,
    /// Accept Notary signatures (notation, nv2) by certificates beneath those in this file; repeatable
    #[arg(long = "ca", value_name = "FILE")]
    certificate_authorities: Vec<PathBuf>,
    /// Sigstore's trusted root, in place of the one from TUF
    #[arg(long, value_name = "FILE")]
    trusted_root: Option<PathBuf>,
    /// The log in which a signature with no entry of its own is looked up [default: the trusted root's]
    #[arg(long, value_name = "URL")]
    rekor_url: Option<String>,
    /// A davit trust policy, or notation's trustpolicy.json
    #[arg(long, value_name = "FILE")]
    trust_policy: Option<PathBuf>,
    /// Count only signatures that are dated, and no older than this
    #[arg(long, value_name = "DURATION")]
    max_age: Option<HumanDuration>,
    /// Count only signatures that carry this signed annotation; repeatable
    #[arg(long = "annotation", short, value_name = "KEY=VALUE", value_parser = key_value)]
    annotations: Vec<(String, String)>,
    /// Require a transparency log entry; with =false, a timestamp can date a keyless signature in its place
    #[arg(long, value_name = "BOOL", hide_possible_values = true)]
    #[arg(num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    require_log: Option<bool>,
    /// Require a signed lock file that pins the image; --max-age is then 365d unless given
    #[arg(long)]
    require_lock: bool,
    /// Require a signed policy bundle that the lock pins; --max-age likewise
    #[arg(long)]
    require_policy: bool,
    /// Also require an attestation of this type, a URI or a short name such as slsaprovenance1; repeatable
    #[arg(long = "require-attestation", value_name = "TYPE")]
    require_attestations: Vec<PredicateType>,
    /// A field of each required attestation: builder, source_repository, source_ref or a dotted path; repeatable
    #[arg(long = "attestation-field", value_name = "FIELD=PATTERN", value_parser = key_value)]
    attestation_fields: Vec<(String, String)>,
    /// Ask the signers in these flags for the required attestations alone, and no signature
    #[arg(long)]
    attestation_suffices: bool,
    /// Go on without a signature where no trust rule applies
    #[arg(long)]
    allow_unsigned: bool,
}

impl From<TrustArgs> for TrustOptions {
    fn from(args: TrustArgs) -> Self {
        Self {
            keys: args.keys,
            certificate_identity: args.certificate_identity,
            certificate_identity_regexp: args.certificate_identity_regexp,
            certificate_oidc_issuer: args.certificate_oidc_issuer,
            certificate_oidc_issuer_regexp: args.certificate_oidc_issuer_regexp,
            certificate_github_workflow_repository: args.certificate_github_workflow_repository,
            certificate_github_workflow_ref: args.certificate_github_workflow_ref,
            certificate_github_workflow_sha: args.certificate_github_workflow_sha,
            certificate_github_workflow_trigger: args.certificate_github_workflow_trigger,
            certificate_authorities: args.certificate_authorities,
            trusted_root: args.trusted_root,
            rekor_url: args.rekor_url,
            trust_policy: args.trust_policy,
            max_age: args.max_age,
            max_age_is_flag: args.max_age.is_some(),
            annotations: args.annotations.into_iter().collect(),
            require_log: args.require_log,
            require_lock: args.require_lock,
            require_policy: args.require_policy,
            require_attestations: args.require_attestations,
            attestation_fields: args.attestation_fields,
            attestation_suffices: args.attestation_suffices,
            allow_unsigned: args.allow_unsigned,
            ..Self::default()
        }
    }
}

/// The references that the commands for signatures take, in either of two ways.
#[derive(Args)]
#[group(required = true, multiple = false)]
pub struct ImageArg {
    /// The images or artifacts
    #[arg(value_name = "REF")]
    references: Vec<Reference>,
    /// The same as one REF
    #[arg(long, value_name = "REF")]
    image: Option<Reference>,
}

impl ImageArg {
    /// At least one.
    pub fn references(&self) -> &[Reference] {
        if self.references.is_empty() { self.image.as_slice() } else { &self.references }
    }
}
