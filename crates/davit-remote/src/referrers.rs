//! Decides where a registry keeps referrers, for readers, writers and the probe alike.
//!
//! | Kind | Route | Tag that stands in for it |
//! |---|---|---|
//! | Manifests with a `subject` | `referrers/<digest>` | `sha256-<hex>` (distribution-spec, "Referrers Tag Schema") |
//! | Indexes with a `config` (Notary v2) | `manifests/<digest>/referrer-metadata` | `sha256-<hex>.nv2`: see `nv2_tag` |
//!
//! Only a proper list proves a route, and only the registry's own 404, 405, 406, 410 or 501 shows that it is missing.
//! A writer uses the tag unless the route lists what it pushed. A reader uses the tag unless the route lists something.

use std::collections::HashSet;
use std::time::Instant;

use davit_base::{Error, ErrorKind};
use davit_oci::{Descriptor, Digest, ReferrerKind, ReferrerList, Selector, media};
use reqwest::{Method, header::CONTENT_TYPE};

use crate::auth::Action;
use crate::error::{Attempt, Failure, is_rejection};
use crate::repository_endpoint::RepositoryEndpoint;
use crate::request::RequestLine;
use crate::response::Response;
use crate::retry::Retries;
use crate::route_facts::Fact;
use crate::sync::lock;
use crate::{listing, nv2_tag, referrer_lists};

/// Retries of a failing route, once the tag is known to give an answer in its place.
const ROUTE_RETRIES: u32 = 2;

/// Entries of a fallback tag that are checked for existence beside a proven route. Any more are taken as they are.
const MAX_CHECKED_ENTRIES: usize = 256;

/// What one request to a route showed.
pub(crate) enum Route {
    Proven(Vec<Descriptor>),
    Missing,
    /// The registry knows no such repository or manifest, which the next push may change.
    UnknownSubject,
    /// A success that is no proper list, such as `{}` or a web page, with any entries that it has.
    Improper(Vec<Descriptor>),
    /// A 400, or a redirect that ends in no list. Many registries without the route answer so, but a fault can too.
    Unclear(Failure),
    /// An outage, a rate limit or a refusal.
    Failed(Failure),
}

/// One attempt to list the referrers of `subject`.
pub(crate) async fn list(at: &RepositoryEndpoint, kind: ReferrerKind, subject: &Digest) -> Attempt<ReferrerList> {
    at.expect_manifest(subject);
    let start = Instant::now();
    let facts = &at.shared.route_facts;
    let mut list = if facts.holds(kind, Fact::Missing) {
        ReferrerList { entries: listed_at_tag(at, kind, subject).await?, complete: true }
    } else if facts.holds(kind, Fact::Unproven) {
        ReferrerList { entries: listed_at_tag(at, kind, subject).await?, complete: false }
    } else {
        list_by_route(at, kind, subject).await?
    };
    list.complete &= !at.was_in_doubt_since(start);

    let mut seen = HashSet::new();
    list.entries.retain(|entry| seen.insert(entry.digest.clone()));
    Ok(list)
}

async fn list_by_route(at: &RepositoryEndpoint, kind: ReferrerKind, subject: &Digest) -> Attempt<ReferrerList> {
    let (mut entries, fact) = match ask_route(at, kind, subject).await? {
        Route::Proven(entries) if entries.is_empty() && kind == ReferrerKind::Subject => {
            return Ok(ReferrerList { entries: missed_by_route(at, subject).await?, complete: true });
        }
        Route::Proven(entries) => return Ok(ReferrerList { entries, complete: true }),
        Route::UnknownSubject => {
            return Ok(ReferrerList { entries: listed_at_tag(at, kind, subject).await?, complete: true });
        }
        Route::Failed(failure) => return list_despite(failure, at, kind, subject).await,
        Route::Missing => (Vec::new(), Fact::Missing),
        Route::Improper(entries) => (entries, Fact::Unproven),
        Route::Unclear(_) => (Vec::new(), Fact::Unproven),
    };

    // The tag is read before anything is concluded, because that read shows whether the whole registry is away.
    let is_consistent = entries.is_empty() && !at.shared.route_facts.holds(kind, Fact::Proven);
    let start = Instant::now();
    entries.extend(listed_at_tag(at, kind, subject).await?);
    let may_be_remembered = is_consistent && !at.was_in_doubt_since(start);
    if may_be_remembered {
        at.shared.route_facts.learn(kind, fact);
    }
    Ok(ReferrerList { entries, complete: may_be_remembered && fact == Fact::Missing })
}

