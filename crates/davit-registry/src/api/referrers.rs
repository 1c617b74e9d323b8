//! distribution-spec, "Listing Referrers", and the Notary v2 prototype's `referrer-metadata`.

use davit_oci::{Digest, Manifest, media};
use futures_util::{StreamExt, TryStreamExt, stream};
use serde_json::{Value, json};

use super::{call::Call, failure::Answer, listing::Page, reply::Reply};
use crate::{storage::FAN_OUT, store::Repository};

/// A page ends at this many entries, or when it has this many bytes: clients read it as a manifest, with that limit.
const PAGE_ENTRIES: usize = 1000;
const PAGE_BYTES: usize = 1 << 20;

/// One page of the entries that `entry` makes of the referrers, in the order of their digests.
async fn paged(
    call: &Call<'_>,
    repository: Repository<'_>,
    mut digests: Vec<Digest>,
    entry: impl Fn(&Manifest) -> Option<Value>,
    reply: impl FnOnce(Vec<Value>) -> Reply,
) -> Answer {
    let page = Page::of(call)?;
    let size = page.size.filter(|size| *size > 0).unwrap_or(PAGE_ENTRIES).min(PAGE_ENTRIES);
    digests.retain(|digest| digest.as_str() > page.after.as_str());
    let open = |digest: Digest| async move { repository.readable_manifest(&digest).await };
    let mut referrers = stream::iter(digests).map(open).buffered(FAN_OUT);
    let (mut entries, mut bytes, mut last) = (Vec::new(), 0, None);
    while let Some(referrer) = referrers.try_next().await? {
        let Some((entry, referrer)) = referrer.as_ref().and_then(&entry).zip(referrer) else { continue };
        bytes += entry.to_string().len();
        if let Some(last) = last.filter(|_| entries.len() == size || bytes > PAGE_BYTES) {
            return Ok(Page::link(call, reply(entries), Digest::as_str(&last)));
        }
        entries.push(entry);
        last = Some(referrer.digest().clone());
    }
    Ok(reply(entries))
}

pub async fn list(call: &Call<'_>, repository: Repository<'_>, subject: &Digest, referrers: Vec<Digest>) -> Answer {
    let wanted = call.query("artifactType");
    let entry = |referrer: &Manifest| {
        let fits = referrer.subject()?.digest == *subject
            && wanted.as_deref().is_none_or(|wanted| referrer.artifact_type() == Some(wanted));
        fits.then(|| json!(referrer.referrer_descriptor()))
    };
    let index = |entries: Vec<Value>| {
        Reply::ok().json(media::INDEX, &json!({"schemaVersion": 2, "mediaType": media::INDEX, "manifests": entries}))
    };
    let reply = paged(call, repository, referrers, entry, index).await?;
    Ok(if wanted.is_some() { reply.protocol("oci-filters-applied", "artifactType") } else { reply })
}

pub async fn metadata(call: &Call<'_>, repository: Repository<'_>, subject: &Digest, referrers: Vec<Digest>) -> Answer {
    let wanted = call.query("media-type");
    let entry = |referrer: &Manifest| {
        referrer.manifests().iter().chain(referrer.subject()).find(|named| named.digest == *subject)?;
        let config = referrer.config().filter(|_| referrer.is_index()).map(|config| config.media_type.as_str());
        let kind = config.or(referrer.artifact_type()).unwrap_or(referrer.media_type());
        // The prototype gives the size as a string.
        let (digest, media_type, size) = (referrer.digest(), referrer.media_type(), referrer.size().to_string());
        let entry = json!({"digest": digest, "mediaType": media_type, "size": size, "config-mediaType": kind});
        wanted.as_deref().is_none_or(|wanted| wanted == kind).then_some(entry)
    };
    let answer =
        |entries: Vec<Value>| Reply::ok().json("application/json", &json!({"digest": subject, "references": entries}));
    paged(call, repository, referrers, entry, answer).await
}
