//! The routes. Each answers with the JSON that the matching command prints with `--json`.

use std::sync::Arc;

use axum::extract::rejection::{BytesRejection, PathRejection, QueryRejection};
use axum::extract::{DefaultBodyLimit, Path, Query, State};
use axum::http::{Method, StatusCode, Uri, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use bytes::Bytes;
use davit_base::{Error, ErrorKind, Result, task, text};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::state::Daemon;
use crate::exposition;
use crate::instance::{self, Firecracker, Id, Spec};
use crate::maintenance::GcRequest;

/// A spec has a few hundred bytes.
const MAX_BODY_BYTES: usize = 1 << 20;

const BODY: &str = "the request's body";

type Shared = State<Arc<Daemon>>;
type Body = Result<Bytes, BytesRejection>;
type IdParameter = Result<Path<String>, PathRejection>;
type ApiResult = Result<Response, ApiError>;

pub fn all_routes(daemon: Arc<Daemon>) -> Router {
    let routes = Router::new()
        .route("/v1/status", get(status))
        .route("/v1/instances", get(list))
        .route("/v1/instances/{id}", get(show).put(create).delete(delete))
        .route("/v1/instances/{id}/firecracker", get(firecracker))
        .route("/v1/prefetch", post(prefetch))
        .route("/v1/cache", get(cache))
        .route("/v1/cache/gc", post(gc))
        .route("/v1/cache/check", post(check));
    with_common_routes(routes, daemon)
}

/// For the TCP port, which anyone may reach.
pub fn metrics_routes(daemon: Arc<Daemon>) -> Router {
    with_common_routes(Router::new(), daemon)
}

fn with_common_routes(routes: Router<Arc<Daemon>>, daemon: Arc<Daemon>) -> Router {
    let no_route = |method: Method, uri: Uri| format!("there is no route {method} {:.200}", uri.path());
    routes
        .route("/metrics", get(scrape))
        .fallback(async move |method, uri| ApiError::from(Error::not_found(no_route(method, uri))))
        .method_not_allowed_fallback(async move |method, uri| ApiError {
            status: StatusCode::METHOD_NOT_ALLOWED,
            error: Error::usage(no_route(method, uri)),
        })
        .layer(DefaultBodyLimit::max(MAX_BODY_BYTES))
        .with_state(daemon)
}

struct ApiError {
    status: StatusCode,
    error: Error,
}

impl From<Error> for ApiError {
    fn from(error: Error) -> Self {
        let status = match error.kind() {
            ErrorKind::Usage if [instance::EXISTS, instance::RUNNING].contains(&error.reason()) => StatusCode::CONFLICT,
            ErrorKind::Usage => StatusCode::BAD_REQUEST,
            ErrorKind::Cancelled => StatusCode::CONFLICT,
            ErrorKind::NotFound => StatusCode::NOT_FOUND,
            ErrorKind::Verification | ErrorKind::InvalidContent => StatusCode::UNPROCESSABLE_ENTITY,
            ErrorKind::Network | ErrorKind::Denied => StatusCode::BAD_GATEWAY,
            ErrorKind::DiskFull => StatusCode::INSUFFICIENT_STORAGE,
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        Self { status, error }
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let Self { status, error } = self;
        if status == StatusCode::INTERNAL_SERVER_ERROR {
            tracing::error!(reason = error.reason(), "{error}");
        }
        let body = json!({"error": error.to_string(), "reason": error.reason(), "hint": error.hint_text()});
        (status, Json(body)).into_response()
    }
}

fn ok(value: impl Serialize) -> ApiResult {
    Ok(Json(value).into_response())
}

fn id(parameter: IdParameter) -> Result<Id> {
    parameter.map_err(Error::usage)?.parse()
}

fn bytes(body: Body) -> Result<Bytes, ApiError> {
    body.map_err(|cause| ApiError { status: cause.status(), error: Error::usage(cause) })
}

/// An empty body stands for the defaults. A query is refused, since ignoring `?dry_run=true` would do harm.
fn options<T: DeserializeOwned + Default>(uri: &Uri, body: Body) -> Result<T, ApiError> {
    if uri.query().is_some_and(|query| !query.is_empty()) {
        return Err(Error::usage("this route takes its options as a JSON body, and no query").into());
    }
    let text = text::decode(&bytes(body)?, BODY)?;
    Ok(if text.trim().is_empty() { T::default() } else { text::parse_json(&text, BODY)? })
}

/// Runs a change to its end even if the client hangs up, so that a client that timed out finds it done when it asks again.
async fn detached<T: Send + 'static, F: Future<Output = Result<T>> + Send + 'static>(
    daemon: Arc<Daemon>,
    change: impl FnOnce(Arc<Daemon>) -> F,
) -> Result<T> {
    let change = change(Arc::clone(&daemon));
    let running = tokio::spawn(async move {
        let result = change.await;
        daemon.changed.notify_one();
        result
    });
    running.await.map_err(Error::storage)?
}

async fn status(State(daemon): Shared) -> ApiResult {
    ok(daemon.status().await?)
}

async fn scrape(State(daemon): Shared) -> ApiResult {
    let _one_at_a_time = daemon.scraping.lock().await;
    let text = daemon.node().metrics().await?;
    Ok(([(header::CONTENT_TYPE, exposition::CONTENT_TYPE)], text).into_response())
}

async fn list(State(daemon): Shared) -> ApiResult {
    ok(json!({"instances": daemon.node().instances().list().await?}))
}

async fn show(State(daemon): Shared, parameter: IdParameter) -> ApiResult {
    ok(daemon.node().instances().show(&id(parameter)?).await?)
}

async fn create(State(daemon): Shared, parameter: IdParameter, body: Body) -> ApiResult {
    let id = id(parameter)?;
    let spec = Spec::parse(&bytes(body)?, BODY)?;
    let create = |daemon: Arc<Daemon>| async move {
        daemon.node().instances().create(&id, spec, &daemon.trust_for_request()?).await
    };
    let created = detached(daemon, create).await?;
    let status = if created.created { StatusCode::CREATED } else { StatusCode::OK };
    Ok((status, Json(created)).into_response())
}

async fn delete(State(daemon): Shared, parameter: IdParameter) -> ApiResult {
    let id = id(parameter)?;
    ok(detached(daemon, |daemon| async move { daemon.node().instances().delete(&id).await }).await?)
}

async fn firecracker(
    State(daemon): Shared,
    parameter: IdParameter,
    query: Result<Query<Firecracker>, QueryRejection>,
) -> ApiResult {
    let settings = query.map_err(Error::usage)?.0.over(&daemon.node().config.firecracker)?;
    let instance = daemon.node().instances().show(&id(parameter)?).await?;
    let state_dir = daemon.node().host.state_dir.clone();
    ok(task::blocking(move || settings.config(&state_dir, &instance)).await?)
}

async fn prefetch(State(daemon): Shared, body: Body) -> ApiResult {
    let spec = Spec::parse(&bytes(body)?, BODY)?;
    ok(detached(daemon, |daemon| async move {
        daemon.node().instances().prefetch(&spec, &daemon.trust_for_request()?).await
    })
    .await?)
}

async fn cache(State(daemon): Shared) -> ApiResult {
    ok(daemon.node().cache().list().await?)
}

async fn gc(State(daemon): Shared, uri: Uri, body: Body) -> ApiResult {
    let request: GcRequest = options(&uri, body)?;
    ok(detached(daemon, |daemon| async move { daemon.node().maintenance().gc(request).await }).await?)
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
struct CheckRequest {
    repair: bool,
}

async fn check(State(daemon): Shared, uri: Uri, body: Body) -> ApiResult {
    let CheckRequest { repair } = options(&uri, body)?;
    let trust = repair.then(|| daemon.trust_for_request()).transpose()?;
    ok(detached(daemon, |daemon| async move { daemon.node().maintenance().check(trust.as_ref()).await }).await?)
}
