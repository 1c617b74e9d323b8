//! Authorisation at one registry host: its challenge, the user's credential, and the tokens that those give.

mod challenge;
mod credential;
mod file;
mod helper;
pub(crate) mod lookup;
mod token;

use std::collections::HashMap;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use davit_base::{Error, ErrorKind};
use reqwest::StatusCode;
use reqwest::header::HeaderValue;

pub(crate) use self::challenge::Challenge;
pub use self::file::AuthFile;
use self::token::Grant;
use crate::config::RegistryConfig;
use crate::error::{Attempt, Failure};
use crate::sync::lock;
use crate::transport::Transport;

/// A 403 may mean that a login has expired, as on ECR, but more often it is final. So a grant that was renewed for a
/// 403 is not renewed for another within this time.
const RENEWAL_PAUSE: Duration = Duration::from_secs(1);

/// What a request needs access to.
#[derive(Clone, Copy)]
pub(crate) struct Access<'a> {
    pub repository: &'a str,
    pub action: Action,
    /// Another repository to read, for a mount.
    pub mount_from: Option<&'a str>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Action {
    Pull,
    Push,
    Delete,
    /// Lists the registry's repositories.
    Catalog,
    /// Only shows that the credential is valid.
    Login,
}

impl Access<'_> {
    fn scopes(&self) -> Vec<String> {
        let actions = match self.action {
            Action::Pull => "pull",
            Action::Push => "pull,push",
            Action::Delete => "pull,push,delete",
            Action::Catalog => return vec!["registry:catalog:*".to_owned()],
            Action::Login => return Vec::new(),
        };
        let mut scopes = vec![format!("repository:{}:{actions}", self.repository)];
        if let Some(other) = self.mount_from {
            scopes.push(format!("repository:{other}:pull"));
        }
        scopes
    }
}

/// A registry's 401 or 403.
pub(crate) struct Refusal {
    pub status: StatusCode,
    pub challenge: Option<Challenge>,
    /// The `Authorization` header that the request had.
    pub rejected: Option<HeaderValue>,
}

pub(crate) struct Authorizer {
    host: String,
    config: RegistryConfig,
    /// Held while a token is fetched, so that parallel requests share one.
    session: tokio::sync::Mutex<Session>,
    last_lookup: Mutex<LastLookup>,
}

/// What the last search for a credential found, for the message after a refusal.
#[derive(Default)]
struct LastLookup {
    origin: Option<String>,
    broken_file: Option<Error>,
}

#[derive(Default)]
struct Session {
    /// The latest challenge. Until there is one, requests carry no credential.
    challenge: Option<Challenge>,
    /// By scopes.
    grants: HashMap<Vec<String>, Grant>,
}

impl Authorizer {
    pub fn new(host: &str, config: RegistryConfig) -> Self {
        Self { host: host.to_owned(), config, session: Default::default(), last_lookup: Mutex::default() }
    }

    /// The `Authorization` header for `access`. It comes from the cache, unless the registry has just refused that one.
    pub async fn header(
        &self,
        transport: &Transport,
        access: &Access<'_>,
        refusal: Option<&Refusal>,
    ) -> Attempt<Option<HeaderValue>> {
        let key = access.scopes();
        let mut scopes = key.clone();
        let mut session = self.session.lock().await;
        session.grants.retain(|_, grant| grant.is_fresh());

        let is_403 = refusal.is_some_and(|refusal| refusal.status == StatusCode::FORBIDDEN);
        if let Some(refusal) = refusal {
            if let Some(grant) = session.grants.get(&key)
                && Some(&grant.header) == refusal.rejected.as_ref()
                && !(is_403 && grant.renewed_after_403.is_some_and(|when| when.elapsed() < RENEWAL_PAUSE))
            {
                session.grants.remove(&key);
            }
            if let Some(challenge) = &refusal.challenge {
                scopes.extend(challenge.scopes().iter().filter(|scope| !key.contains(scope)).cloned());
                session.challenge = Some(challenge.clone());
            }
        }
        let Some(challenge) = &session.challenge else { return Ok(None) };
        if let Some(grant) = session.grants.get(&key) {
            return Ok(Some(grant.header.clone()));
        }

        let found = lookup::find(&self.host, access.repository, &self.config, transport).await?;
        *lock(&self.last_lookup) = LastLookup { origin: found.origin, broken_file: found.broken_file };
        let grant = challenge.answer(found.credential.as_ref(), &scopes, transport).await;
        let Some(mut grant) = grant.map_err(|failure| self.explain(failure))? else { return Ok(None) };

        grant.renewed_after_403 = is_403.then(Instant::now);
        let header = grant.header.clone();
        session.grants.insert(key, grant);
        Ok(Some(header))
    }

    pub async fn was_challenged(&self) -> bool {
        self.session.lock().await.challenge.is_some()
    }

    pub async fn has_credential(&self, transport: &Transport, access: &Access<'_>) -> bool {
        let found = lookup::find(&self.host, access.repository, &self.config, transport).await;
        found.is_ok_and(|found| found.credential.is_some())
    }

    /// Drops a grant that the registry turned down.
    pub async fn forget(&self, access: &Access<'_>) {
        self.session.lock().await.grants.remove(&access.scopes());
    }

    /// Adds a hint to a refusal: which credential was used, or how to log in. Where a login is wanted and a file of
    /// logins is broken, that file is the error.
    pub fn explain(&self, failure: Failure) -> Failure {
        if failure.kind() != ErrorKind::Denied {
            return failure;
        }
        let last_lookup = lock(&self.last_lookup);
        let wants_login = failure.http.as_ref().is_some_and(|http| http.status == Some(StatusCode::UNAUTHORIZED));
        if let Some(broken_file) = last_lookup.broken_file.as_ref().filter(|_| wants_login) {
            return failure.map(|refusal| broken_file.clone().context(refusal));
        }

        let hint = match &last_lookup.origin {
            Some(origin) => {
                format!("check the name, and that the credential from {origin} is valid and has this right")
            }
            None => format!("check the name, or log in with `davit login {}`", self.host),
        };
        failure.map(|error| error.hint(hint))
    }
}
