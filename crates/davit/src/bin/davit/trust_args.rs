//! The trust flags, the same on every command that consumes content.

use std::path::PathBuf;

use clap::Args;
use davit_base::{Error, Result};
use davit_oci::Reference;
use davit_trust::TrustOptions;

#[derive(Args)]
#[command(next_help_heading = "Trust")]
pub struct TrustArgs {
    /// Accept signatures by this public key, or by any key published at this URL; repeatable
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
            certificate_authorities: args.certificate_authorities,
            trusted_root: args.trusted_root,
            rekor_url: args.rekor_url,
            trust_policy: args.trust_policy,
            allow_unsigned: args.allow_unsigned,
            ..Self::default()
        }
    }
}

/// The reference that `sign` and `verify` take in either of two ways.
#[derive(Args)]
#[group(required = true, multiple = false)]
pub struct ImageArg {
    /// The image or artifact
    #[arg(value_name = "REF")]
    reference: Option<Reference>,
    /// The same as REF
    #[arg(long, value_name = "REF")]
    image: Option<Reference>,
}

impl ImageArg {
    pub fn reference(&self) -> Result<&Reference> {
        self.reference.as_ref().or(self.image.as_ref()).ok_or_else(|| Error::usage("no reference is given"))
    }
}
