//! A temporary folder in which programs run with their own home, state folder and config.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

pub struct Sandbox {
    dir: tempfile::TempDir,
    davit: PathBuf,
}

impl Sandbox {
    pub fn new(davit: impl Into<PathBuf>) -> Self {
        Self { dir: tempfile::tempdir().unwrap(), davit: davit.into() }
    }

    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.dir().join(name)
    }

    pub fn write(&self, name: impl AsRef<Path>, content: impl AsRef<[u8]>) -> PathBuf {
        let path = self.path(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(&path, content).unwrap();
        path
    }

    pub fn read(&self, name: impl AsRef<Path>) -> String {
        let path = self.path(name);
        std::fs::read_to_string(&path).unwrap_or_else(|cause| panic!("{}: {cause}", path.display()))
    }

    /// A command that runs here, with davit's state folder at `root/` and nothing of the caller's environment but `PATH`.
    pub fn program(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        command.current_dir(self.dir()).stdin(Stdio::null()).env_clear();
        command.env("PATH", std::env::var_os("PATH").unwrap_or_default()).env("HOME", self.dir());
        command.env("DAVIT_ROOT", self.path("root")).env("DAVIT_CONFIG", "/dev/null").env("COSIGN_PASSWORD", "test");
        command
    }

    /// davit with these arguments, which are split at spaces.
    pub fn command(&self, args: &str) -> Command {
        let mut command = self.program(&self.davit);
        command.args(args.split_whitespace());
        command
    }

    /// Runs davit to its end.
    pub fn davit(&self, args: &str) -> Run {
        Run::of(&mut self.command(args))
    }

    /// Runs another program to its end. The line is split at spaces.
    pub fn run(&self, line: &str) -> Run {
        let mut words = line.split_whitespace();
        Run::of(self.program(words.next().unwrap()).args(words))
    }
}

/// A program that has ended. Each check returns the run, so checks can be chained.
#[derive(Debug)]
pub struct Run {
    pub command: String,
    /// `None` if a signal ended it.
    pub status: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Run {
    pub fn of(command: &mut Command) -> Self {
        let words = std::iter::once(command.get_program()).chain(command.get_args());
        let line = words.map(OsStr::to_string_lossy).collect::<Vec<_>>().join(" ");
        let output = command.output().unwrap_or_else(|cause| panic!("{line}: {cause}"));
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        Self { command: line, status: output.status.code(), stdout: text(&output.stdout), stderr: text(&output.stderr) }
    }

    #[track_caller]
    pub fn exits(self, status: i32) -> Self {
        assert_eq!(self.status, Some(status), "{}\nstdout: {}\nstderr: {}", self.command, self.stdout, self.stderr);
        self
    }

    #[track_caller]
    pub fn ok(self) -> Self {
        self.exits(0)
    }

    /// Checks that stderr has this text.
    #[track_caller]
    pub fn says(self, text: &str) -> Self {
        assert!(self.stderr.contains(text), "{}\nwanted: {text}\nstderr: {}", self.command, self.stderr);
        self
    }

    /// Stdout without its last line end.
    pub fn line(&self) -> &str {
        self.stdout.trim_end()
    }

    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        serde_json::from_str(&self.stdout).unwrap()
    }

    /// The error of a run with `--json`: the last line of stderr.
    #[track_caller]
    pub fn error(&self) -> serde_json::Value {
        serde_json::from_str(self.stderr.lines().last().unwrap()).unwrap()
    }
}
