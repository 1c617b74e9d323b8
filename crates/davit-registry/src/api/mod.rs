//! OCI distribution 1.1 and the Notary v2 prototype's `referrer-metadata`: from a request to its answer.

mod blobs;
mod call;
mod failure;
mod listing;
mod manifests;
mod mirrored;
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

use crate::Registry;
use crate::access::{Caller, Right};
use call::Call;
use failure::{Answer, Failure};
use reply::Reply;
use route::{Resource, Route};

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

fn only_reads(method: &Method) -> bool {
    matches!(*method, Method::GET | Method::HEAD)
}

pub async fn answer(registry: Arc<Registry>, peer: SocketAddr, request: Request<Incoming>) -> Response<Body> {
    // hyper drops the future of a client that goes away, and even a GET can write. On a task of its own it runs to its
    // end, so a client that retries finds the work done.
    let answered = tokio::spawn(observed(registry, peer, request)).await;
    answered.unwrap_or_else(|_| Reply::new(StatusCode::INTERNAL_SERVER_ERROR).0)
}

/// Answers, counts and logs.
async fn observed(registry: Arc<Registry>, peer: SocketAddr, request: Request<Incoming>) -> Response<Body> {
    let (started, (head, body)) = (Instant::now(), request.into_parts());
    let route = Route::parse(head.uri.path());
    let label = route.as_ref().map_or("other", Route::label);
    let mut caller = Caller::Anonymous;
    let answer = async { dispatch(&registry, &head, route?, body, &mut caller).await };
    let reply = answer.await.unwrap_or_else(Failure::reply);
    let (method, path, status) = (&head.method, head.uri.path(), reply.0.status());
    registry.metrics.answered(label, method, status, started.elapsed());
    let user = match &caller {
        Caller::User(name) => Some(name.as_str()),
        Caller::Anonymous => None,
    };
    // Who changed a manifest or deleted something is worth a line of the usual log; the rest is not.
    if !only_reads(method) && label != "upload" {
        tracing::info!(status = status.as_u16(), %peer, user, "{method} {path}");
    } else {
        tracing::debug!(status = status.as_u16(), %peer, user, "{method} {path}");
    }
    reply
        .protocol("docker-distribution-api-version", "registry/2.0")
        .header(header::X_CONTENT_TYPE_OPTIONS, "nosniff")
        .0
}

async fn dispatch(registry: &Registry, head: &Parts, route: Route, body: Incoming, caller: &mut Caller) -> Answer {
    if !only_reads(&head.method) && !matches!(route, Route::In(..)) {
        return Err(wrong_method(&head.method));
    }
    if matches!(route, Route::Base | Route::Catalog | Route::In(..)) {
        let authorization = head.headers.get(header::AUTHORIZATION).map(|value| value.as_bytes());
        let identified = registry.access.identify(authorization).await?;
        *caller = identified.ok_or_else(|| Failure::unauthorized("the name or the password is wrong"))?;
    }
    let call = Call { registry, head, caller: caller.clone() };
    match route {
        Route::Health => Ok(Reply::ok().text("text/plain", "ok\n".into())),
        Route::Ready => {
            registry.store.exists(crate::store::layout::COLLECTOR).await?;
            Ok(Reply::ok().text("text/plain", "ok\n".into()))
        }
        Route::Metrics => Ok(Reply::ok().text(OPEN_METRICS, registry.metrics.text())),
        // Many clients send credentials only if this route asks for them.
        Route::Base | Route::Catalog if call.caller == Caller::Anonymous && registry.access.has_users() => {
            Err(Failure::unauthorized("log in first"))
        }
        Route::Base => Ok(Reply::ok().text("application/json", "{}".into())),
        Route::Catalog => listing::catalog(&call).await,
        Route::In(name, resource) if only_reads(&head.method) => read(&call, &local_name(&call, name)?, resource).await,
        Route::In(name, resource) => Box::pin(write(&call, &name, resource, body)).await,
    }
}

/// containerd tells a mirror in the parameter `ns` which registry it means.
fn local_name(call: &Call<'_>, name: String) -> Answer<String> {
    let Some(host) = call.query("ns") else { return Ok(name) };
    let unknown = || Failure::unknown("NAME_UNKNOWN", "this is no mirror of the registry in the parameter ns");
    call.registry.config.mirror.local_name(&host, &name).ok_or_else(unknown)
}

fn wrong_method(method: &Method) -> Failure {
    Failure::unsupported(format!("this route does not take {method}"))
}

async fn read(call: &Call<'_>, name: &str, resource: Resource) -> Answer {
    // Whoever may push must be able to ask what is there already.
    let for_push = matches!(resource, Resource::Upload(_)) || call.is_head();
    if !(for_push && call.may_upload(name)) {
        call.require(if matches!(resource, Resource::Upload(_)) { Right::Push } else { Right::Read }, name)?;
    }
    let repository = call.registry.store.repository(name);
    if let Some(mirrored) = call.registry.mirror.as_ref().and_then(|mirror| mirror.repository(name)) {
        call.require(Right::Read, name)?;
        return Box::pin(mirrored::read(call, &mirrored, repository, resource)).await;
    }
    match resource {
        Resource::Blob(digest) => blobs::get(call, repository, &digest).await,
        Resource::Manifest(name) => manifests::get(call, repository, &name).await,
        Resource::Referrers(subject) => {
            referrers::list(call, repository, &subject, Box::pin(repository.referrers(&subject)).await?).await
        }
        Resource::ReferrerMetadata(name) => {
            let subject = manifests::find(repository, &name).await?.digest().clone();
            referrers::metadata(call, repository, &subject, Box::pin(repository.referrers(&subject)).await?).await
        }
        Resource::Tags => listing::tags(call, repository, repository.tags().await?),
        Resource::Upload(id) => uploads::status(repository, id).await,
        Resource::Uploads => Err(wrong_method(&call.head.method)),
    }
}

async fn write(call: &Call<'_>, name: &str, resource: Resource, body: Incoming) -> Answer {
    let method = &call.head.method;
    if *method == Method::DELETE && !matches!(resource, Resource::Upload(_)) {
        call.require(Right::Delete, name)?;
    } else if !call.may_upload(name) {
        call.require(Right::Push, name)?;
    }
    if call.registry.config.read_only {
        return Err(Failure::unsupported("the registry is read-only"));
    }
    if call.registry.config.mirror.origin(name).is_some() {
        return Err(Failure::unsupported(format!("{name} is a mirror's copy; change it upstream")));
    }
    let (repository, content) = (call.registry.store.repository(name), call.content(body));
    match (method, resource) {
        (&Method::POST, Resource::Uploads) => uploads::start(call, repository, content).await,
        (&Method::PATCH, Resource::Upload(id)) => uploads::append(call, repository, id, content).await,
        (&Method::PUT, Resource::Upload(id)) => uploads::finish(call, repository, id, content).await,
        (&Method::DELETE, Resource::Upload(id)) => uploads::cancel(repository, id).await,
        (&Method::DELETE, Resource::Blob(digest)) => blobs::delete(repository, &digest).await,
        (&Method::PUT, Resource::Manifest(name)) => manifests::put(call, repository, &name, content).await,
        (&Method::DELETE, Resource::Manifest(name)) => manifests::delete(repository, &name).await,
        _ => Err(wrong_method(method)),
    }
}
