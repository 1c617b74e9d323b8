//! Internal to davit, with no stable API: the registry client, credentials, retries and resumable downloads.
//!
//! | Layer, lowest first | Adds |
//! |---|---|
//! | `transport` | One request and its redirects, with TLS and proxies |
//! | `endpoint`, `auth` | A registry's scheme, authorisation and rate limit |
//! | `repository_endpoint`, `listing`, `referrers`, `upload` | Single attempts at one repository on that host |
//! | `failover`, `push` | Mirrors and retries |
//! | `repository` | The `Source` and `Target` traits |
//! | `client` | The entry point, and URLs that are no registry's |

mod auth;
mod ca_leaf;
mod client;
mod config;
mod custom_tls;
mod download;
mod endpoint;
mod error;
mod failover;
mod header;
mod listing;
mod nv2_tag;
mod proxy;
mod push;
pub mod raw;
mod referrer_lists;
mod referrers;
mod repository;
mod repository_endpoint;
mod request;
mod response;
mod retry;
mod route_facts;
mod service;
mod streamed_body;
mod sync;
mod throttle;
mod tls;
mod transport;
mod upload;
mod verifier;
mod warnings;

pub use crate::auth::AuthFile;
pub use crate::client::Client;
pub use crate::config::{Mirror, NetworkConfig, RegistryConfig, parse_host};
pub use crate::custom_tls::{CustomTls, SystemRoots};
pub use crate::error::{HttpError, is_outage};
pub use crate::request::RequestLine;
pub use crate::service::{ServiceRequest, ServiceResponse};
pub use crate::tls::{TlsData, TlsFiles};

#[cfg(test)]
mod tests;