/// The route's failure stands unless the registry is seen to keep its referrers at tags.
async fn list_despite(
    mut failure: Failure,
    at: &RepositoryEndpoint,
    kind: ReferrerKind,
    subject: &Digest,
) -> Attempt<ReferrerList> {
    let entries = match listed_at_tag(at, kind, subject).await {
        Ok(entries) => entries,
        Err(tag_failure) if tag_failure.retryable => return Err(tag_failure),
        Err(_) => return Err(failure),
    };
    if at.shared.route_facts.holds(kind, Fact::TagInUse) {
        return Ok(ReferrerList { entries, complete: false });
    }
    if entries.is_empty() {
        return Err(failure);
    }

    // The tag may date from before the registry had the route, so a passing fault must not make it the answer.
    let mut retries = Retries::new(at.network()).at_most(ROUTE_RETRIES);
    loop {
        if let Err(last) = retries.wait(failure).await {
            if last.kind() != ErrorKind::Denied {
                at.endpoint.transport.warnings.warn_once(&format!("{}; using the fallback tags", last.error));
            }
            break;
        }
        match ask_route(at, kind, subject).await? {
            Route::Proven(entries) if !entries.is_empty() => return Ok(ReferrerList { entries, complete: true }),
            Route::Failed(again) => failure = again,
            _ => return Ok(ReferrerList { entries, complete: false }),
        }
    }
    at.shared.route_facts.learn(kind, Fact::TagInUse);
    Ok(ReferrerList { entries, complete: false })
}

/// Some registries answer the route with a proper, empty index and never add to it. A tag that is left from before a
/// registry had the route may list what has been deleted since.
async fn missed_by_route(at: &RepositoryEndpoint, subject: &Digest) -> Attempt<Vec<Descriptor>> {
    let listed = match listed_at_tag(at, ReferrerKind::Subject, subject).await {
        Err(failure) if !failure.retryable && failure.kind() != ErrorKind::Network => return Ok(Vec::new()),
        listed => listed?,
    };
    let mut existing = Vec::new();
    for (number, entry) in listed.into_iter().enumerate() {
        if number < MAX_CHECKED_ENTRIES {
            match at.manifest(&Selector::Digest(entry.digest.clone())).await {
                Err(failure) if failure.error.is_not_found() => continue,
                Err(failure) if failure.retryable => return Err(failure),
                _ => {}
            }
        }
        existing.push(entry);
    }
    Ok(existing)
}

/// Asks the route, whatever is known about it. It is an error if a list breaks off after its first page.
pub(crate) async fn ask_route(at: &RepositoryEndpoint, kind: ReferrerKind, subject: &Digest) -> Attempt<Route> {
    let path = match kind {
        ReferrerKind::Subject => format!("referrers/{subject}"),
        ReferrerKind::Config => format!("manifests/{subject}/referrer-metadata"),
    };
    let request = at.request(Method::GET, &path)?;
    let route = match at.send(request.clone()).await {
        Ok(response) => read_list(at, kind, response).await?,
        // The first request may have found another scheme, so the URL is made again.
        Err(failure) => classify(kind, failure, &at.request(Method::GET, &path)?.line()),
    };
    if matches!(route, Route::Proven(_)) {
        at.shared.route_facts.learn(kind, Fact::Proven);
    }
    Ok(route)
}

fn classify(kind: ReferrerKind, failure: Failure, asked: &RequestLine) -> Route {
    let Some(http) = failure.http.as_ref().filter(|http| !http.from_token_server) else {
        return Route::Failed(failure);
    };
    // A redirect to the same route on another host is how some registries share out their load.
    let route_path =
        asked.url.rsplit_once("/referrers/").or(asked.url.rsplit_once("/manifests/")).unwrap_or_default().1;
    let was_redirected = http.status.is_some_and(|status| status.is_redirection()) || http.request.url != asked.url;
    if was_redirected && !(http.retryable && http.request.url.ends_with(route_path)) {
        return Route::Unclear(failure);
    }

    let Some(status) = http.status else { return Route::Failed(failure) };
    match status.as_u16() {
        404 if matches!(failure.code(), Some("NAME_UNKNOWN" | "MANIFEST_UNKNOWN")) => Route::UnknownSubject,
        404..=406 | 410 | 501 => Route::Missing,
        400 => Route::Unclear(failure),
        // Few registries have the Notary route, and the rest reject it with all kinds of statuses.
        _ if kind == ReferrerKind::Config && is_rejection(status) => Route::Unclear(failure),
        _ => Route::Failed(failure),
    }
}

