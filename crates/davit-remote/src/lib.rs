//! Internal to davit, with no stable API: the registry client, credentials, retries and resumable downloads.
//!
//! | Layer, lowest first | Adds |
//! |---|---|
//! | `transport` | One request and its redirects, with TLS and proxies |
//! | `endpoint`, `auth` | A registry's scheme and authorisation |
//! | `repository_endpoint`, `listing`, `referrers`, `upload` | Single attempts at one repository on that host |
//! | `failover`, `push` | Mirrors and retries |
//! | `repository` | The `Source` and `Target` traits |
//! | `client` | The entry point, and URLs that are no registry's |

mod auth;
mod client;
mod config;
mod download;
mod endpoint;
mod error;
mod failover;
mod listing;
mod nv2_tag;
mod push;
pub mod raw;
mod referrers;
mod repository;
mod repository_endpoint;
mod request;
mod response;
mod retry;
mod sync;
mod tls;
mod transport;
mod upload;
mod verifier;

pub use crate::client::Client;
pub use crate::config::{Mirror, NetworkConfig, RegistryConfig};
pub use crate::error::{HttpError, is_outage};
pub use crate::request::RequestLine;
pub use crate::tls::TlsFiles;

#[cfg(test)]
mod tests;
