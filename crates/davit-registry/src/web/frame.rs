//! What every page has: its header, and the links between the pages of a list.

use askama::Template;
use davit_base::Error;
use http::{StatusCode, header};
use url::form_urlencoded;

use crate::api::{ApiResult, Reply, RequestContext};

/// Rows on one page of a list.
pub const PAGE_SIZE: usize = 30;

pub struct Frame {
    pub host: String,
    pub user: Option<String>,
    pub can_sign_in: bool,
}

impl Frame {
    pub fn new(request: &RequestContext<'_>) -> Self {
        let user = request.caller.user.clone();
        Self {
            host: request.public_url().host,
            can_sign_in: user.is_none() && request.registry.access.has_users(),
            user,
        }
    }
}

pub fn render(status: StatusCode, page: &impl Template) -> ApiResult {
    let html = page.render().map_err(|cause| Error::invalid(format!("cannot render a page: {cause}")))?;
    // A page depends on who asks.
    Ok(Reply::new(status).header(header::CACHE_CONTROL, "no-store").text("text/html; charset=utf-8", html))
}

/// The search box's text, and whether a name matches it: each word must occur, in any case.
pub struct Search {
    pub text: String,
    words: Vec<String>,
}

impl Search {
    pub fn of(request: &RequestContext<'_>) -> Self {
        let mut pairs = form_urlencoded::parse(request.head.uri.query().unwrap_or_default().as_bytes());
        let text =
            pairs.find(|(key, _)| key == "q").map(|(_, text)| super::format::text(text.trim())).unwrap_or_default();
        Self { words: text.split_whitespace().map(str::to_lowercase).collect(), text }
    }

    pub fn is_empty(&self) -> bool {
        self.words.is_empty()
    }

    pub fn matches(&self, name: &str) -> bool {
        self.words.iter().all(|word| name.to_lowercase().contains(word))
    }
}

/// The link to this page with these parameters. Empty ones are left out.
pub fn link(request: &RequestContext<'_>, parameters: &[(&str, &str)]) -> String {
    let mut query = form_urlencoded::Serializer::new(String::new());
    query.extend_pairs(parameters.iter().filter(|(_, value)| !value.is_empty()));
    format!("{}?{}", request.head.uri.path(), query.finish()).trim_end_matches('?').to_owned()
}

pub struct Pager {
    pub first: Option<String>,
    pub next: Option<String>,
}

impl Pager {
    /// `kept` are the parameters that every page has, and `last` is the last row if more follow.
    pub fn new(request: &RequestContext<'_>, kept: &[(&str, &str)], last: Option<&str>) -> Self {
        Self {
            first: request.query("last").map(|_| link(request, kept)),
            next: last.map(|last| link(request, &[kept, &[("last", last)]].concat())),
        }
    }
}
