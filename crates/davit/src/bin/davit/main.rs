//! The `davit` command: parses the command line, runs one command, and turns its result into an exit status.

mod auth_edit;
mod cli;
mod commands;
mod context;
mod journal;
mod listing_args;
mod logging;
mod output;
mod password;
mod platform_args;
mod progress;
mod prompt;
mod runtime;
mod signals;
mod signer_args;
mod style;
mod trust_args;
mod usage;
mod values;
mod verdict;

use std::process::ExitCode;

use davit_base::{Error, ErrorKind, Result};

use crate::cli::Cli;
use crate::commands::{Command, Kind};
use crate::context::Context;
use crate::output::Output;

fn main() -> ExitCode {
    let cli = match Cli::from_arguments() {
        Ok(cli) => cli,
        Err(mistake) => return usage::report(mistake),
    };
    let mut output = Output::new(cli.global.json);
    if matches!(cli.command, Command::Run(_)) {
        output = output.failing_with(commands::run::FAILURE_STATUS);
    }
    let kind = cli.command.kind();
    logging::start(&cli.global, kind == Kind::Service);

    signals::survive_file_size_limit();
    let result = runtime::run(kind, output, run(cli, output));
    progress::clear();
    match result {
        Ok(status) => status,
        // Whichever file or request met the limit, the user's input and the registry are not at fault.
        Err(error) if error.is_out_of_descriptors() => output.fail(&error.with_kind(ErrorKind::Storage)),
        Err(error) => output.fail(&error),
    }
}

async fn run(cli: Cli, output: Output) -> Result<ExitCode> {
    let context = Context { global: cli.global, output };
    if cli.command.kind() == Kind::Service || matches!(cli.command, Command::Run(_)) {
        return cli.command.run(&context).await;
    }
    let stop = signals::stop_or_hangup_signal()?;
    tokio::select! {
        result = cli.command.run(&context) => result,
        () = stop => Err(Error::cancelled()),
    }
}
