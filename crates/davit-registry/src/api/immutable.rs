//! Keeps deletes from breaking an immutable tag.
//!
//! A delete can race with the first push of such a tag. So a delete removes, *then* looks again and puts back what a tag
//! needs; and a push sets the tag, *then* confirms its content. At least one sees the other.

use davit_base::Result;
use davit_oci::Digest;
use http::StatusCode;

use super::error::{ApiError, ApiResult};
use crate::store::immutable::ImmutableTags;
use crate::store::{Repository, claims};

/// The error for a change that an immutable tag forbids. `consequence` completes the sentence.
pub fn refusal(repository: Repository<'_>, tag: &str, consequence: &str) -> ApiError {
    let message = format!("the tag {}:{tag} is immutable, so {consequence}", repository.name());
    ApiError::new(StatusCode::CONFLICT, "DENIED", message)
}

/// Runs `remove` unless an immutable tag needs `digest`, and returns whether there was something to remove. `restore`
/// undoes it.
pub async fn delete_unless_needed(
    repository: Repository<'_>,
    immutable: &ImmutableTags,
    digest: &Digest,
    remove: impl Future<Output = Result<bool>>,
    restore: impl Future<Output = Result<()>>,
) -> ApiResult<bool> {
    if !immutable.covers_repository(repository.name()) {
        return Ok(remove.await?);
    }
    let needed_by = |tag: String| refusal(repository, &tag, &format!("{digest} cannot be deleted"));
    if let Some(tag) = immutable.tag_needing(repository, digest).await? {
        return Err(needed_by(tag));
    }

    let remove_and_look_again = async {
        if !remove.await? {
            return Ok(Ok(false));
        }
        let Some(tag) = immutable.tag_needing(repository, digest).await? else { return Ok(Ok(true)) };
        restore.await?;
        Ok(Err(needed_by(tag)))
    };
    // The claim keeps the content from the collector for as long as it may have to be put back.
    claims::with_claim(repository.store, vec![digest.clone()], remove_and_look_again).await?
}
