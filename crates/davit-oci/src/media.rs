//! Media types and annotation keys that more than one part of davit needs.

pub const MANIFEST: &str = "application/vnd.oci.image.manifest.v1+json";
pub const INDEX: &str = "application/vnd.oci.image.index.v1+json";
pub const CONFIG: &str = "application/vnd.oci.image.config.v1+json";
/// The type of the two-byte blob `{}` (image-spec, "Guidance for an Empty Descriptor").
pub const EMPTY: &str = "application/vnd.oci.empty.v1+json";
pub const LAYER_TAR: &str = "application/vnd.oci.image.layer.v1.tar";
pub const LAYER_GZIP: &str = "application/vnd.oci.image.layer.v1.tar+gzip";
pub const LAYER_ZSTD: &str = "application/vnd.oci.image.layer.v1.tar+zstd";

pub const DOCKER_MANIFEST: &str = "application/vnd.docker.distribution.manifest.v2+json";
pub const DOCKER_LIST: &str = "application/vnd.docker.distribution.manifest.list.v2+json";
pub const DOCKER_CONFIG: &str = "application/vnd.docker.container.image.v1+json";

/// The Notary v2 prototype's index, which has a `config`, and the type of that config in a signature.
pub const NV2_INDEX: &str = "application/vnd.oci.image.index.v2+json";
pub const NV2_MANIFEST: &str = "application/vnd.oci.image.manifest.v2+json";
pub const NV2_SIGNATURE: &str = "application/vnd.cncf.notary.config.v2+jwt";
pub const NOTATION_SIGNATURE: &str = "application/vnd.cncf.notary.signature";
/// Every version of the Sigstore bundle has a type that starts with this.
pub const SIGSTORE_BUNDLE_PREFIX: &str = "application/vnd.dev.sigstore.bundle";
pub const SIMPLE_SIGNING: &str = "application/vnd.dev.cosign.simplesigning.v1+json";

pub const AGENT_ARTIFACT: &str = "application/vnd.newrelic.agent.v1";
pub const PACKAGE_ZIP: &str = "application/vnd.newrelic.agent.content.v1.zip";
pub const PACKAGE_TAR_GZIP: &str = "application/vnd.newrelic.agent.content.v1.tar+gzip";
pub const AGENT_TYPE_TAR_GZIP: &str = "application/vnd.newrelic.agent-type.content.v1.tar+gzip";
pub const LOCK: &str = "application/vnd.autonomyops.lock.v1+json";
pub const POLICY_BUNDLE: &str = "application/vnd.autonomyops.policy-bundle.v1+tar";

pub const MANIFEST_TYPES: [&str; 3] = [MANIFEST, DOCKER_MANIFEST, NV2_MANIFEST];
pub const INDEX_TYPES: [&str; 3] = [INDEX, DOCKER_LIST, NV2_INDEX];

pub fn is_index(media_type: &str) -> bool {
    INDEX_TYPES.contains(&media_type)
}

pub fn is_manifest_or_index(media_type: &str) -> bool {
    is_index(media_type) || MANIFEST_TYPES.contains(&media_type)
}

/// Whether this is the type of a file system layer, in any compression.
pub fn is_image_layer(media_type: &str) -> bool {
    ["application/vnd.oci.image.layer.", "application/vnd.docker.image.rootfs."]
        .iter()
        .any(|prefix| media_type.starts_with(prefix))
}

pub mod annotation {
    pub const TITLE: &str = "org.opencontainers.image.title";
    pub const VERSION: &str = "org.opencontainers.image.version";
    pub const CREATED: &str = "org.opencontainers.image.created";
    pub const REF_NAME: &str = "org.opencontainers.image.ref.name";
    /// On a sidecar, the digest of its image. A tag alone does not give that: the image's own tag may move on.
    pub const SIDECAR_SUBJECT: &str = "dev.davit.sidecar.subject";
    /// `package` or `agent-type`.
    pub const AGENT_ARTIFACT_TYPE: &str = "com.newrelic.artifact.type";
}
