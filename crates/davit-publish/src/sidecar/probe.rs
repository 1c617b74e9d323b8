//! Asks a registry whether it has the referrers API, and remembers the answer for each host in `registry_caps.json`.

use std::collections::BTreeMap;

use davit_base::{Result, task};
use davit_oci::{Digest, Location, Reference, Target};
use davit_store::{Lock, StateDir, durable, files};
use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};

use super::Mode;

const LIFETIME: SignedDuration = SignedDuration::from_hours(1);
const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Cache {
    version: u32,
    registries: BTreeMap<String, Answer>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Answer {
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
    /// Never fails: neither a registry nor a cache that is out of order may stop an attach.
    pub async fn run(target: &dyn Target, image: &Reference, root: &StateDir, invalidate: bool) -> Self {
        let Location::Registry { host, .. } = target.location() else {
            return Self { referrers: true, basis: Basis::Probe };
        };
        let cached = fresh_answers(root).remove(host);
        if let Some(answer) = cached.filter(|_| !invalidate) {
            return Self { referrers: answer.referrers, basis: Basis::Cache };
        }
        let (probe, certain) = match ask(target, image).await {
            Ok((referrers, certain)) => (Self { referrers, basis: Basis::Probe }, certain),
            Err(error) => {
                tracing::warn!("the probe failed, so sidecars go to tags: {error}");
                (Self { referrers: false, basis: Basis::Fallback }, false)
            }
        };
        let answer = certain.then(|| Answer { referrers: probe.referrers, checked_at: Timestamp::now() });
        if (answer.is_some() || cached.is_some())
            && let Err(error) = remember(root, host, answer).await
        {
            tracing::warn!("the probe's answer is not kept: {error}");
        }
        probe
    }

    pub fn mode(self) -> Mode {
        if self.referrers { Mode::Referrers } else { Mode::Sidecar }
    }
}

/// The answer, and whether it holds for the whole host: a no about an image that does not exist says little.
async fn ask(target: &dyn Target, image: &Reference) -> Result<(bool, bool)> {
    let digest = match target.manifest(&image.selector()).await {
        Err(error) if error.is_not_found() => None,
        other => Some(other?.digest().clone()),
    };
    let referrers = target.has_referrers_api(digest.as_ref().unwrap_or(&Digest::of(b""))).await?;
    Ok((referrers, referrers || digest.is_some()))
}

/// A file that is damaged, or of another version, holds none. Nor does an answer from the future count.
fn fresh_answers(root: &StateDir) -> BTreeMap<String, Answer> {
    let bytes = files::read_optional(&root.registry_caps()).ok().flatten().unwrap_or_default();
    let cache = serde_json::from_slice::<Cache>(&bytes).ok().filter(|cache| cache.version == VERSION);
    let (mut answers, now) = (cache.map(|cache| cache.registries).unwrap_or_default(), Timestamp::now());
    answers.retain(|_, answer| (SignedDuration::ZERO..LIFETIME).contains(&now.duration_since(answer.checked_at)));
    answers
}

async fn remember(root: &StateDir, host: &str, answer: Option<Answer>) -> Result<()> {
    let (lock, root, host) =
        (Lock::exclusive(&root.lock(davit_store::LockName::RegistryCaps)).await?, root.clone(), host.to_owned());
    task::blocking(move || {
        let (_lock, mut registries) = (lock, fresh_answers(&root));
        registries.remove(&host);
        registries.extend(answer.map(|answer| (host, answer)));
        let text = format!("{:#}\n", serde_json::json!(Cache { version: VERSION, registries }));
        durable::write(&root.registry_caps(), text.as_bytes())
    })
    .await
}
