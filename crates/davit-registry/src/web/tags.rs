//! A repository's page: its tags, each with its time, size, platforms and verdict.

use askama::Template;
use davit_base::Result;
use davit_oci::{Digest, is_attachment_tag};
use davit_publish::tree::NodeKind;
use davit_trust::Trust;
use http::StatusCode;

use super::format::{self, When};
use super::frame::{self, Frame, PAGE_SIZE, Pager, Search};
use super::summary::Summary;
use super::verdict::Verdict;
use super::view::RepositoryView;
use crate::api::{ApiError, ApiResult, RequestContext};
use crate::error::StoreError;
use crate::storage::Subfolder;
use crate::store::immutable::ImmutableTags;
use crate::store::{Repository, try_map_concurrent};

/// A page looks at this many tags unasked. A repository with more is shown by name, which needs only the tags on the
/// page, and all are read only to search them or to sort them by time.
pub const MAX_COUNTED_TAGS: usize = 1000;

/// A row names this many platforms, and counts the others.
const MAX_NAMED_PLATFORMS: usize = 3;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Order {
    Newest,
    Name,
}

#[derive(Template)]
#[template(path = "tags.html")]
struct TagsPage<'a> {
    frame: Frame,
    name: &'a str,
    origin: Option<String>,
    search: Search,
    /// The parameter `sort`, or empty.
    sort: String,
    count: String,
    is_by_name: bool,
    newest_link: String,
    name_link: String,
    rows: Vec<Row>,
    pager: Pager,
}

struct Row {
    name: String,
    pushed: When,
    is_immutable: bool,
    /// `None` if the manifest is gone or cannot be read.
    content: Option<Content>,
}

struct Content {
    digest: Digest,
    size: String,
    /// Platforms, or else the kind of artifact.
    chips: Vec<String>,
    verdict: Verdict,
}

/// The tags of one page and, if more follow, one more.
struct Listing {
    tags: Vec<Subfolder>,
    order: Order,
    /// How many match the search. `None` if not all were read.
    total: Option<usize>,
}

async fn list(repository: Repository<'_>, search: &Search, order: Option<Order>, after: &str) -> Result<Listing> {
    let needs_all = !search.is_empty() || order == Some(Order::Newest);
    let limit = if needs_all { usize::MAX } else { MAX_COUNTED_TAGS + 1 };
    let mut tags = repository.tags().page("", limit).await?;
    if tags.len() == limit {
        return Ok(Listing { tags: list_by_name(repository, after).await?, order: Order::Name, total: None });
    }

    tags.retain(|tag| !is_attachment_tag(&tag.name) && search.matches(&tag.name));
    let total = Some(tags.len());
    let order = order.unwrap_or(Order::Newest);
    let start = match order {
        Order::Name => tags.partition_point(|tag| tag.name.as_str() <= after),
        Order::Newest => {
            tags.sort_by_key(|tag| std::cmp::Reverse(tag.modified));
            tags.iter().position(|tag| tag.name == after).map_or(0, |position| position + 1)
        }
    };
    Ok(Listing { tags: tags.into_iter().skip(start).take(PAGE_SIZE + 1).collect(), order, total })
}

/// Reads on past the tags that hold signatures, which have no rows.
async fn list_by_name(repository: Repository<'_>, after: &str) -> Result<Vec<Subfolder>> {
    let mut tags = Vec::new();
    let mut after = after.to_owned();
    let mut limit = PAGE_SIZE + 1;
    while tags.len() <= PAGE_SIZE {
        let batch = repository.tags().page(&after, limit).await?;
        let Some(last) = batch.last() else { break };
        after.clone_from(&last.name);
        tags.extend(batch.into_iter().filter(|tag| !is_attachment_tag(&tag.name)));
        limit = limit.saturating_mul(8);
    }
    tags.truncate(PAGE_SIZE + 1);
    Ok(tags)
}

async fn content(view: &RepositoryView<'_>, trust: &Trust, tag: &str) -> Result<Option<Content>> {
    let digest = match view.repository.tags().get(tag).await {
        Err(error) if StoreError::is_corrupt(&error) => None,
        digest => digest?,
    };
    let Some(digest) = digest else { return Ok(None) };
    let Some(manifest) = view.repository.readable_manifest(&digest).await? else { return Ok(None) };
    let summary = Summary::of(view, &manifest).await?;
    let verdict = Verdict::of(view, trust, &view.reference(Some(tag), None), &manifest).await?;

    let mut chips = summary.platforms;
    if chips.is_empty() {
        chips.push(NodeKind::of(&manifest).name().to_owned());
    } else if chips.len() > MAX_NAMED_PLATFORMS {
        let others = chips.split_off(MAX_NAMED_PLATFORMS - 1).len();
        chips.push(format!("+{others} more"));
    }
    Ok(Some(Content { digest, size: summary.size.to_string(), chips, verdict }))
}

async fn row(view: &RepositoryView<'_>, trust: &Trust, immutable: &ImmutableTags, tag: Subfolder) -> Result<Row> {
    Ok(Row {
        pushed: When::of_file(tag.modified),
        is_immutable: view.is_immutable(immutable, &tag.name),
        content: content(view, trust, &tag.name).await?,
        name: tag.name,
    })
}

pub async fn page(request: &RequestContext<'_>, name: &str) -> ApiResult {
    let view = RepositoryView::open(request, name)?;
    if !view.repository.exists().await? {
        return Err(ApiError::not_found("NAME_UNKNOWN", format!("there is no repository {name}")));
    }
    let search = Search::of(request);
    let sort = request.query("sort").unwrap_or_default();
    let order = match sort.as_str() {
        "newest" => Some(Order::Newest),
        "name" => Some(Order::Name),
        _ => None,
    };

    let Listing { mut tags, order, total } =
        list(view.repository, &search, order, &request.query("last").unwrap_or_default()).await?;
    let last = (tags.len() > PAGE_SIZE).then(|| tags[PAGE_SIZE - 1].name.as_str());
    let pager = Pager::new(request, &[("q", &search.text), ("sort", &sort)], last);
    tags.truncate(PAGE_SIZE);

    let trust = request.registry.trust.get();
    let immutable = ImmutableTags::load(view.repository.store).await?;
    let rows = try_map_concurrent(tags, |tag| row(&view, &trust, &immutable, tag)).await?;

    let page = TagsPage {
        frame: Frame::new(request),
        name,
        origin: view.origin(),
        count: total.map_or_else(|| "Tags".to_owned(), |total| format::count(total, "tag", "tags")),
        is_by_name: order == Order::Name,
        newest_link: frame::link(request, &[("q", &search.text), ("sort", "newest")]),
        name_link: frame::link(request, &[("q", &search.text), ("sort", "name")]),
        search,
        sort,
        rows,
        pager,
    };
    frame::render(StatusCode::OK, &page)
}
