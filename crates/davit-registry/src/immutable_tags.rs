//! Adds, lists and lifts the patterns of immutable tags that a storage holds.

use davit_base::{Error, Result};

use crate::patterns::TagPattern;
use crate::storage::StorageLocation;
use crate::store::Store;
use crate::store::immutable::ImmutableTags;

/// Makes a server's patterns bind every process on its storage.
pub(crate) async fn register(store: &Store, configured: &[TagPattern]) -> Result<()> {
    if store.read_only {
        return Ok(());
    }
    let stored = ImmutableTags::update(store, |stored| stored.add(configured)).await?;
    for pattern in stored.patterns.iter().filter(|pattern| !configured.contains(pattern)) {
        tracing::info!(
            "the storage keeps the tags {pattern} immutable; `davit serve immutable-tags --remove` lifts that"
        );
    }
    Ok(())
}

/// Lifts the patterns in `remove`, and returns those that stay.
pub async fn edit_immutable_tags(storage: &StorageLocation, remove: &[TagPattern]) -> Result<Vec<TagPattern>> {
    // Opening it to write would make a registry out of a misspelt folder.
    let stored = ImmutableTags::load(&Store::new(storage.open(true).await?, true)).await?;
    if let Some(unknown) = remove.iter().find(|pattern| !stored.patterns.contains(pattern)) {
        return Err(Error::not_found(format!("{storage} has no immutable tags `{unknown}`"))
            .hint("write the pattern as `davit serve immutable-tags` prints it"));
    }
    if remove.is_empty() {
        return Ok(stored.patterns);
    }

    let store = Store::new(storage.open(false).await?, false);
    let left =
        ImmutableTags::update(&store, |stored| stored.patterns.retain(|pattern| !remove.contains(pattern))).await?;
    Ok(left.patterns)
}
