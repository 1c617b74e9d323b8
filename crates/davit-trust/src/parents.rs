//! Finds indexes that list a manifest which was asked for by digest, since often only the index is signed.
//!
//! A registry cannot be asked for them, so they are looked for behind the repository's tags. The tags are only
//! hints: an index counts because it lists the digest and is signed, whatever led to it.

use davit_base::{Error, ErrorKind, Result};
use davit_oci::{Digest, Manifest, Selector, Source, resolve};

/// Each costs a request, which some registries count against a quota.
const MAX_TAGS: usize = 64;

/// What is absent, denied or malformed gives no hint. What cannot be reached may hide the signature.
fn hint<T: Default>(outcome: Result<T>) -> Result<T> {
    outcome.or_else(|cause| match cause.kind() {
        ErrorKind::Network => Err(cause.context("cannot look for a signed index that lists it")),
        _ => Ok(T::default()),
    })
}

/// The indexes behind `selector` that lead to `digest`, or the gap that this leaves in the search.
pub async fn leading_to(source: &dyn Source, selector: &Selector, digest: &Digest) -> Result<Vec<Manifest>> {
    let leaves = async { resolve::leaves(source, &source.manifest(selector).await?, |_| true).await };
    let lists = |index: &Manifest| index.manifests().iter().any(|entry| entry.digest == *digest);
    let path = hint(leaves.await)?.into_iter().find_map(|leaf| {
        let last = leaf.indexes.iter().position(lists)?;
        Some(leaf.indexes[..=last].to_vec())
    });
    Ok(path.unwrap_or_default())
}

/// Where in the repository to look, the best guess first, and the gap in that list, if it has one.
pub async fn guesses(source: &dyn Source, digest: &Digest) -> (Vec<Selector>, Option<Error>) {
    // A tag that holds signatures names a digest that is signed, which makes it the better guess.
    let selector = |tag: String| match tag.trim_end_matches(".sig").replacen('-', ":", 1).parse() {
        Ok(signed) => Selector::Digest(signed),
        Err(_) => Selector::Tag(tag),
    };
    let mut selectors: Vec<Selector> = match hint(source.tags().await) {
        Ok(tags) => tags.into_iter().rev().map(selector).collect(),
        Err(gap) => return (Vec::new(), Some(gap)),
    };
    selectors.retain(|selector| *selector != Selector::Digest(digest.clone()));
    selectors.dedup();
    selectors.sort_by_key(|selector| matches!(selector, Selector::Tag(_)));
    let gap = (selectors.len() > MAX_TAGS).then(|| {
        Error::verification(format!("only {MAX_TAGS} tags were searched for a signed index that lists it"))
            .hint("name the index by its tag, as in REPO:TAG@DIGEST")
    });
    selectors.truncate(MAX_TAGS);
    (selectors, gap)
}
