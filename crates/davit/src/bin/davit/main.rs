//! The `davit` command: parses the command line, runs one command, and turns its result into an exit status.

mod chain;
mod cli;
mod commands;
mod context;
mod logging;
mod output;
mod password;
mod progress;
mod signals;
mod trust_args;
mod values;
mod verdict;

use std::process::ExitCode;
use std::time::Duration;

use clap::Parser;
use davit_base::{Error, Result, printable};

use crate::cli::Cli;
use crate::context::Context;
use crate::output::Output;

/// How long cancelled work on other threads gets to remove its temporary files.
const CLEANUP_TIMEOUT: Duration = Duration::from_secs(10);

fn main() -> ExitCode {
    let cli = match Cli::try_parse() {
        Ok(cli) => cli,
        Err(mistake) => return report_usage(&mistake),
    };
    let output = Output { json: cli.global.json };
    logging::start(&cli.global, cli.command.is_service());

    let result = run_in_runtime(cli, output);
    progress::clear();
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => output.fail(&error),
    }
}

/// Prints help, the version, or a mistake in the command line.
fn report_usage(mistake: &clap::Error) -> ExitCode {
    let arguments: Vec<String> = std::env::args_os().map(|arg| arg.to_string_lossy().into_owned()).collect();
    let json = arguments.iter().any(|argument| argument == "--json");
    // clap echoes an argument unescaped, and a script may have taken that argument from a registry.
    let is_printable = arguments.iter().all(|argument| printable(argument) == *argument);
    let mut text = mistake.to_string();
    // clap echoes only the value of `--flag=value`.
    let values = arguments.iter().map(|argument| match argument.split_once('=') {
        Some((flag, value)) if flag.starts_with("--") => value,
        _ => argument,
    });
    for value in values.filter(|value| value.contains(':')) {
        text = text.replace(value, &davit_oci::hide_password(value));
    }
    let has_password = text != mistake.to_string();
    if !mistake.use_stderr() || (is_printable && !has_password && !json) {
        mistake.exit();
    }

    let first_paragraph = text.split("\n\n").next().unwrap_or_default().trim_start_matches("error: ");
    let cause = first_paragraph.split_whitespace().collect::<Vec<_>>().join(" ");
    Output { json }.fail(&Error::usage(cause).hint("see `davit --help`"))
}

fn run_in_runtime(cli: Cli, output: Output) -> Result<()> {
    let runtime = tokio::runtime::Runtime::new()
        .map_err(|cause| Error::storage(format!("cannot start threads: {cause}")).with_source(cause))?;
    let result = runtime.block_on(run(cli, output));
    runtime.shutdown_timeout(CLEANUP_TIMEOUT);
    result
}

async fn run(cli: Cli, output: Output) -> Result<()> {
    let context = Context { global: cli.global, output };
    if cli.command.is_service() {
        return cli.command.run(&context).await;
    }
    let stop = signals::stop_signal()?;
    tokio::select! {
        result = cli.command.run(&context) => result,
        () = stop => Err(Error::cancelled()),
    }
}
