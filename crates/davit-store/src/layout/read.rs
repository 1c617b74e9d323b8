//! A layout as a source.

use std::collections::BTreeSet;

use async_trait::async_trait;
use davit_base::Result;
use davit_oci::{ByteStream, Descriptor, Digest, Location, Manifest, Selector, Source};

use super::{Layout, absent, blob_name, catalog::Catalog};
use crate::files;

/// What a reader and a writer of layouts share: both are a source.
macro_rules! source {
    ($type:ty) => {
        #[async_trait]
        impl Source for $type {
            fn location(&self) -> &Location {
                &self.layout().0.location
            }

            async fn manifest(&self, selector: &Selector) -> Result<Manifest> {
                let selector = selector.clone();
                self.layout().with(move |catalog| catalog.manifest(&selector)).await
            }

            async fn blob(&self, blob: &Descriptor, offset: u64) -> Result<ByteStream> {
                let digest = blob.digest.clone();
                self.layout().with(move |catalog| stream(catalog, &digest, offset)).await
            }

            async fn referrers(&self, subject: &Digest) -> Result<Vec<Descriptor>> {
                let subject = subject.clone();
                let refers = move |found: &Manifest| found.subject().is_some_and(|named| named.digest == subject);
                self.layout().with(|catalog| catalog.search(refers)).await
            }

            async fn config_referrers(&self, subject: &Digest) -> Result<Vec<Descriptor>> {
                let subject = subject.clone();
                let lists = move |found: &Manifest| {
                    found.config().is_some() && found.manifests().iter().any(|listed| listed.digest == subject)
                };
                self.layout().with(|catalog| catalog.search(lists)).await
            }

            async fn tags(&self) -> Result<Vec<String>> {
                self.layout().with(tags).await
            }
        }
    };
}

impl Layout {
    fn layout(&self) -> &Self {
        self
    }
}

source!(Layout);
source!(super::LayoutWriter);

fn stream(catalog: &Catalog, digest: &Digest, offset: u64) -> Result<ByteStream> {
    let name = blob_name(digest);
    let mut piece =
        catalog.shelf.open(&name)?.ok_or_else(|| absent(&catalog.location, format_args!("blob {digest}")))?;
    piece.skip(offset);
    let length = piece.length;
    Ok(files::stream_from(piece, &catalog.shelf.path(&name), length))
}

fn tags(catalog: &Catalog) -> Result<Vec<String>> {
    let entries = catalog.index()?.entries();
    let tags: BTreeSet<&str> = entries.iter().filter_map(|entry| entry.tag()).collect();
    Ok(tags.into_iter().map(str::to_owned).collect())
}
