//! Docker's token protocol (distribution, "Token Authentication Specification" and "OAuth2 Token Authentication"): the
//! challenge in a 401, and the route that it leads to.

use davit_oci::ByteStream;
use futures_util::TryStreamExt;
use http::{Method, header};
use serde_json::json;
use url::form_urlencoded;

use super::context::RequestContext;
use super::error::{ApiError, ApiResult};
use super::reply::Reply;
use crate::auth::{Credentials, Scope};

pub const BASIC_CHALLENGE: &str = "Basic realm=\"davit\"";

/// A push that mounts blobs asks for one scope for each source. A token with this many still fits in a header.
const MAX_SCOPES: usize = 100;

const MAX_FORM_BYTES: usize = 64 << 10;

/// Tells a client that got a 401 how to log in. `scope` is what its request needs.
pub fn add_challenges(request: &RequestContext<'_>, scope: Option<&Scope>, mut reply: Reply) -> Reply {
    let registry = request.registry;
    // Docker's classic store answers every challenge that it is offered, and gives up on Basic if it has no login.
    if registry.tokens.is_none() || !registry.access.admits_anonymous() {
        reply = reply.header(header::WWW_AUTHENTICATE, BASIC_CHALLENGE);
    }
    if registry.tokens.is_none() {
        return reply;
    }

    let mut bearer = format!("Bearer realm=\"{}/v2/token\",service=\"davit\"", request.public_url());
    if let Some(scope) = scope {
        bearer += &format!(",scope=\"{scope}\"");
    }
    // RFC 6750, 3.1.
    let sent_token =
        request.header(header::AUTHORIZATION).is_some_and(|sent| sent.to_ascii_lowercase().starts_with("bearer "));
    if request.caller.scopes.is_some() {
        bearer += ",error=\"insufficient_scope\"";
    } else if sent_token {
        bearer += ",error=\"invalid_token\"";
    }
    reply.header(header::WWW_AUTHENTICATE, bearer)
}

async fn read_form(content: Option<ByteStream>) -> ApiResult<Vec<u8>> {
    let mut form = Vec::new();
    let Some(mut content) = content else { return Ok(form) };
    while let Some(buffer) = content.try_next().await? {
        if form.len() + buffer.len() > MAX_FORM_BYTES {
            return Err(ApiError::bad_request("SIZE_INVALID", format!("a form has at most {MAX_FORM_BYTES} bytes")));
        }
        form.extend_from_slice(&buffer);
    }
    Ok(form)
}

/// OAuth2's password grant, which containerd and Helm try first.
fn password_grant(form: &[u8]) -> ApiResult<Credentials> {
    let field = |name: &str| {
        let found = form_urlencoded::parse(form).find(|(key, _)| key == name);
        found.map(|(_, value)| value.into_owned()).unwrap_or_default()
    };
    if field("grant_type") != "password" {
        return Err(ApiError::bad_request("UNSUPPORTED", "the only grant_type is password"));
    }
    Ok(Credentials { name: field("username"), password: field("password").into_bytes() })
}

/// The parameter `scope` may be repeated, and may hold several scopes with spaces between them.
fn requested_scopes(form: &[u8]) -> ApiResult<Vec<Scope>> {
    let mut scopes = Vec::new();
    for (_, list) in form_urlencoded::parse(form).filter(|(key, _)| key == "scope") {
        scopes.extend(list.split_whitespace().filter_map(Scope::parse));
    }
    if scopes.len() > MAX_SCOPES {
        return Err(ApiError::bad_request("UNSUPPORTED", format!("a token has at most {MAX_SCOPES} scopes")));
    }
    Ok(scopes)
}

pub async fn issue(request: &mut RequestContext<'_>, content: Option<ByteStream>) -> ApiResult {
    let registry = request.registry;
    let Some(tokens) = &registry.tokens else {
        return Err(ApiError::not_found("UNSUPPORTED", "this registry issues no tokens"));
    };
    let scopes = if request.head.method == Method::POST {
        let form = read_form(content).await?;
        request.accept_login(registry.access.log_in(password_grant(&form)?).await?)?;
        requested_scopes(&form)?
    } else {
        request.authenticate().await?;
        requested_scopes(request.head.uri.query().unwrap_or_default().as_bytes())?
    };

    // A token that could be traded for another would have no end and no scope.
    if request.caller.scopes.is_some() {
        return Err(ApiError::unauthorized("a token is issued for a password, and not for another token"));
    }
    let user = request.caller.user.as_deref();
    if user.is_none() && !registry.access.admits_anonymous() {
        return Err(ApiError::unauthorized("log in first"));
    }

    let issued = registry.access.issue_token(tokens, user, scopes).await;
    let issued = issued.ok_or_else(|| ApiError::unauthorized("the user was removed"))?;
    let body = json!({
        "token": issued.token,
        "access_token": issued.token,
        "expires_in": issued.lifetime.as_secs(),
        "issued_at": format!("{:.0}", issued.issued_at),
    });
    Ok(Reply::ok().header(header::CACHE_CONTROL, "no-store").json("application/json", &body))
}
