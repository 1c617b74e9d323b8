//! The read-only web pages: repositories, a repository's tags, and one image with what is attached to it.
//!
//! Whoever may push controls names, annotations and configs. So the templates escape every value, the pages have no
//! scripts, and their Content-Security-Policy allows nothing but the registry's own style sheet and icon.

mod config;
mod format;
mod frame;
mod image;
mod repositories;
mod route;
mod summary;
mod tags;
mod tree;
mod verdict;
mod view;

use std::time::Duration;

use askama::Template;
use http::{StatusCode, header};

use crate::api::{ApiError, ApiResult, BASIC_CHALLENGE, Reply, RequestContext};
use frame::Frame;
pub use route::Page;

/// Pages that are worked on at once. A page reads many objects and may verify signatures, and must not crowd out pulls.
pub const MAX_CONCURRENT_PAGES: usize = 4;

/// A request goes on when its visitor has left, so those that wait for their turn must not pile up.
const MAX_WAIT: Duration = Duration::from_secs(20);

const CONTENT_SECURITY_POLICY: &str =
    "default-src 'none'; style-src 'self'; img-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'";

#[derive(Template)]
#[template(path = "error.html")]
struct ErrorPage {
    frame: Frame,
    title: &'static str,
    message: String,
}

pub async fn handle(request: &mut RequestContext<'_>, page: Page) -> Reply {
    let reply = match dispatch(request, page).await {
        Ok(reply) => reply,
        Err(error) => error_page(request, error),
    };
    reply
        .header(header::CONTENT_SECURITY_POLICY, CONTENT_SECURITY_POLICY)
        .header(header::REFERRER_POLICY, "same-origin")
}

async fn dispatch(request: &mut RequestContext<'_>, page: Page) -> ApiResult {
    if !request.is_read() {
        return Err(ApiError::unsupported("the pages are read-only"));
    }
    if let Page::Asset { media_type, content } = page {
        let reply = Reply::ok().header(header::CACHE_CONTROL, "max-age=300");
        return Ok(reply.body(media_type, content.len() as u64, content));
    }

    request.authenticate().await?;
    let busy = |_| ApiError::new(StatusCode::SERVICE_UNAVAILABLE, "UNAVAILABLE", "the registry is busy; try again");
    let _permit = tokio::time::timeout(MAX_WAIT, request.registry.page_permits.acquire()).await.map_err(busy)?;
    match page {
        Page::Repositories => repositories::page(request).await,
        Page::Tags(name) => tags::page(request, &name).await,
        Page::Image { repository, tag, digest } => image::page(request, &repository, tag, digest).await,
        // A browser asks for a password only after a 401, and from then on sends it with every request.
        Page::Login if request.caller.user.is_none() && request.registry.access.has_users() => {
            Err(ApiError::unauthorized("log in first"))
        }
        Page::Login => Ok(Reply::new(StatusCode::SEE_OTHER).header(header::LOCATION, "/")),
        Page::Asset { .. } | Page::Unknown => Err(ApiError::not_found("UNSUPPORTED", "there is no such page")),
    }
}

fn error_page(request: &RequestContext<'_>, error: ApiError) -> Reply {
    let title = match error.status {
        StatusCode::UNAUTHORIZED => "Sign in to see this",
        StatusCode::FORBIDDEN => "No access",
        StatusCode::NOT_FOUND => "Not found",
        _ => "This page cannot be shown",
    };
    let page = ErrorPage { frame: Frame::new(request), title, message: format::sentence(&error.message) };
    let reply = frame::render(error.status, &page).unwrap_or_else(ApiError::reply);
    if error.status == StatusCode::UNAUTHORIZED {
        reply.header(header::WWW_AUTHENTICATE, BASIC_CHALLENGE)
    } else {
        reply
    }
}
