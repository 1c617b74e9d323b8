//! Finds indexes that list a manifest which was asked for by digest, since often only the index is signed.
//!
//! A registry cannot be asked for them, so they are looked for behind the repository's tags. The tags are only
//! hints: an index counts because it lists the digest and is signed, whatever led to it.

use davit_base::Error;
use davit_oci::{Digest, Manifest, Reference, Selector, Source, resolve};
use futures_util::{StreamExt, stream};

use crate::discover::AT_ONCE;

/// Each costs a request, which some registries count against a quota.
const MAX_TAGS: usize = 64;

/// The indexes behind `selector` that lead to `digest`.
async fn leading_to(source: &dyn Source, selector: Selector, digest: &Digest) -> Vec<Manifest> {
    let Ok(index) = source.manifest(&selector).await else { return Vec::new() };
    let leaves = resolve::leaves(source, &index, |_| true).await.unwrap_or_default();
    let lists = |index: &Manifest| index.manifests().iter().any(|entry| entry.digest == *digest);
    let path = leaves.into_iter().find_map(|leaf| {
        let last = leaf.indexes.iter().position(lists)?;
        Some(leaf.indexes[..=last].to_vec())
    });
    path.unwrap_or_default()
}

/// By the tag in `repo:tag@digest`.
pub async fn by_own_tag(source: &dyn Source, reference: &Reference, digest: &Digest) -> Vec<Manifest> {
    match &reference.tag {
        Some(tag) => leading_to(source, Selector::Tag(tag.clone()), digest).await,
        None => Vec::new(),
    }
}

/// By the repository's tags, and the gap in that search, if it has one.
pub async fn by_any_tag(source: &dyn Source, digest: &Digest) -> (Vec<Manifest>, Option<Error>) {
    // A tag that holds signatures names a digest that is signed, which makes it the better guess.
    let selector = |tag: String| match tag.trim_end_matches(".sig").replacen('-', ":", 1).parse() {
        Ok(signed) => Selector::Digest(signed),
        Err(_) => Selector::Tag(tag),
    };
    let tags = source.tags().await.unwrap_or_default();
    let mut selectors: Vec<Selector> = tags.into_iter().rev().map(selector).collect();
    selectors.retain(|selector| *selector != Selector::Digest(digest.clone()));
    selectors.dedup();
    selectors.sort_by_key(|selector| matches!(selector, Selector::Tag(_)));
    let gap = (selectors.len() > MAX_TAGS).then(|| {
        Error::verification(format!("only {MAX_TAGS} tags were searched for a signed index that lists it"))
            .hint("name the index by its tag, as in REPO:TAG@DIGEST")
    });
    let jobs: Vec<_> = selectors.into_iter().take(MAX_TAGS).map(|one| leading_to(source, one, digest)).collect();
    (stream::iter(jobs).buffered(AT_ONCE).concat().await, gap)
}
