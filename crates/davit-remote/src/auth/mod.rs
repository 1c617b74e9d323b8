//! Authorisation at one registry host: its challenge, the user's credential, and the tokens that those give.

mod challenge;
pub(crate) mod credentials;
mod token;

use std::collections::HashMap;
use std::sync::Mutex;

use davit_base::ErrorKind;
use reqwest::header::HeaderValue;

pub(crate) use self::challenge::Challenge;
use self::token::Grant;
use crate::config::RegistryConfig;
use crate::error::{Attempt, Failure};
use crate::sync::lock;
use crate::transport::Transport;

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
}

impl Access<'_> {
    fn scopes(&self) -> Vec<String> {
        let actions = match self.action {
            Action::Pull => "pull",
            Action::Push => "pull,push",
        };
        let mut scopes = vec![format!("repository:{}:{actions}", self.repository)];
        if let Some(other) = self.mount_from {
            scopes.push(format!("repository:{other}:pull"));
        }
        scopes
    }
}

/// A registry's refusal of a request.
pub(crate) struct Refusal {
    pub challenge: Option<Challenge>,
    /// The `Authorization` header that the request had.
    pub rejected: Option<HeaderValue>,
}

pub(crate) struct Authorizer {
    host: String,
    config: RegistryConfig,
    /// Held while a token is fetched, so that parallel requests share one.
    session: tokio::sync::Mutex<Session>,
    /// Where the last credential came from, for the hint after a refusal.
    credential_origin: Mutex<Option<String>>,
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
        Self { host: host.to_owned(), config, session: Default::default(), credential_origin: Mutex::default() }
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

        if let Some(refusal) = refusal {
            if session.grants.get(&key).map(|grant| &grant.header) == refusal.rejected.as_ref() {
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

        let found = credentials::find(&self.host, access.repository, &self.config, &transport.network).await?;
        *lock(&self.credential_origin) = found.as_ref().map(|found| found.origin.clone());
        let credential = found.as_ref().map(|found| &found.credential);
        let grant = challenge.answer(credential, &scopes, transport).await.map_err(|failure| self.explain(failure))?;
        let Some(grant) = grant else { return Ok(None) };

        let header = grant.header.clone();
        session.grants.insert(key, grant);
        Ok(Some(header))
    }

    /// Drops a grant that the registry turned down.
    pub async fn forget(&self, access: &Access<'_>) {
        self.session.lock().await.grants.remove(&access.scopes());
    }

    /// Adds a hint to a refusal: which credential was used, or how to log in.
    pub fn explain(&self, failure: Failure) -> Failure {
        if failure.kind() != ErrorKind::Denied {
            return failure;
        }
        let hint = match &*lock(&self.credential_origin) {
            Some(origin) => {
                format!("check the name, and that the credential from {origin} is valid and has this right")
            }
            None => format!("check the name, or log in, for example with `docker login {}`", self.host),
        };
        failure.map(|error| error.hint(hint))
    }
}
