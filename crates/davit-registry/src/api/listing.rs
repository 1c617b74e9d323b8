//! distribution-spec, "Listing Tags", and the catalog, which is paged the same way.

use http::header;
use serde_json::json;

use super::error::{ApiError, ApiResult};
use super::{context::RequestContext, reply::Reply};
use crate::auth::{Right, Scope};
use crate::store::{Repository, layout};

/// The `n` and `last` of a request.
pub struct Page {
    pub size: Option<usize>,
    pub after: String,
}

impl Page {
    pub fn of(request: &RequestContext<'_>) -> ApiResult<Self> {
        let size = request.query("n").map(|size| size.parse()).transpose();
        let size =
            size.map_err(|_| ApiError::bad_request("PAGINATION_NUMBER_INVALID", "n is not a number of entries"))?;
        Ok(Self { size, after: request.query("last").unwrap_or_default() })
    }

    /// Adds the link to the page after `last`: the same request, but for that.
    pub fn link(request: &RequestContext<'_>, reply: Reply, last: &str) -> Reply {
        let kept = url::form_urlencoded::parse(request.head.uri.query().unwrap_or_default().as_bytes());
        let mut query = url::form_urlencoded::Serializer::new(String::new());
        query.extend_pairs(kept.filter(|(key, _)| key != "last")).append_pair("last", last);
        reply.header(header::LINK, format!("<{}?{}>; rel=\"next\"", request.head.uri.path(), query.finish()))
    }
}

fn paged(request: &RequestContext<'_>, sorted: &[String], body: impl Fn(&[String]) -> serde_json::Value) -> ApiResult {
    let page = Page::of(request)?;
    let rest = &sorted[sorted.partition_point(|name| *name <= page.after)..];
    let (shown, more) = rest.split_at(page.size.unwrap_or(usize::MAX).min(rest.len()));
    let reply = Reply::ok().json("application/json", &body(shown));
    Ok(match shown.last() {
        Some(last) if !more.is_empty() => Page::link(request, reply, last),
        _ => reply,
    })
}

/// Pages a sorted list of tags.
pub fn tags(request: &RequestContext<'_>, repository: Repository<'_>, tags: &[String]) -> ApiResult {
    paged(request, tags, |tags| json!({"name": repository.name(), "tags": tags}))
}

/// Reads only the page from the storage, and one tag more to tell whether another page follows.
pub async fn stored_tags(request: &RequestContext<'_>, repository: Repository<'_>) -> ApiResult {
    let page = Page::of(request)?;
    let limit = page.size.unwrap_or(usize::MAX).saturating_add(1);
    let found = repository.tags().page(&page.after, limit).await?;
    if found.is_empty() && !repository.exists().await? {
        return Err(ApiError::not_found("NAME_UNKNOWN", format!("there is no repository {}", repository.name())));
    }
    let names: Vec<String> = found.into_iter().map(|tag| tag.name).collect();
    tags(request, repository, &names)
}

pub async fn catalog(request: &RequestContext<'_>) -> ApiResult {
    if !request.caller.has_scope(&Scope::Catalog) {
        return Err(ApiError::unauthorized("the token's scope does not cover the catalog"));
    }
    let mut names = request.registry.store.repositories(&[layout::MANIFESTS]).await?;
    names.retain(|name| request.has_right(Right::Read, name));
    paged(request, &names, |names| json!({"repositories": names}))
}
