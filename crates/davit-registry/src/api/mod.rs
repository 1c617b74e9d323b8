//! OCI distribution 1.1 and the Notary v2 prototype's `referrer-metadata`: from a request to its answer.

mod blobs;
mod context;
mod error;
mod immutable;
mod listing;
mod manifests;
mod mirrored;
mod ranges;
mod referrers;
mod reply;
mod route;
mod token;
mod uploads;

use http::{Method, StatusCode, header};
use hyper::body::Incoming;

use crate::auth::{Action, Right, Scope};
pub use context::RequestContext;
pub use error::{ApiError, ApiResult};
pub use reply::Reply;
use route::Resource;
pub use route::Route;
pub use token::BASIC_CHALLENGE;

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// Stored content is never a page, even to a browser that ignores its media type.
const CONTENT_SECURITY_POLICY: &str = "default-src 'none'; sandbox";

pub async fn handle(request: &mut RequestContext<'_>, route: ApiResult<Route>, body: Incoming) -> Reply {
    let is_token_request = matches!(route, Ok(Route::Token));
    let scope = route.as_ref().ok().and_then(|route| needed_scope(request, route));
    let result = async { dispatch(request, route?, body).await };
    let mut reply = result.await.unwrap_or_else(ApiError::reply);

    if reply.status() == StatusCode::UNAUTHORIZED {
        reply = if is_token_request {
            reply.header(header::WWW_AUTHENTICATE, BASIC_CHALLENGE)
        } else {
            token::add_challenges(request, scope.as_ref(), reply)
        };
    }
    reply
        .protocol("docker-distribution-api-version", "registry/2.0")
        .header(header::CONTENT_SECURITY_POLICY, CONTENT_SECURITY_POLICY)
}

/// The scope that a client must ask for to make this request with a token.
fn needed_scope(request: &RequestContext<'_>, route: &Route) -> Option<Scope> {
    let Route::Repository(name, resource) = route else { return (*route == Route::Catalog).then_some(Scope::Catalog) };
    let actions: &[Action] = match resource {
        Resource::Uploads | Resource::Upload(_) => &[Action::Pull, Action::Push],
        _ if request.is_read() => &[Action::Pull],
        _ if request.head.method == Method::DELETE => &[Action::Delete],
        _ => &[Action::Pull, Action::Push],
    };
    Some(Scope::repository(name, actions))
}

async fn dispatch(request: &mut RequestContext<'_>, route: Route, body: Incoming) -> ApiResult {
    let registry = request.registry;
    let method = &request.head.method;
    let takes_method = match route {
        Route::Repository(..) => true,
        Route::Token => matches!(*method, Method::GET | Method::POST),
        _ => request.is_read(),
    };
    if !takes_method {
        return Err(wrong_method(method));
    }
    if matches!(route, Route::Base | Route::Catalog | Route::Repository(..)) {
        request.authenticate().await?;
    }

    let has_credentials = request.caller.user.is_some() || request.caller.scopes.is_some();
    match route {
        Route::Health => Ok(Reply::ok().text("text/plain", "ok\n".into())),
        Route::Ready => {
            registry.store.storage.check_reachable().await?;
            Ok(Reply::ok().text("text/plain", "ok\n".into()))
        }
        Route::Metrics => Ok(Reply::ok().text(OPEN_METRICS, registry.metrics.text())),
        Route::Token => {
            let content = request.content(body);
            Box::pin(token::issue(request, content)).await
        }
        // Many clients send credentials only if this route asks for them.
        Route::Base | Route::Catalog if !has_credentials && registry.access.has_users() => {
            Err(ApiError::unauthorized("log in first"))
        }
        Route::Base => Ok(Reply::ok().text("application/json", "{}".into())),
        Route::Catalog => listing::catalog(request).await,
        Route::Repository(name, resource) if request.is_read() => {
            let name = local_name(request, name)?;
            read(request, &name, resource).await
        }
        Route::Repository(name, resource) => Box::pin(write(request, &name, resource, body)).await,
    }
}

/// containerd tells a mirror in the parameter `ns` which registry it means.
fn local_name(request: &mut RequestContext<'_>, name: String) -> ApiResult<String> {
    let Some(host) = request.query("ns") else { return Ok(name) };
    let unknown = || ApiError::not_found("NAME_UNKNOWN", "this is no mirror of the registry in the parameter ns");
    let local = request.registry.config.mirror.local_name(&host, &name).ok_or_else(unknown)?;

    // The client asks for a token under the name that it knows. The rules still go by the local name.
    if request.caller.has_scope(&Scope::repository(&name, &[Action::Pull]))
        && let Some(scopes) = &mut request.caller.scopes
    {
        scopes.push(Scope::repository(&local, &[Action::Pull]));
    }
    Ok(local)
}

fn wrong_method(method: &Method) -> ApiError {
    ApiError::unsupported(format!("this route does not take {method}"))
}

async fn read(request: &RequestContext<'_>, name: &str, resource: Resource) -> ApiResult {
    // Whoever may push must be able to ask what is there already.
    if matches!(resource, Resource::Upload(_)) {
        request.require_upload(name)?;
    } else if !(request.is_head() && request.may_upload(name)) {
        request.require(Right::Read, name)?;
    }

    let repository = request.registry.store.repository(name);
    if let Some(mirrored) = request.registry.mirrored(name) {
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
    } else {
        request.require_upload(name)?;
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
