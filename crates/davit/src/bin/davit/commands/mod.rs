//! One thin file per command. Each has an `Args` whose doc comment is its help, and `Args::run`.

use std::process::{ExitCode, Termination};

use davit_base::Result;

use crate::context::Context;

/// Declares each command once, in the order that `--help` lists them. A service runs until it is stopped: it logs
/// with times, and handles `crate::signals::stop_signal` itself. So does `run`. Any other command is cancelled by
/// that signal.
macro_rules! commands {
    ($($name:ident in $module:ident, service: $service:literal;)*) => {
        #[derive(clap::Subcommand)]
        pub enum Command {
            $($name(Box<$module::Args>),)*
        }

        impl Command {
            pub fn is_service(&self) -> bool {
                match self {
                    $(Self::$name(_) => $service,)*
                }
            }

            pub async fn run(self, context: &Context) -> Result<ExitCode> {
                match self {
                    $(Self::$name(args) => Box::pin(args.run(context)).await.map(Termination::report),)*
                }
            }
        }
    };
}

mod attach;
mod attest;
mod blob;
mod cache;
mod completions;
mod config;
mod copy;
mod daemon;
mod delete;
mod disk;
mod inspect;
mod install;
mod instance;
mod keygen;
mod list;
mod lock;
mod login;
mod logout;
mod man;
mod oci;
mod public_key;
mod pull;
mod push;
mod repos;
mod resolve;
mod rollback;
pub mod run;
mod serve;
mod sign;
mod sign_blob;
mod supervise;
mod tag;
mod tags;
mod tree;
mod uninstall;
mod verify;
mod verify_attestation;
mod verify_blob;

commands! {
    Run in run, service: false;
    Disk in disk, service: false;
    Instance in instance, service: false;
    Cache in cache, service: false;
    Daemon in daemon, service: true;
    Install in install, service: false;
    Rollback in rollback, service: false;
    Uninstall in uninstall, service: false;
    List in list, service: false;
    Supervise in supervise, service: true;
    Push in push, service: false;
    Pull in pull, service: false;
    Copy in copy, service: false;
    Attach in attach, service: false;
    Blob in blob, service: false;
    Inspect in inspect, service: false;
    Resolve in resolve, service: false;
    Tree in tree, service: false;
    Repos in repos, service: false;
    Tags in tags, service: false;
    Tag in tag, service: false;
    Delete in delete, service: false;
    Login in login, service: false;
    Logout in logout, service: false;
    Keygen in keygen, service: false;
    PublicKey in public_key, service: false;
    Sign in sign, service: false;
    Verify in verify, service: false;
    Attest in attest, service: false;
    VerifyAttestation in verify_attestation, service: false;
    SignBlob in sign_blob, service: false;
    VerifyBlob in verify_blob, service: false;
    Oci in oci, service: false;
    Lock in lock, service: false;
    Serve in serve, service: true;
    Config in config, service: false;
    Completions in completions, service: false;
    Man in man, service: false;
}
