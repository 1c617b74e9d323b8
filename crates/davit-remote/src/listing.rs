//! A list that comes in pages, each with a `Link` to the next (distribution-spec, "Listing Tags").

use std::collections::HashSet;

use davit_base::{Error, ErrorKind, Result, units::Size};
use reqwest::Method;
use reqwest::header::LINK;
use url::Url;

use crate::auth::Access;
use crate::endpoint::Endpoint;
use crate::error::{Attempt, Failure};
use crate::request::Request;
use crate::response::Response;

/// Limits on one listing, over all its pages. A tiny JSON value takes many times its bytes once it is parsed, so values
/// are counted too, by their commas.
const MAX_BYTES: u64 = 64 << 20;
const MAX_VALUES: usize = 1_000_000;
pub(crate) const MAX_PAGES: usize = 10_000;

/// The items of the listing whose first page is `response`. A link to an earlier page ends the listing. A page that
/// fails, fails the listing: part of a list must not pass for the whole.
pub(crate) async fn read_pages<T>(
    endpoint: &Endpoint,
    access: &Access<'_>,
    mut response: Response,
    max_pages: usize,
    mut parse: impl FnMut(&[u8]) -> serde_json::Result<Vec<T>>,
) -> Attempt<Vec<T>> {
    let mut items = Vec::new();
    let mut visited = HashSet::from([response.url().clone()]);
    let mut bytes = 0;
    let mut values = 0;
    loop {
        let page = response.read(MAX_BYTES).await?;
        let invalid = |cause: String| Error::invalid(format!("{}: {cause:.300}", response.request));
        bytes += page.len() as u64;
        if bytes > MAX_BYTES || visited.len() > max_pages {
            return Err(
                invalid(format!("the list passes the limit of {} or {max_pages} pages", Size(MAX_BYTES))).into()
            );
        }
        values += page.split(|byte| *byte == b',').count();
        if values > MAX_VALUES {
            return Err(invalid(format!("the list passes the limit of {MAX_VALUES} values")).into());
        }
        items.extend(parse(&page).map_err(|cause| invalid(cause.to_string()).with_source(cause))?);

        let Some(next) = next_page(endpoint, &response)? else { return Ok(items) };
        if !visited.insert(next.clone()) {
            return Ok(items);
        }
        let sent = endpoint.send(Request::new(Method::GET, next), access).await?;
        response = sent.error_for_status().await.map_err(missing_page_is_outage)?;
    }
}

/// A 404 for a later page must not read as "there is no such list".
fn missing_page_is_outage(failure: Failure) -> Failure {
    match failure.kind() {
        ErrorKind::NotFound => Error::from(failure).with_kind(ErrorKind::Network).into(),
        _ => failure,
    }
}

fn next_page(endpoint: &Endpoint, response: &Response) -> Result<Option<Url>> {
    let mut headers = response.headers().get_all(LINK).iter().filter_map(|value| value.to_str().ok());
    headers.find_map(next_link).map(|link| endpoint.transport.resolve_link(response.url(), link)).transpose()
}

/// The target of `rel="next"` in a `Link` header (RFC 8288).
fn next_link(header: &str) -> Option<&str> {
    let mut links = header.split('<').filter_map(|link| link.split_once('>'));
    links.find(|(_, parameters)| is_next(parameters)).map(|(target, _)| target)
}

fn is_next(parameters: &str) -> bool {
    let mut parameters = parameters.split([';', ',']).filter_map(|parameter| parameter.split_once('='));
    let Some((_, relations)) = parameters.find(|(name, _)| name.trim().eq_ignore_ascii_case("rel")) else {
        return false;
    };
    relations.split(['"', ' ']).any(|relation| relation.eq_ignore_ascii_case("next"))
}
