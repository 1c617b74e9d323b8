//! What to run, apart from its variables. The image, the spec and the flags each give some of it.

use std::str::FromStr;

use davit_base::units::HumanDuration;
use davit_base::{Error, Result};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ProcessSettings {
    pub entrypoint: Option<Vec<String>>,
    pub cmd: Option<Vec<String>>,
    pub user: Option<String>,
    pub working_dir: Option<String>,
    pub stop_signal: Option<StopSignal>,
    /// The time between the stop signal and SIGKILL.
    pub stop_timeout_ms: Option<u64>,
}

impl ProcessSettings {
    /// Puts these settings on top of `base`. As with Docker, a new entrypoint drops the arguments of the old one.
    #[must_use]
    pub fn over(self, base: Self) -> Self {
        let base_cmd = if self.entrypoint.is_some() { None } else { base.cmd };
        Self {
            entrypoint: self.entrypoint.or(base.entrypoint),
            cmd: self.cmd.or(base_cmd),
            user: self.user.or(base.user),
            working_dir: self.working_dir.or(base.working_dir),
            stop_signal: self.stop_signal.or(base.stop_signal),
            stop_timeout_ms: self.stop_timeout_ms.or(base.stop_timeout_ms),
        }
    }

    /// A duration as [`ProcessSettings::stop_timeout_ms`] holds it.
    pub fn milliseconds(duration: HumanDuration) -> u64 {
        duration.0.as_millis().try_into().unwrap_or(u64::MAX)
    }

    /// The program and its arguments.
    pub fn command(&self) -> Vec<String> {
        // An entrypoint of one empty word is how a Dockerfile or a flag says that there is none.
        let entrypoint = self.entrypoint.as_deref().filter(|words| *words != [""]).unwrap_or_default();
        [entrypoint, self.cmd.as_deref().unwrap_or_default()].concat()
    }
}

/// A Linux signal's number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StopSignal(pub u8);

/// Signals 1 to 31, which are the same on x86-64 and AArch64.
const SIGNAL_NAMES: [&str; 31] = [
    "HUP", "INT", "QUIT", "ILL", "TRAP", "ABRT", "BUS", "FPE", "KILL", "USR1", "SEGV", "USR2", "PIPE", "ALRM", "TERM",
    "STKFLT", "CHLD", "CONT", "STOP", "TSTP", "TTIN", "TTOU", "URG", "XCPU", "XFSZ", "VTALRM", "PROF", "WINCH", "IO",
    "PWR", "SYS",
];

/// glibc keeps the two signals below this for itself, and container engines count from here.
const RTMIN: u8 = 34;
const RTMAX: u8 = 64;

impl StopSignal {
    pub const TERM: Self = Self(15);

    fn number(name: &str) -> Option<u8> {
        match name {
            "RTMIN" => return Some(RTMIN),
            "RTMAX" => return Some(RTMAX),
            _ => {}
        }
        if let Some(offset) = name.strip_prefix("RTMIN+") {
            return RTMIN.checked_add(offset.parse().ok()?);
        }
        if let Some(offset) = name.strip_prefix("RTMAX-") {
            return RTMAX.checked_sub(offset.parse().ok()?);
        }
        match SIGNAL_NAMES.iter().position(|known| *known == name) {
            Some(index) => u8::try_from(index + 1).ok(),
            None => name.parse().ok(),
        }
    }
}

/// Takes `SIGQUIT`, `quit`, `3` or `SIGRTMIN+3`.
impl FromStr for StopSignal {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let name = text.trim().to_ascii_uppercase();
        let number = Self::number(name.strip_prefix("SIG").unwrap_or(&name));
        match number {
            Some(number @ 1..=RTMAX) => Ok(Self(number)),
            _ => Err(Error::usage(format!("`{text:.40}` is not a signal such as SIGTERM or 15"))),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn settings(entrypoint: Option<&str>, cmd: Option<&str>) -> ProcessSettings {
        let words = |text: &str| text.split(' ').map(String::from).collect();
        ProcessSettings { entrypoint: entrypoint.map(words), cmd: cmd.map(words), ..ProcessSettings::default() }
    }

    #[test]
    fn arguments_and_entrypoints_replace_the_images_as_with_docker() {
        for (entrypoint, cmd, command) in [
            (None, None, "start --serve"),
            (None, Some("a b"), "start a b"),
            (Some("sh"), None, "sh"),
            (Some("sh"), Some("-x"), "sh -x"),
            (Some(""), Some("ls"), "ls"),
        ] {
            let image = settings(Some("start"), Some("--serve"));
            assert_eq!(settings(entrypoint, cmd).over(image).command().join(" "), command);
        }
    }

    #[test]
    fn signals_are_read_by_name_and_by_number() {
        for (text, number) in
            [("SIGINT", 2), ("quit", 3), ("9", 9), ("SIGWINCH", 28), ("SIGRTMIN+3", 37), ("RTMAX-1", 63)]
        {
            assert_eq!(text.parse::<StopSignal>().unwrap(), StopSignal(number));
        }
        for wrong in ["", "0", "65", "SIGFOO", "RTMIN+31", "RTMIN+255"] {
            assert!(wrong.parse::<StopSignal>().is_err(), "{wrong}");
        }
    }
}
