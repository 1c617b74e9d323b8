//! Hands each request to the API or to the web pages, and then counts and logs it.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::body::Body;
use http::{Request, Response, StatusCode, header};
use hyper::body::Incoming;

use crate::access_log::Record;
use crate::api::{self, Reply, RequestContext, Route};
use crate::registry::Registry;
use crate::web::{self, Page};

pub async fn handle(registry: Arc<Registry>, peer: SocketAddr, request: Request<Incoming>) -> Response<Body> {
    // hyper drops the future of a client that goes away, and even a GET can write. On a task of its own it runs to its
    // end, so a client that retries finds the work done.
    let response = tokio::spawn(handle_and_log(registry, peer, request)).await;
    response.unwrap_or_else(|_| Reply::new(StatusCode::INTERNAL_SERVER_ERROR).into_response())
}

async fn handle_and_log(registry: Arc<Registry>, peer: SocketAddr, request: Request<Incoming>) -> Response<Body> {
    let started = Instant::now();
    let (head, body) = request.into_parts();
    let mut request = RequestContext::new(&registry, &head, peer);

    let label;
    let reply = if registry.config.web
        && let Some(page) = Page::of(&head)
    {
        label = "page";
        Box::pin(web::handle(&mut request, page)).await
    } else {
        let route = Route::parse(head.uri.path());
        label = route.as_ref().map_or("other", Route::label);
        api::handle(&mut request, route, body).await
    };

    log(&request, label, &reply, started.elapsed());
    reply.header(header::X_CONTENT_TYPE_OPTIONS, "nosniff").into_response()
}

/// `label` is the route's name in the metrics.
fn log(request: &RequestContext<'_>, label: &'static str, reply: &Reply, took: Duration) {
    let method = &request.head.method;
    let path = request.head.uri.path();
    let status = reply.status().as_u16();
    let user = request.caller.user.as_deref();
    let peer = request.peer;
    let client = request.client_address();
    request.registry.metrics.count_request(label, method, reply.status(), took);

    // Manifest pushes and deletes are logged by default, and other requests only with `-v`.
    if request.is_read() || matches!(label, "upload" | "token") {
        tracing::debug!(status, %peer, %client, user, "{method} {path}");
    } else {
        tracing::info!(status, %peer, %client, user, "{method} {path}");
    }

    if let Some(access_log) = &request.registry.access_log {
        access_log.write(&Record {
            time: jiff::Timestamp::now(),
            client,
            user,
            method: method.as_str(),
            path,
            status,
            bytes: if request.is_head() { 0 } else { reply.content_length() },
            duration_ms: took.as_micros() as f64 / 1000.0,
            user_agent: request.header(header::USER_AGENT),
        });
    }
}
