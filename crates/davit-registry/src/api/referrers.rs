//! distribution-spec, "Listing Referrers", and the Notary v2 prototype's `referrer-metadata`.

use davit_oci::{Digest, Manifest, media};
use futures_util::{StreamExt, TryStreamExt, stream};
use serde_json::{Value, json};

use super::{context::RequestContext, error::ApiResult, listing::Page, reply::Reply};
use crate::{storage::MAX_CONCURRENT_REQUESTS, store::Repository};

/// A page ends at this many entries, or when it has this many bytes: clients read it as a manifest, with that limit.
const MAX_PAGE_ENTRIES: usize = 1000;
const MAX_PAGE_BYTES: usize = 1 << 20;

/// One page of the entries that `entry` makes of the referrers, in the order of their digests.
async fn paged(
    request: &RequestContext<'_>,
    repository: Repository<'_>,
    mut digests: Vec<Digest>,
    entry: impl Fn(&Manifest) -> Option<Value>,
    reply: impl FnOnce(Vec<Value>) -> Reply,
) -> ApiResult {
    let page = Page::of(request)?;
    let size = page.size.filter(|size| *size > 0).unwrap_or(MAX_PAGE_ENTRIES).min(MAX_PAGE_ENTRIES);
    digests.retain(|digest| digest.as_str() > page.after.as_str());
    let open = |digest: Digest| async move { repository.readable_manifest(&digest).await };
    let mut referrers = stream::iter(digests).map(open).buffered(MAX_CONCURRENT_REQUESTS);
    let mut entries = Vec::new();
    let mut bytes = 0;
    let mut last = None;
    while let Some(referrer) = referrers.try_next().await? {
        let Some(referrer) = referrer else { continue };
        let Some(entry) = entry(&referrer) else { continue };
        bytes += entry.to_string().len();
        let is_full = entries.len() == size || bytes > MAX_PAGE_BYTES;
        if is_full && let Some(last) = last {
            return Ok(Page::link(request, reply(entries), Digest::as_str(&last)));
        }
        entries.push(entry);
        last = Some(referrer.digest().clone());
    }
    Ok(reply(entries))
}

pub async fn list(
    request: &RequestContext<'_>,
    repository: Repository<'_>,
    subject: &Digest,
    referrers: Vec<Digest>,
) -> ApiResult {
    let wanted = request.query("artifactType");
    let entry = |referrer: &Manifest| {
        let fits = referrer.subject()?.digest == *subject
            && wanted.as_deref().is_none_or(|wanted| referrer.artifact_type() == Some(wanted));
        fits.then(|| json!(referrer.referrer_descriptor()))
    };

    let index = |entries: Vec<Value>| {
        Reply::ok().json(media::INDEX, &json!({"schemaVersion": 2, "mediaType": media::INDEX, "manifests": entries}))
    };
    let reply = paged(request, repository, referrers, entry, index).await?;
    Ok(if wanted.is_some() { reply.protocol("oci-filters-applied", "artifactType") } else { reply })
}

pub async fn metadata(
    request: &RequestContext<'_>,
    repository: Repository<'_>,
    subject: &Digest,
    referrers: Vec<Digest>,
) -> ApiResult {
    let wanted = request.query("media-type");
    let entry = |referrer: &Manifest| {
        referrer.manifests().iter().chain(referrer.subject()).find(|named| named.digest == *subject)?;
        let config = referrer.config().filter(|_| referrer.is_index()).map(|config| config.media_type.as_str());
        let kind = config.or(referrer.artifact_type()).unwrap_or(referrer.media_type());
        // The prototype gives the size as a string.
        let digest = referrer.digest();
        let media_type = referrer.media_type();
        let size = referrer.size().to_string();
        let entry = json!({"digest": digest, "mediaType": media_type, "size": size, "config-mediaType": kind});
        wanted.as_deref().is_none_or(|wanted| wanted == kind).then_some(entry)
    };

    let answer =
        |entries: Vec<Value>| Reply::ok().json("application/json", &json!({"digest": subject, "references": entries}));
    paged(request, repository, referrers, entry, answer).await
}
