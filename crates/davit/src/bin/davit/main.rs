//! The `davit` command: parses the command line, runs one command, and turns its result into an exit status.

mod chain;
mod commands;
mod context;
mod logging;
mod output;
mod password;
mod progress;
mod trust_args;
mod verdict;

use std::process::ExitCode;
use std::time::Duration;

use clap::Parser;
use davit_base::{Error, Result, printable};
use tokio::signal::unix::{SignalKind, signal};

use crate::commands::Command;
use crate::context::{Context, GlobalArgs};
use crate::output::Output;

/// How long cancelled work on other threads gets to remove its temporary files.
const CLEAN_UP: Duration = Duration::from_secs(10);

/// Takes signed software from an OCI registry to a host: as a root disk, a package or an agent's upgrade
#[derive(Parser)]
#[command(name = "davit", version, max_term_width = 110, arg_required_else_help = true)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    global: GlobalArgs,
}

fn main() -> ExitCode {
    let json = std::env::args_os().any(|arg| arg == "--json");
    // clap repeats an argument as it is, and a script may have taken that from a registry.
    let is_tame = std::env::args_os().map(|arg| arg.to_string_lossy().into_owned()).all(|arg| printable(&arg) == arg);
    let cli = match Cli::try_parse() {
        Ok(cli) => cli,
        Err(mistake) if mistake.use_stderr() && (json || !is_tame) => {
            let text = mistake.to_string();
            let cause = text.split("\n\n").next().unwrap_or_default().trim_start_matches("error: ");
            let cause = cause.split_whitespace().collect::<Vec<_>>().join(" ");
            return Output { json }.fail(&Error::usage(cause).hint("see `davit --help`"));
        }
        Err(mistake) => mistake.exit(),
    };
    let output = Output { json: cli.global.json };
    logging::start(&cli.global, cli.command.is_service());
    let result =
        tokio::runtime::Runtime::new().map_err(|cause| Error::storage(format!("cannot start threads: {cause}")));
    let result = result.and_then(|runtime| {
        let result = runtime.block_on(run(cli, output));
        runtime.shutdown_timeout(CLEAN_UP);
        result
    });
    progress::clear();
    result.map_or_else(|error| output.fail(&error), |()| ExitCode::SUCCESS)
}

async fn run(cli: Cli, output: Output) -> Result<()> {
    let context = Context { global: cli.global, output };
    if cli.command.is_service() {
        return cli.command.run(&context).await;
    }
    let stop = stop_signal()?;
    tokio::select! {
        result = cli.command.run(&context) => result,
        () = stop => Err(Error::cancelled()),
    }
}

/// Completes at Ctrl-C or SIGTERM. From this call on, neither ends the process by itself.
fn stop_signal() -> Result<impl Future<Output = ()> + Send + 'static> {
    let listen = |kind| signal(kind).map_err(|cause| Error::storage(format!("cannot listen for signals: {cause}")));
    let (mut interrupt, mut terminate) = (listen(SignalKind::interrupt())?, listen(SignalKind::terminate())?);
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}
