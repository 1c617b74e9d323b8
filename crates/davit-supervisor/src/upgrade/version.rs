//! Which version an agent is, and whether an offer would go back.

use std::cmp::Ordering;
use std::path::Path;
use std::time::Duration;

use davit_base::{Error, ErrorKind, Result};
use semver::Prerelease;

use crate::agent::{Launch, Output, run_to_end};
use crate::config;

/// A large Go program on a cold disk needs a few seconds.
const QUERY_TIMEOUT: Duration = Duration::from_secs(30);

/// Numbers with dots between them, as in semantic and calendar versions, and then perhaps a pre-release.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Version {
    /// Without zeros at the end, so that 2 and 2.0.0 are equal.
    numbers: Vec<u64>,
    prerelease: Prerelease,
}

fn without_prefix(text: &str) -> &str {
    text.trim().trim_start_matches(['v', 'V'])
}

fn parse(text: &str) -> Option<Version> {
    let without_build = without_prefix(text).split('+').next()?;
    let (dotted, prerelease) = without_build.split_once('-').unwrap_or((without_build, ""));
    let mut numbers: Vec<u64> = dotted.split('.').map(|number| number.parse().ok()).collect::<Option<_>>()?;
    while numbers.last() == Some(&0) {
        numbers.pop();
    }
    Some(Version { numbers, prerelease: Prerelease::new(prerelease).ok()? })
}

fn compare(a: &str, b: &str) -> Option<Ordering> {
    Some(parse(a)?.cmp(&parse(b)?))
}

fn is_same(a: &str, b: &str) -> bool {
    without_prefix(a) == without_prefix(b) || compare(a, b) == Some(Ordering::Equal)
}

/// An agent whose own version is unknown accepts any, or it could never be upgraded.
pub fn refuse_downgrade(offered: &str, running: &str) -> Result<()> {
    let refuse = |why: String| Err(Error::verification(format!("{why}, and agent.package.refuse_downgrade is set")));
    if parse(offered).is_none() {
        return refuse(format!("`{offered:.80}` is not a version such as v1.2.3"));
    }
    if compare(offered, running) == Some(Ordering::Less) {
        return refuse(format!("{offered} is older than the running {running}"));
    }
    Ok(())
}

pub fn none_signed() -> Error {
    Error::verification("the release has no signed version, and agent.package.refuse_downgrade is set")
        .hint("push it with --version, or set agent.version_args")
}

/// The version in a server's offer is not signed, so it must match one that is.
pub fn confirm(offered: &str, signed: &str) -> Result<()> {
    if is_same(offered, signed) {
        return Ok(());
    }
    Err(Error::verification(format!("it was offered as `{offered:.80}`, and says that it is {signed:.80}")))
}

/// What an executable printed when it was run with `agent.version_args`.
pub struct Banner {
    text: String,
    /// How the executable failed, if it did. Some print their version and fail all the same.
    failure: Option<String>,
}

impl Banner {
    /// Runs a trusted executable. `None` if there are no `version_args`.
    pub async fn query(agent: &config::Agent, program: &Path) -> Result<Option<Self>> {
        if agent.version_args.is_empty() {
            return Ok(None);
        }
        let args = agent.version_args.iter().map(|arg| arg.0.clone()).collect();
        let launch = Launch { program: program.to_owned(), args, env: agent.environment(), workdir: None };
        let output: Output = run_to_end(&launch, QUERY_TIMEOUT).await?;
        if output.was_killed() {
            // This is no verdict on the executable, so the error is a local one.
            return Err(Error::storage("the agent was killed while it ran with agent.version_args"));
        }
        Ok(Some(Self { text: format!("{}\n{}", output.stdout, output.stderr), failure: output.failure() }))
    }

    fn words(&self) -> impl Iterator<Item = &str> {
        let words = self.text.split(|c: char| c.is_whitespace() || "/,:;()=\"'".contains(c));
        words.map(|word| word.trim_end_matches('.')).filter(|word| !word.is_empty())
    }

    /// The first word that looks like a version: best with a dot, else with a digit first, else with any digit.
    pub fn version(&self) -> Result<&str> {
        let starts_with_digit = |word: &&str| without_prefix(word).starts_with(|c: char| c.is_ascii_digit());
        let dotted = self.words().filter(starts_with_digit).find(|word| word.contains('.'));
        // An error message has digits too.
        let loose = || {
            self.words()
                .find(starts_with_digit)
                .or_else(|| self.words().find(|word| word.contains(|c: char| c.is_ascii_digit())))
        };
        let found = if self.failure.is_some() { dotted } else { dotted.or_else(loose) };
        found.ok_or_else(|| self.error())
    }

    fn error(&self) -> Error {
        let how = self.failure.clone().unwrap_or_else(|| format!("printed no version: `{:.200}`", self.text.trim()));
        Error::new(ErrorKind::Hook, format!("with agent.version_args the agent {how}"))
    }

    /// Checks that the executable is the `offered` version. Where versions are ordered it must be the first one
    /// printed, or a server could pass an old release off under its compiler's version. Otherwise any word will do.
    pub fn confirm(&self, offered: &str, is_ordered: bool) -> Result<()> {
        if !is_ordered && self.failure.is_none() && self.words().any(|word| is_same(word, offered)) {
            return Ok(());
        }
        confirm(offered, self.version()?)
            .map_err(|mismatch| if self.failure.is_some() { self.error() } else { mismatch })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn orders_versions_by_number() {
        for (offered, running, accepted) in [
            ("v0.110.0", "v0.99.0", true),
            ("v0.99.0", "0.110.0", false),
            ("v2", "v1.9", true),
            ("1.0.0-rc.1", "v1.0.0", false),
            ("1.0.0-rc.10", "v1.0.0-rc.9", true),
            ("1.0.0+a", "1.0.0+b", true),
            ("2025.02.1", "2025.01.3", true),
            ("2025.09.1", "2025.10", false),
            ("1.2.3.4", "1.2.3.10", false),
            ("v1.0.0", "", true),
            ("latest", "v1.0.0", false),
            ("", "", false),
        ] {
            assert_eq!(refuse_downgrade(offered, running).is_ok(), accepted, "{offered} after {running}");
        }
    }

    fn banner(text: &str, failure: Option<&str>) -> Banner {
        Banner { text: text.to_owned(), failure: failure.map(str::to_owned) }
    }

    #[test]
    fn finds_a_version_of_any_scheme() {
        for (text, version) in [
            ("otelcol-contrib version 0.162.0\n", "0.162.0"),
            ("agent 2 (agent.bin), nginx/1.22.1 built with 3.0", "1.22.1"),
            ("agent version 2025.02.1.", "2025.02.1"),
            ("k8s-agent 20250201", "20250201"),
            ("agent r1234", "r1234"),
        ] {
            assert_eq!(banner(text, None).version().unwrap(), version);
        }
        assert!(banner("usage: agent [-h]", None).version().unwrap_err().to_string().contains("usage: agent"));
    }

    #[test]
    fn confirms_the_offered_version_or_gives_the_true_cause() {
        let good = banner("agent 1.2.0 (jammy) built with 9.0", None);
        assert!(good.confirm("v1.2", true).is_ok() && good.confirm("jammy", false).is_ok());
        assert!(good.confirm("9.0", true).unwrap_err().to_string().ends_with("says that it is 1.2.0"));

        let broken = banner("needs libc 2.34", Some("ended (exit status: 127)"));
        assert!(broken.confirm("2.0.0", false).unwrap_err().to_string().ends_with("ended (exit status: 127)"));
    }
}
