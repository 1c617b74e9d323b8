//! A repository's blobs: links to content that all repositories share.

use std::time::Duration;

use davit_base::Result;
use davit_oci::{ByteStream, Digest, Verifier};
use futures_util::{TryStreamExt, stream};

use super::{Repository, layout};

impl Repository<'_> {
    /// `None` if this repository does not have the blob, whichever other does.
    pub async fn blob_size(self, digest: &Digest) -> Result<Option<u64>> {
        self.linked_size(&self.keys.layer(digest), digest).await
    }

    async fn linked_size(self, link: &str, digest: &Digest) -> Result<Option<u64>> {
        let data = layout::data(digest);
        let (linked, data) = futures_util::try_join!(self.store.exists(link), self.store.storage.stat(&data))?;
        Ok(data.filter(|_| linked).map(|data| data.size))
    }

    /// Stores a blob. Content with another digest is an error of the kind `Verification`, and leaves nothing.
    pub async fn put_blob(self, digest: &Digest, content: ByteStream) -> Result<()> {
        let checked =
            stream::try_unfold((content, Verifier::new(digest.clone(), None)), |(mut rest, mut check)| async {
                let Some(piece) = rest.try_next().await? else { return check.finish().map(|()| None) };
                check.update(&piece)?;
                Ok(Some((piece, (rest, check))))
            });
        self.add_blob(digest, self.store.storage.write_stream(&layout::data(digest), Box::pin(checked))).await
    }

    /// Links a blob once `write` has put its verified content in place.
    pub async fn add_blob(self, digest: &Digest, write: impl Future<Output = Result<()>>) -> Result<()> {
        let add = async {
            write.await?;
            self.store.link(&self.keys.layer(digest), digest).await
        };
        self.store.claiming(vec![digest.clone()], add).await
    }

    /// Links a blob that `from` has, and says whether it has.
    pub async fn mount(self, digest: &Digest, from: Repository<'_>) -> Result<bool> {
        self.link_if_held(&self.keys.layer(digest), &from.keys.layer(digest), digest).await
    }

    async fn link_if_held(self, link: &str, held_by: &str, digest: &Digest) -> Result<bool> {
        let add = async {
            let held = self.linked_size(held_by, digest).await?.is_some();
            if held {
                self.store.link(link, digest).await?;
            }
            Ok(held)
        };
        self.store.claiming(vec![digest.clone()], add).await
    }

    /// Makes a link new again if it is older than `age`, so that the collector leaves it for a while.
    pub async fn refresh(self, link: &str, digest: &Digest, age: Duration) -> Result<()> {
        if self.store.storage.stat(link).await?.is_some_and(|link| link.age() > age) {
            self.link_if_held(link, link, digest).await?;
        }
        Ok(())
    }

    /// Says whether it was there. The content stays until it is collected.
    pub async fn remove_blob(self, digest: &Digest) -> Result<bool> {
        let link = self.keys.layer(digest);
        let found = self.store.exists(&link).await?;
        self.store.storage.remove(&link).await?;
        Ok(found)
    }
}
