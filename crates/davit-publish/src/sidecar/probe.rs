//! Asks a registry whether it has the referrers API, and remembers the answer for each host in `registry_caps.json`.

use std::collections::BTreeMap;

use davit_base::{Result, task};
use davit_oci::{Digest, Location, Reference, Target};
use davit_store::{Lock, LockName, StateDir, durable, files};
use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};

use super::Mode;

const LIFETIME: SignedDuration = SignedDuration::from_hours(1);
const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Cache {
    version: u32,
    registries: BTreeMap<String, CacheEntry>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
struct CacheEntry {
    referrers: bool,
    checked_at: Timestamp,
}

/// Where an answer came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Basis {
    Probe,
    Cache,
    /// The probe failed. Tags work everywhere, so the answer is no.
    Fallback,
}

#[derive(Clone, Copy, Debug)]
pub struct Probe {
    pub referrers: bool,
    pub basis: Basis,
}

impl Probe {
    /// Never fails, because neither a broken registry route nor a broken cache may stop an attach.
    pub async fn run(target: &dyn Target, image: &Reference, state_dir: &StateDir, invalidate: bool) -> Self {
        let Location::Registry { host, .. } = target.location() else {
            return Self { referrers: true, basis: Basis::Probe };
        };
        let cached = fresh_answers(state_dir).remove(host);
        if let Some(answer) = cached.filter(|_| !invalidate) {
            return Self { referrers: answer.referrers, basis: Basis::Cache };
        }
        let mut answer = None;
        let probe = match ask_registry(target, image).await {
            Ok(Finding { referrers, holds_for_host }) => {
                if holds_for_host {
                    answer = Some(CacheEntry { referrers, checked_at: Timestamp::now() });
                }
                Self { referrers, basis: Basis::Probe }
            }
            Err(error) => {
                tracing::warn!("the probe failed, so sidecars go to tags: {error}");
                Self { referrers: false, basis: Basis::Fallback }
            }
        };
        if (answer.is_some() || cached.is_some())
            && let Err(error) = update_cache(state_dir, host, answer).await
        {
            tracing::warn!("the probe's answer is not kept: {error}");
        }
        probe
    }

    pub fn mode(self) -> Mode {
        if self.referrers { Mode::Referrers } else { Mode::Sidecar }
    }
}

struct Finding {
    referrers: bool,
    /// False for a "no" about an image that does not exist, which says little about the host.
    holds_for_host: bool,
}

async fn ask_registry(target: &dyn Target, image: &Reference) -> Result<Finding> {
    let digest = match target.manifest(&image.selector()).await {
        Err(error) if error.is_not_found() => None,
        other => Some(other?.digest().clone()),
    };
    let referrers = target.has_referrers_api(digest.as_ref().unwrap_or(&Digest::of(b""))).await?;
    Ok(Finding { referrers, holds_for_host: referrers || digest.is_some() })
}

/// The cached answers that are neither expired nor from the future. A damaged file, or one of another version, has none.
fn fresh_answers(state_dir: &StateDir) -> BTreeMap<String, CacheEntry> {
    let bytes = files::read_optional(&state_dir.registry_caps()).ok().flatten().unwrap_or_default();
    let cache = serde_json::from_slice::<Cache>(&bytes).ok().filter(|cache| cache.version == VERSION);
    let mut answers = cache.map(|cache| cache.registries).unwrap_or_default();
    let now = Timestamp::now();
    answers.retain(|_, answer| (SignedDuration::ZERO..LIFETIME).contains(&now.duration_since(answer.checked_at)));
    answers
}

async fn update_cache(state_dir: &StateDir, host: &str, answer: Option<CacheEntry>) -> Result<()> {
    let lock = Lock::exclusive(&state_dir.lock(LockName::RegistryCaps)).await?;
    let state_dir = state_dir.clone();
    let host = host.to_owned();
    task::blocking(move || {
        let _lock = lock;
        let mut registries = fresh_answers(&state_dir);
        match answer {
            Some(answer) => registries.insert(host, answer),
            None => registries.remove(&host),
        };
        let text = format!("{:#}\n", serde_json::json!(Cache { version: VERSION, registries }));
        durable::write(&state_dir.registry_caps(), text.as_bytes())
    })
    .await
}