async fn read_list(at: &RepositoryEndpoint, kind: ReferrerKind, response: Response) -> Attempt<Route> {
    let content_type = response.header(CONTENT_TYPE).unwrap_or_default().to_ascii_lowercase();
    let claims_index = content_type.starts_with(media::INDEX);
    let mut pages_read = 0;
    let mut is_list = false;
    let parse = |page: &[u8]| {
        let parsed = referrer_lists::parse_page(kind, page);
        if pages_read == 0 {
            is_list = matches!(parsed, Ok(Some(_)));
        }
        let is_object = page.trim_ascii_start().starts_with(b"{");
        let entries = match parsed {
            Err(cause) if pages_read == 0 && !claims_index && (cause.is_syntax() || !is_object) => None,
            Err(_) if pages_read == 0 && page.is_empty() => None,
            parsed => parsed?,
        };
        pages_read += 1;
        Ok(entries.unwrap_or_default())
    };

    match listing::read_pages(&at.endpoint, &at.access(Action::Pull), response, listing::MAX_PAGES, parse).await {
        Ok(entries) if is_list && (claims_index || kind == ReferrerKind::Config) => Ok(Route::Proven(entries)),
        Ok(entries) => Ok(Route::Improper(entries)),
        Err(failure) if pages_read == 0 => Ok(Route::Failed(failure)),
        Err(failure) => Err(failure),
    }
}

async fn listed_at_tag(at: &RepositoryEndpoint, kind: ReferrerKind, subject: &Digest) -> Attempt<Vec<Descriptor>> {
    let Some(fetched) = at.optional_manifest(&kind.tag(subject)).await? else { return Ok(Vec::new()) };
    match kind {
        ReferrerKind::Subject => Ok(fetched.manifest.manifests().to_vec()),
        ReferrerKind::Config => {
            let indexes = nv2_tag::indexes(&fetched.manifest);
            lock(&at.shared.nv2_index_sizes).extend(indexes.iter().map(|index| (index.digest.clone(), index.size)));
            Ok(indexes)
        }
    }
}

/// Whether the referrers API is there. It is an error if the answer shows neither.
pub(crate) async fn probe(at: &RepositoryEndpoint, subject: &Digest) -> Attempt<bool> {
    match ask_route(at, ReferrerKind::Subject, subject).await? {
        Route::Proven(_) => Ok(true),
        Route::Missing | Route::UnknownSubject | Route::Improper(_) => Ok(false),
        Route::Unclear(failure) => Err(Error::from(failure).into()),
        Route::Failed(failure) => Err(failure),
    }
}

/// Whether the route lists a manifest that was just pushed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Listed {
    Yes,
    /// It is for the fallback tag to list it.
    No,
    /// The route lists others, so readers will not look at the tag.
    OnlyOthers,
}

/// `acknowledged` says that the push was answered with `OCI-Subject`. That alone proves nothing, since a front end may
/// pass the header on and hide the route.
pub(crate) async fn check_listed(
    at: &RepositoryEndpoint,
    subject: &Digest,
    pushed: &Digest,
    acknowledged: bool,
) -> Listed {
    let facts = &at.shared.route_facts;
    if acknowledged && facts.holds(ReferrerKind::Subject, Fact::ListsPushes) {
        return Listed::Yes;
    }

    // A registry may take a moment to index a manifest, so a route that ought to list it is asked again.
    let mut retries = Retries::new(at.network()).at_most(4);
    loop {
        let (listed, ask_again) = match ask_route(at, ReferrerKind::Subject, subject).await {
            Ok(Route::Proven(entries)) if entries.iter().any(|entry| entry.digest == *pushed) => {
                facts.learn(ReferrerKind::Subject, Fact::ListsPushes);
                return Listed::Yes;
            }
            Ok(Route::Proven(entries)) if entries.is_empty() => (Listed::No, acknowledged),
            Ok(Route::Proven(_)) => (Listed::OnlyOthers, true),
            Ok(Route::Failed(failure)) | Err(failure) => (Listed::No, acknowledged && failure.retryable),
            Ok(_) => (Listed::No, false),
        };
        let unlisted = Failure::from(Error::network(format!("the referrers API does not list {pushed} yet")));
        if retries.wait(Failure { retryable: ask_again, ..unlisted }).await.is_err() {
            return listed;
        }
    }
}
