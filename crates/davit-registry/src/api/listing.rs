//! distribution-spec, "Listing Tags", and the catalog, which is paged the same way.

use http::header;
use serde_json::json;

use super::failure::{Answer, Failure};
use super::{call::Call, reply::Reply};
use crate::access::Right;
use crate::store::{Repository, layout};

/// The `n` and `last` of a request.
pub struct Page {
    pub size: Option<usize>,
    pub after: String,
}

impl Page {
    pub fn of(call: &Call<'_>) -> Answer<Self> {
        let size = call.query("n").map(|size| size.parse()).transpose();
        let size = size.map_err(|_| Failure::bad("PAGINATION_NUMBER_INVALID", "n is not a number of entries"))?;
        Ok(Self { size, after: call.query("last").unwrap_or_default() })
    }

    /// Adds the link to the page after `last`: the same request, but for that.
    pub fn link(call: &Call<'_>, reply: Reply, last: &str) -> Reply {
        let kept = url::form_urlencoded::parse(call.head.uri.query().unwrap_or_default().as_bytes());
        let mut query = url::form_urlencoded::Serializer::new(String::new());
        query.extend_pairs(kept.filter(|(key, _)| key != "last")).append_pair("last", last);
        reply.header(header::LINK, format!("<{}?{}>; rel=\"next\"", call.head.uri.path(), query.finish()))
    }
}

fn paged(call: &Call<'_>, sorted: &[String], body: impl Fn(&[String]) -> serde_json::Value) -> Answer {
    let page = Page::of(call)?;
    let rest = &sorted[sorted.partition_point(|name| *name <= page.after)..];
    let (shown, more) = rest.split_at(page.size.unwrap_or(usize::MAX).min(rest.len()));
    let reply = Reply::ok().json("application/json", &body(shown));
    Ok(match shown.last() {
        Some(last) if !more.is_empty() => Page::link(call, reply, last),
        _ => reply,
    })
}

pub fn tags(call: &Call<'_>, repository: Repository<'_>, tags: Option<Vec<String>>) -> Answer {
    let name = repository.keys.0;
    let tags = tags.ok_or_else(|| Failure::unknown("NAME_UNKNOWN", format!("there is no repository {name}")))?;
    paged(call, &tags, |tags| json!({"name": name, "tags": tags}))
}

pub async fn catalog(call: &Call<'_>) -> Answer {
    let mut names = call.registry.store.repositories(&[layout::MANIFESTS]).await?;
    names.retain(|name| call.may(Right::Read, name));
    paged(call, &names, |names| json!({"repositories": names}))
}
