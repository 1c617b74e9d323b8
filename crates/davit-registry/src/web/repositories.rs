//! The front page: the repositories that the visitor may read.

use askama::Template;
use davit_base::Result;
use http::StatusCode;

use super::format::{self, When};
use super::frame::{self, Frame, PAGE_SIZE, Pager, Search};
use super::tags::MAX_COUNTED_TAGS;
use crate::api::{ApiResult, RequestContext};
use crate::auth::Right;
use crate::registry::Registry;
use crate::store::{layout, try_map_concurrent};

#[derive(Template)]
#[template(path = "repositories.html")]
struct RepositoriesPage {
    frame: Frame,
    search: Search,
    count: String,
    rows: Vec<Row>,
    pager: Pager,
}

struct Row {
    /// All of the name up to its last slash, and the rest.
    namespace: String,
    leaf: String,
    origin: Option<String>,
    tags: String,
    /// `None` if there are no tags, or too many to look at.
    last_push: Option<When>,
}

async fn row(registry: &Registry, name: String) -> Result<Row> {
    let mut tags = registry.store.repository(&name).tags().page("", MAX_COUNTED_TAGS + 1).await?;
    let is_complete = tags.len() <= MAX_COUNTED_TAGS;
    tags.retain(|tag| !davit_oci::is_attachment_tag(&tag.name));

    let (namespace, leaf) = name.split_at(name.rfind('/').map_or(0, |slash| slash + 1));
    Ok(Row {
        namespace: namespace.to_owned(),
        leaf: leaf.to_owned(),
        origin: registry.config.mirror.origin(&name).map(|origin| origin.to_string()),
        tags: if is_complete {
            format::count(tags.len(), "tag", "tags")
        } else {
            format!("over {}", format::count(tags.len().saturating_sub(1), "tag", "tags"))
        },
        last_push: tags.iter().map(|tag| tag.modified).max().filter(|_| is_complete).map(When::of_file),
    })
}

/// It answers 200 to a visitor who may see nothing, since health checks ask for it too.
pub async fn page(request: &RequestContext<'_>) -> ApiResult {
    let registry = request.registry;
    let search = Search::of(request);
    let mut names = Vec::new();
    if request.caller.user.is_some() || registry.access.admits_anonymous() {
        names = registry.store.repositories(&[layout::MANIFESTS]).await?;
    }
    names.retain(|name| search.matches(name) && request.may(Right::Read, name));
    let count = format::count(names.len(), "repository", "repositories");

    let after = request.query("last").unwrap_or_default();
    names.retain(|name| *name > after);
    let last = (names.len() > PAGE_SIZE).then(|| names[PAGE_SIZE - 1].as_str());
    let pager = Pager::new(request, &[("q", &search.text)], last);
    names.truncate(PAGE_SIZE);

    let rows = try_map_concurrent(names, |name| row(registry, name)).await?;
    frame::render(StatusCode::OK, &RepositoriesPage { frame: Frame::new(request), search, count, rows, pager })
}
