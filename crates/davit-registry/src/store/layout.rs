//! The keys in the storage. The first group is registry:2's layout, the second the Notary v2 prototype's. registry:2
//! never looks at the others.
//!
//! ```text
//! blobs/sha256/<first two digits>/<hex>/data
//! repositories/<name>/_layers/sha256/<hex>/link
//! repositories/<name>/_manifests/revisions/sha256/<hex>/link
//! repositories/<name>/_manifests/tags/<tag>/current/link
//! repositories/<name>/_manifests/tags/<tag>/index/sha256/<hex>/link         all that the tag has ever named
//!
//! repositories/<name>/_manifests/revisions/sha256/<hex>/ref/<config's media type>/sha256/<config's hex>/link
//!
//! repositories/<name>/_manifests/davit-v1/referrers/sha256/<hex>/sha256-<hex>   who names a digest
//! repositories/<name>/_manifests/davit-v1/deleted/sha256/<hex>                  it was here, and was deleted
//! repositories/<name>/_manifests/davit-v1/indexed                               whose referrer entries exist
//! repositories/<name>/_manifests/davit-v1/mirrored                              it is a mirror's copy
//! repositories/<name>/_manifests/davit-v1/expired                               manifests that retention has untagged
//! davit-v1/immutable-tags                                                       the patterns, as JSON
//! _davit/{uploads,chunks,claims,untagging}-v1/<id>, _davit/collector-v1         work under way
//! _davit/token-key-v1                                                           the secret that signs tokens
//! ```
//!
//! A `link` holds a digest, with no line end.

use davit_oci::{Descriptor, Digest};

pub const BLOBS: &str = "blobs";
pub const REPOSITORIES: &str = "repositories";
pub const MANIFESTS: &str = "_manifests";
pub const LAYERS: &str = "_layers";
/// Below a tag's folder, the link that says what the tag names now.
pub const CURRENT_LINK: &str = "current/link";
pub const UPLOADS: &str = "_davit/uploads-v1";
pub const CHUNKS: &str = "_davit/chunks-v1";
pub const CLAIMS: &str = "_davit/claims-v1";
pub const UNTAGGING: &str = "_davit/untagging-v1";
pub const IMMUTABLE_TAGS: &str = "davit-v1/immutable-tags";
pub const TOKEN_KEY: &str = "_davit/token-key-v1";
pub const COLLECTOR: &str = "_davit/collector-v1";

fn digest_path(digest: &Digest) -> String {
    digest.as_str().replacen(':', "/", 1)
}

fn parse_digest(algorithm: &str, hex: &str) -> Option<Digest> {
    format!("{algorithm}:{hex}").parse().ok()
}

/// A digest as one file name.
pub fn file_name(digest: &Digest) -> String {
    digest.as_str().replacen(':', "-", 1)
}

pub fn from_file_name(name: &str) -> Option<Digest> {
    name.split_once('-').and_then(|(algorithm, hex)| parse_digest(algorithm, hex))
}

pub fn data(digest: &Digest) -> String {
    format!("{BLOBS}/{}/{}/{}/data", digest.algorithm().name(), &digest.hex()[..2], digest.hex())
}

/// The inverse of [`data`].
pub fn digest_of_data(key: &str) -> Option<Digest> {
    match key.split('/').collect::<Vec<_>>()[..] {
        [BLOBS, algorithm, _, hex, "data"] => parse_digest(algorithm, hex),
        _ => None,
    }
}

/// The keys of one repository, whose name has passed `davit_oci::is_repository`.
#[derive(Clone, Copy)]
pub struct Keys<'a> {
    pub name: &'a str,
}

/// What a key of a repository stands for.
#[derive(Debug, PartialEq, Eq)]
pub enum Entry {
    Layer(Digest),
    Revision(Digest),
    Tag(String),
    TagHistory { tag: String, digest: Digest },
    ConfigLink { config: Digest },
    Referrer { referrer: Digest },
    Deleted(Digest),
}

