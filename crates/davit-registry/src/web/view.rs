//! One repository as a visitor may see it.

use davit_oci::{Digest, Location, Reference};

use crate::api::{ApiResult, RequestContext};
use crate::auth::Right;
use crate::mirror::MirroredRepository;
use crate::store::Repository;
use crate::store::immutable::ImmutableTags;
use crate::store::source::StoredSource;

pub struct RepositoryView<'a> {
    pub repository: Repository<'a>,
    /// The pages show what is stored. A mirror fetches nothing for them but what its trust policy needs.
    pub source: StoredSource<'a>,
    pub mirrored: Option<MirroredRepository>,
}

impl<'a> RepositoryView<'a> {
    /// Requires the read right before it looks, so that the answer does not tell which repositories exist.
    pub fn open(request: &RequestContext<'a>, name: &'a str) -> ApiResult<Self> {
        request.require(Right::Read, name)?;
        let repository = request.registry.store.repository(name);
        let mirrored = request.registry.mirrored(name);
        let location = match &mirrored {
            Some(mirrored) => mirrored.origin().location.clone(),
            None => Location::Registry { host: request.public_url().host, repository: name.to_owned() },
        };
        Ok(Self { repository, source: StoredSource { repository, location }, mirrored })
    }

    /// A reference under the name by which a trust policy knows the repository.
    pub fn reference(&self, tag: Option<&str>, digest: Option<&Digest>) -> Reference {
        Reference { location: self.source.location.clone(), tag: tag.map(str::to_owned), digest: digest.cloned() }
    }

    /// The upstream repository, if this is a mirror's copy.
    pub fn origin(&self) -> Option<String> {
        self.mirrored.as_ref().map(|mirrored| mirrored.origin().to_string())
    }

    /// A mirror's tags follow its upstream, whatever the patterns say.
    pub fn is_immutable(&self, immutable: &ImmutableTags, tag: &str) -> bool {
        self.mirrored.is_none() && immutable.contains(self.repository.name(), tag)
    }

    /// The path of a manifest's page. `tag` is the one through which the visitor came to it.
    pub fn link(&self, tag: Option<&str>, digest: &Digest) -> String {
        match tag {
            Some(tag) => format!("/r/{}:{tag}@{digest}", self.repository.name()),
            None => format!("/r/{}@{digest}", self.repository.name()),
        }
    }
}
