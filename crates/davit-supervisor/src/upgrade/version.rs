//! Which version an agent is, and whether an offer would go back.

use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use davit_base::{Error, ErrorKind, Result, units::HumanDuration};
use semver::Version;
use tokio::io::AsyncReadExt;

use crate::agent::{Launch, Process};
use crate::config;

/// A large Go program on a cold disk needs a few seconds.
const QUERY_TIMEOUT: Duration = Duration::from_secs(30);
/// A version is on the first lines.
const MAX_OUTPUT: u64 = 16 << 10;

/// Semantic versions, also with a `v` before them or with the minor or patch number left out.
fn parse(text: &str) -> Option<Version> {
    let text = text.trim().trim_start_matches(['v', 'V']);
    let (numbers, rest) = text.split_at(text.find(['-', '+']).unwrap_or(text.len()));
    let missing = ".0".repeat(2usize.saturating_sub(numbers.matches('.').count()));
    Version::parse(&format!("{numbers}{missing}{rest}")).ok()
}

/// An agent whose own version is unknown accepts any, or it could never be upgraded.
pub fn refuse_downgrade(offered: &str, running: &str) -> Result<()> {
    let refuse = |why: String| Err(Error::verification(format!("{why}, and agent.package.refuse_downgrade is set")));
    match (parse(offered), parse(running)) {
        (None, _) => refuse(format!("`{offered:.80}` is not a version such as v1.2.3")),
        (Some(new), Some(old)) if new.cmp_precedence(&old).is_lt() => {
            refuse(format!("{offered} is older than the running {running}"))
        }
        _ => Ok(()),
    }
}

/// The first word of `output` that is a version with a dot in it.
fn find(output: &str) -> Option<&str> {
    let words = output.split(|c: char| c.is_whitespace() || "/,:()=\"".contains(c));
    words.filter(|word| word.contains('.')).find(|word| parse(word).is_some())
}

/// Runs a trusted executable with `agent.version_args`, if there are any, and reads the version that it prints.
pub async fn query(agent: &config::Agent, program: &Path) -> Result<Option<String>> {
    if agent.version_args.is_empty() {
        return Ok(None);
    }
    let args = agent.version_args.iter().map(|arg| arg.0.clone()).collect();
    let env = agent.environment();
    let mut process =
        Process::start(&Launch { program: program.to_owned(), args, env, workdir: None }, Stdio::piped())?;
    let mut output = Vec::new();
    if let Some(stdout) = process.take_stdout() {
        // What it printed before an error or the time limit is still worth a look.
        let _ = tokio::time::timeout(QUERY_TIMEOUT, stdout.take(MAX_OUTPUT).read_to_end(&mut output)).await;
    }
    let stderr = process.stop(Duration::from_secs(1)).await.read().await;
    let output = format!("{} {stderr}", String::from_utf8_lossy(&output));
    let silent =
        || format!("with agent.version_args the agent printed no version within {}", HumanDuration(QUERY_TIMEOUT));
    find(&output).map(|version| Some(version.to_owned())).ok_or_else(|| Error::new(ErrorKind::Hook, silent()))
}

/// The version in an offer is not signed, but what the executable says of itself is.
pub fn confirm(offered: &str, signed: &str) -> Result<()> {
    match parse(offered).zip(parse(signed)) {
        Some((offered, signed)) if offered.cmp_precedence(&signed).is_eq() => Ok(()),
        _ => Err(Error::verification(format!("it was offered as `{offered:.80}`, and says that it is {signed}"))),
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
            ("1.0.0+a", "1.0.0+b", true),
            ("v1.0.0", "", true),
            ("latest", "v1.0.0", false),
            ("", "", false),
        ] {
            assert_eq!(refuse_downgrade(offered, running).is_ok(), accepted, "{offered} after {running}");
        }
    }

    #[test]
    fn finds_the_version_in_a_banner() {
        assert_eq!(find("otelcol-contrib version 0.162.0\n"), Some("0.162.0"));
        assert_eq!(find("agent 2 (agent.bin), nginx/1.22.1 built with 3.0"), Some("1.22.1"));
        assert_eq!(find("usage: agent [-h]"), None);
    }
}
