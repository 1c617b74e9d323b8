//! What a repository's answers have shown about its routes for referrers. Each fact expires, since a registry can be
//! upgraded, and a front end can be wrong for a while.

use std::collections::HashMap;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use davit_oci::ReferrerKind;

use crate::sync::lock;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Fact {
    /// The route gave a proper list.
    Proven,
    /// The route listed a manifest that this client had just pushed.
    ListsPushes,
    /// The registry said that it has no such route.
    Missing,
    /// The route gave something that proves neither.
    Unproven,
    /// The route failed, and the fallback tag listed referrers.
    TagInUse,
}

impl Fact {
    fn lifetime(self, kind: ReferrerKind) -> Duration {
        Duration::from_secs(match (self, kind) {
            // While this holds, a 404 is taken for a fault, which is the safe side.
            (Self::Proven, _) => 600,
            // While these hold, the API is not asked, so a wrong one hides signatures. They only need to last through
            // a burst of requests.
            (Self::Missing | Self::Unproven, ReferrerKind::Subject) => 5,
            _ => 60,
        })
    }
}

#[derive(Default)]
pub(crate) struct RouteFacts {
    learnt_at: Mutex<HashMap<(ReferrerKind, Fact), Instant>>,
}

impl RouteFacts {
    pub fn learn(&self, kind: ReferrerKind, fact: Fact) {
        lock(&self.learnt_at).insert((kind, fact), Instant::now());
    }

    pub fn holds(&self, kind: ReferrerKind, fact: Fact) -> bool {
        lock(&self.learnt_at).get(&(kind, fact)).is_some_and(|when| when.elapsed() < fact.lifetime(kind))
    }
}
