//! OCI distribution 1.1 and the Notary v2 prototype's `referrer-metadata`: from a request to its answer.

mod blobs;
mod context;
mod error;
mod listing;
mod manifests;
mod mirrored;
mod ranges;
mod referrers;
mod reply;
mod route;
mod uploads;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use axum::body::Body;
use http::{Method, Request, Response, StatusCode, header, request::Parts};
use hyper::body::Incoming;

use crate::access::{Caller, Right};
use crate::registry::Registry;
use context::RequestContext;
use error::{ApiError, ApiResult};
use reply::Reply;
use route::{Resource, Route};

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

fn is_read_method(method: &Method) -> bool {
    matches!(*method, Method::GET | Method::HEAD)
}

pub async fn handle(registry: Arc<Registry>, peer: SocketAddr, request: Request<Incoming>) -> Response<Body> {
    // hyper drops the future of a client that goes away, and even a GET can write. On a task of its own it runs to its
    // end, so a client that retries finds the work done.
    let response = tokio::spawn(handle_and_log(registry, peer, request)).await;
    response.unwrap_or_else(|_| Reply::new(StatusCode::INTERNAL_SERVER_ERROR).into_response())
}

async fn handle_and_log(registry: Arc<Registry>, peer: SocketAddr, request: Request<Incoming>) -> Response<Body> {
    let started = Instant::now();
    let (head, body) = request.into_parts();
    let route = Route::parse(head.uri.path());
    let label = route.as_ref().map_or("other", Route::label);
    let mut caller = Caller::Anonymous;
    let result = async { dispatch(&registry, &head, route?, body, &mut caller).await };
    let reply = result.await.unwrap_or_else(ApiError::reply);
    let method = &head.method;
    let path = head.uri.path();
    let status = reply.status();
    registry.metrics.count_request(label, method, status, started.elapsed());
    let user = match &caller {
        Caller::User(name) => Some(name.as_str()),
        Caller::Anonymous => None,
    };

    // Manifest pushes and deletes are logged by default, and other requests only with `-v`.
    if !is_read_method(method) && label != "upload" {
        tracing::info!(status = status.as_u16(), %peer, user, "{method} {path}");
    } else {
        tracing::debug!(status = status.as_u16(), %peer, user, "{method} {path}");
    }

    reply
        .protocol("docker-distribution-api-version", "registry/2.0")
        .header(header::X_CONTENT_TYPE_OPTIONS, "nosniff")
        .into_response()
}

async fn dispatch(registry: &Registry, head: &Parts, route: Route, body: Incoming, caller: &mut Caller) -> ApiResult {
    if !is_read_method(&head.method) && !matches!(route, Route::Repository(..)) {
        return Err(wrong_method(&head.method));
    }
    if matches!(route, Route::Base | Route::Catalog | Route::Repository(..)) {
        let authorization = head.headers.get(header::AUTHORIZATION).map(|value| value.as_bytes());
        let identified = registry.access.identify(authorization).await?;
        *caller = identified.ok_or_else(|| ApiError::unauthorized("the name or the password is wrong"))?;
    }

    let request = RequestContext { registry, head, caller: caller.clone() };
    match route {
        Route::Health => Ok(Reply::ok().text("text/plain", "ok\n".into())),
        Route::Ready => {
            registry.store.exists(crate::store::layout::COLLECTOR).await?;
            Ok(Reply::ok().text("text/plain", "ok\n".into()))
        }
        Route::Metrics => Ok(Reply::ok().text(OPEN_METRICS, registry.metrics.text())),
        // Many clients send credentials only if this route asks for them.
        Route::Base | Route::Catalog if request.caller == Caller::Anonymous && registry.access.has_users() => {
            Err(ApiError::unauthorized("log in first"))
        }
        Route::Base => Ok(Reply::ok().text("application/json", "{}".into())),
        Route::Catalog => listing::catalog(&request).await,
        Route::Repository(name, resource) if is_read_method(&head.method) => {
            read(&request, &local_name(&request, name)?, resource).await
        }
        Route::Repository(name, resource) => Box::pin(write(&request, &name, resource, body)).await,
    }
}

/// containerd tells a mirror in the parameter `ns` which registry it means.
fn local_name(request: &RequestContext<'_>, name: String) -> ApiResult<String> {
    let Some(host) = request.query("ns") else { return Ok(name) };
    let unknown = || ApiError::not_found("NAME_UNKNOWN", "this is no mirror of the registry in the parameter ns");
    request.registry.config.mirror.local_name(&host, &name).ok_or_else(unknown)
}

fn wrong_method(method: &Method) -> ApiError {
    ApiError::unsupported(format!("this route does not take {method}"))
}

async fn read(request: &RequestContext<'_>, name: &str, resource: Resource) -> ApiResult {
    // Whoever may push must be able to ask what is there already.
    let for_push = matches!(resource, Resource::Upload(_)) || request.is_head();
    if !(for_push && request.may_upload(name)) {
        let right = if matches!(resource, Resource::Upload(_)) { Right::Push } else { Right::Read };
        request.require(right, name)?;
    }

    let repository = request.registry.store.repository(name);
    if let Some(mirrored) = request.registry.mirror.as_ref().and_then(|mirror| mirror.repository(name)) {
        request.require(Right::Read, name)?;
        return Box::pin(mirrored::read(request, &mirrored, repository, resource)).await;
    }

    match resource {
        Resource::Blob(digest) => blobs::get(request, repository, &digest).await,
        Resource::Manifest(name) => manifests::get(request, repository, &name).await,
        Resource::Referrers(subject) => {
            referrers::list(request, repository, &subject, Box::pin(repository.referrers().of(&subject)).await?).await
        }
        Resource::ReferrerMetadata(name) => {
            let subject = manifests::find(repository, &name).await?.digest().clone();
            referrers::metadata(request, repository, &subject, Box::pin(repository.referrers().of(&subject)).await?)
                .await
        }
        Resource::Tags => listing::stored_tags(request, repository).await,
        Resource::Upload(id) => uploads::status(repository, id).await,
        Resource::Uploads => Err(wrong_method(&request.head.method)),
    }
}

async fn write(request: &RequestContext<'_>, name: &str, resource: Resource, body: Incoming) -> ApiResult {
    let method = &request.head.method;
    if *method == Method::DELETE && !matches!(resource, Resource::Upload(_)) {
        request.require(Right::Delete, name)?;
    } else if !request.may_upload(name) {
        request.require(Right::Push, name)?;
    }

    if request.registry.config.read_only {
        return Err(ApiError::unsupported("the registry is read-only"));
    }
    if request.registry.config.mirror.origin(name).is_some() {
        return Err(ApiError::unsupported(format!("{name} is a mirror's copy; change it upstream")));
    }

    let repository = request.registry.store.repository(name);
    let content = request.content(body);
    match (method, resource) {
        (&Method::POST, Resource::Uploads) => uploads::start(request, repository, content).await,
        (&Method::PATCH, Resource::Upload(id)) => uploads::append(request, repository, id, content).await,
        (&Method::PUT, Resource::Upload(id)) => uploads::finish(request, repository, id, content).await,
        (&Method::DELETE, Resource::Upload(id)) => uploads::cancel(repository, id).await,
        (&Method::DELETE, Resource::Blob(digest)) => blobs::delete(repository, &digest).await,
        (&Method::PUT, Resource::Manifest(name)) => manifests::put(request, repository, &name, content).await,
        (&Method::DELETE, Resource::Manifest(name)) => manifests::delete(repository, &name).await,
        _ => Err(wrong_method(method)),
    }
}