impl Keys<'_> {
    pub fn folder(self, part: &str) -> String {
        format!("{REPOSITORIES}/{}/{part}", self.name)
    }

    pub fn layer(self, digest: &Digest) -> String {
        self.folder(&format!("{LAYERS}/{}/link", digest_path(digest)))
    }

    pub fn revisions(self) -> String {
        self.folder("_manifests/revisions")
    }

    pub fn revision(self, digest: &Digest) -> String {
        format!("{}/{}/link", self.revisions(), digest_path(digest))
    }

    pub fn tags(self) -> String {
        self.folder("_manifests/tags")
    }

    pub fn tag(self, tag: &str) -> String {
        format!("{}/{tag}/{CURRENT_LINK}", self.tags())
    }

    pub fn tag_history(self, tag: &str, digest: &Digest) -> String {
        format!("{}/{tag}/index/{}/link", self.tags(), digest_path(digest))
    }

    /// `None` if the config's media type is not one (RFC 6838, 4.2), and so is not safe as two folder names.
    pub fn config_link(self, listed: &Digest, config: &Descriptor) -> Option<String> {
        let is_name = |name: &str| {
            name.len() <= 127
                && name.starts_with(|c: char| c.is_ascii_alphanumeric())
                && name.bytes().all(|b| b.is_ascii_alphanumeric() || b"!#$&-^_.+".contains(&b))
        };

        let (kind, subtype) = config.media_type.split_once('/').filter(|(a, b)| is_name(a) && is_name(b))?;
        Some(format!(
            "{}/{}/ref/{kind}/{subtype}/{}/link",
            self.revisions(),
            digest_path(listed),
            digest_path(&config.digest)
        ))
    }

    pub fn referrers(self, named: &Digest) -> String {
        self.folder(&format!("_manifests/davit-v1/referrers/{}", digest_path(named)))
    }

    pub fn referrer(self, named: &Digest, referrer: &Digest) -> String {
        format!("{}/{}", self.referrers(named), file_name(referrer))
    }

    pub fn deleted(self, digest: &Digest) -> String {
        self.folder(&format!("_manifests/davit-v1/deleted/{}", digest_path(digest)))
    }

    pub fn indexed(self) -> String {
        self.folder("_manifests/davit-v1/indexed")
    }

    pub fn expired(self) -> String {
        self.folder("_manifests/davit-v1/expired")
    }

    pub fn mirrored(self) -> String {
        self.folder("_manifests/davit-v1/mirrored")
    }

    pub fn entry(self, key: &str) -> Option<Entry> {
        Some(match key.strip_prefix(&self.folder(""))?.split('/').collect::<Vec<_>>()[..] {
            [LAYERS, algorithm, hex, "link"] => Entry::Layer(parse_digest(algorithm, hex)?),
            [MANIFESTS, "revisions", algorithm, hex, "link"] => Entry::Revision(parse_digest(algorithm, hex)?),
            [MANIFESTS, "revisions", _, _, "ref", _, _, algorithm, hex, "link"] => {
                Entry::ConfigLink { config: parse_digest(algorithm, hex)? }
            }
            [MANIFESTS, "tags", tag, "current", "link"] => Entry::Tag(tag.to_owned()),
            [MANIFESTS, "tags", tag, "index", algorithm, hex, "link"] => {
                Entry::TagHistory { tag: tag.to_owned(), digest: parse_digest(algorithm, hex)? }
            }
            [MANIFESTS, "davit-v1", "referrers", _, _, name] => Entry::Referrer { referrer: from_file_name(name)? },
            [MANIFESTS, "davit-v1", "deleted", algorithm, hex] => Entry::Deleted(parse_digest(algorithm, hex)?),
            _ => return None,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_key_parses_back_to_what_it_stands_for() {
        let keys = Keys { name: "team/app" };
        let digest = Digest::of(b"content");
        for (key, entry) in [
            (keys.layer(&digest), Entry::Layer(digest.clone())),
            (keys.revision(&digest), Entry::Revision(digest.clone())),
            (keys.tag("v1"), Entry::Tag("v1".into())),
            (keys.tag_history("v1", &digest), Entry::TagHistory { tag: "v1".into(), digest: digest.clone() }),
            (keys.referrer(&Digest::of(b"subject"), &digest), Entry::Referrer { referrer: digest.clone() }),
            (keys.deleted(&digest), Entry::Deleted(digest.clone())),
        ] {
            assert_eq!(keys.entry(&key), Some(entry));
            assert_eq!(Keys { name: "team" }.entry(&key), None);
        }
        assert_eq!(digest_of_data(&data(&digest)), Some(digest));
    }
}
