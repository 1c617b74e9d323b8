//! A repository's blobs: links to content that all repositories share.

use std::time::Duration;

use davit_base::Result;
use davit_oci::{ByteStream, Digest, Verifier};
use futures_util::{TryStreamExt, stream};

use super::layout::{self, Keys};
use super::{Store, claims};

#[derive(Clone, Copy)]
pub struct Blobs<'a> {
    pub(super) store: &'a Store,
    pub(super) keys: Keys<'a>,
}

impl Blobs<'_> {
    /// A blob's size. `None` if this repository does not have the blob, whichever other does.
    pub async fn size(self, digest: &Digest) -> Result<Option<u64>> {
        self.linked_size(&self.keys.layer(digest), digest).await
    }

    async fn linked_size(self, link: &str, digest: &Digest) -> Result<Option<u64>> {
        let data = layout::data(digest);
        let (linked, data) = futures_util::try_join!(self.store.exists(link), self.store.storage.stat(&data))?;
        Ok(data.filter(|_| linked).map(|data| data.size))
    }

    /// Stores a blob. Content with another digest is an error of the kind `Verification`, and leaves nothing.
    pub async fn put(self, digest: &Digest, content: ByteStream) -> Result<()> {
        let checked =
            stream::try_unfold((content, Verifier::new(digest.clone(), None)), |(mut rest, mut check)| async {
                let Some(buffer) = rest.try_next().await? else { return check.finish().map(|()| None) };
                check.update(&buffer)?;
                Ok(Some((buffer, (rest, check))))
            });
        self.add(digest, self.store.storage.write_stream(&layout::data(digest), Box::pin(checked))).await
    }

    /// Links a blob once `write` has put its verified content in place.
    pub async fn add(self, digest: &Digest, write: impl Future<Output = Result<()>>) -> Result<()> {
        let add = async {
            write.await?;
            self.store.link(&self.keys.layer(digest), digest).await
        };
        claims::with_claim(self.store, vec![digest.clone()], add).await
    }

    /// Links a blob that `from` has, and says whether it has.
    pub async fn mount(self, digest: &Digest, from: Blobs<'_>) -> Result<bool> {
        self.link_if_present(&self.keys.layer(digest), &from.keys.layer(digest), digest).await
    }

    async fn link_if_present(self, link: &str, source_link: &str, digest: &Digest) -> Result<bool> {
        let add = async {
            let present = self.linked_size(source_link, digest).await?.is_some();
            if present {
                self.store.link(link, digest).await?;
            }
            Ok(present)
        };
        claims::with_claim(self.store, vec![digest.clone()], add).await
    }

    /// Rewrites a link if it is older than `age`, so that the collector leaves it for a while.
    pub async fn refresh(self, link: &str, digest: &Digest, age: Duration) -> Result<()> {
        if self.store.storage.stat(link).await?.is_some_and(|link| link.age() > age) {
            self.link_if_present(link, link, digest).await?;
        }
        Ok(())
    }

    /// Unlinks a blob, and returns whether it was there. The content stays until it is collected.
    pub async fn remove(self, digest: &Digest) -> Result<bool> {
        let link = self.keys.layer(digest);
        let found = self.store.exists(&link).await?;
        self.store.storage.remove(&link).await?;
        Ok(found)
    }
}
