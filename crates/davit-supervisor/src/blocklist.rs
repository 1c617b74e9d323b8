//! Decides for how long a failure keeps its offer from being tried again.
//!
//! A failure is stored with a key: the digest of everything else that its verdict depended on. The offer is
//! blocklisted while that digest is the same.
//!
//! | Verdict | Depends on the settings, and on |
//! |---|---|
//! | A hash, a signature, content or a version | nothing else |
//! | The trial of an upgrade | the local files, and the config that the server wants |
//! | The trial of a config | the local files, and the executable |
//! | The trial of a config that came with an upgrade | the same, and that upgrade |

use std::path::PathBuf;

use davit_base::text;
use davit_oci::Digest;

use crate::failure::Failure;

#[derive(Clone, Copy)]
pub enum Subject {
    Upgrade,
    Config,
    ConfigWithUpgrade,
}

/// The present value of everything that a verdict can depend on.
pub struct Circumstances<'a> {
    /// The digest of the supervisor's file and of the trust settings.
    pub settings: &'a Digest,
    pub local_files: Vec<PathBuf>,
    /// Changes whenever the agent's program does.
    pub executable: String,
    pub wanted_config: Option<&'a Digest>,
    /// The fingerprint of the upgrade that failed last.
    pub failed_upgrade: Option<&'a Digest>,
}

impl Circumstances<'_> {
    /// The key to store with a failure, or `None` if the offer is not at fault.
    pub fn key(&self, subject: Subject, failure: &Failure) -> Option<Digest> {
        match failure {
            Failure::Rejected(_) => Some(self.settings.clone()),
            Failure::Trial(_) => Some(self.trial_key(subject)),
            Failure::Network(_) | Failure::Unavailable(_) | Failure::Local(_) | Failure::Interrupted => None,
        }
    }

    pub fn blocks_upgrade(&self, key: &Option<Digest>) -> bool {
        self.blocks(key, &[Subject::Upgrade])
    }

    pub fn blocks_config(&self, key: &Option<Digest>) -> bool {
        self.blocks(key, &[Subject::Config, Subject::ConfigWithUpgrade])
    }

    fn blocks(&self, key: &Option<Digest>, subjects: &[Subject]) -> bool {
        let Some(key) = key else { return false };
        key == self.settings || subjects.iter().any(|subject| self.trial_key(*subject) == *key)
    }

    fn trial_key(&self, subject: Subject) -> Digest {
        let mut parts = vec![self.settings.to_string()];
        for file in &self.local_files {
            parts.push(Digest::of(&text::read_bytes(file).unwrap_or_default()).to_string());
        }
        let spell = |digest: Option<&Digest>| digest.map(Digest::to_string).unwrap_or_default();
        match subject {
            Subject::Upgrade => parts.push(spell(self.wanted_config)),
            Subject::Config => parts.push(self.executable.clone()),
            Subject::ConfigWithUpgrade => parts.extend([self.executable.clone(), spell(self.failed_upgrade)]),
        }
        Digest::of(parts.join("\n").as_bytes())
    }
}

#[cfg(test)]
mod tests {
    use davit_base::Error;

    use super::*;

    #[test]
    fn a_verdict_holds_until_what_it_depended_on_changes() {
        let dir = tempfile::tempdir().unwrap();
        let local = dir.path().join("local.yaml");
        let [first, second] = [Digest::of(b"1"), Digest::of(b"2")];
        let usual = || Circumstances {
            settings: &first,
            local_files: vec![local.clone()],
            executable: "v1".into(),
            wanted_config: Some(&first),
            failed_upgrade: Some(&first),
        };

        let crash = Failure::Trial(String::new());
        let forgery = usual().key(Subject::Upgrade, &Failure::Rejected(Error::verification("")));
        let [upgrade, config, pair] =
            [Subject::Upgrade, Subject::Config, Subject::ConfigWithUpgrade].map(|subject| usual().key(subject, &crash));
        let blocked = |now: Circumstances<'_>| {
            [
                now.blocks_upgrade(&forgery),
                now.blocks_upgrade(&upgrade),
                now.blocks_config(&config),
                now.blocks_config(&pair),
            ]
        };

        assert_eq!(blocked(usual()), [true; 4]);
        assert_eq!(blocked(Circumstances { settings: &second, ..usual() }), [false; 4]);
        assert_eq!(blocked(Circumstances { wanted_config: Some(&second), ..usual() }), [true, false, true, true]);
        assert_eq!(blocked(Circumstances { executable: "v2".into(), ..usual() }), [true, true, false, false]);
        assert_eq!(blocked(Circumstances { failed_upgrade: None, ..usual() }), [true, true, true, false]);
        std::fs::write(&local, "edited").unwrap();
        assert_eq!(blocked(usual()), [true, false, false, false]);
        assert_eq!(usual().key(Subject::Upgrade, &Failure::Local(Error::storage(""))), None);
    }
}
