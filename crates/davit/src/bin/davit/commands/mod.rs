//! One thin file per command. Each has an `Args` whose doc comment is its help, and `Args::run`.

use std::process::{ExitCode, Termination};

use davit_base::Result;

use crate::context::Context;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// Runs until it is stopped. It logs with times, and handles `crate::signals::stop_signal` itself. So does `run`.
    /// Any other command is cancelled by that signal.
    Service,
    /// Moves or changes content, and ends.
    Work,
    /// Makes a few small requests, and ends.
    Query,
}

/// Declares each command once, in the order that `--help` lists them.
macro_rules! commands {
    ($($name:ident in $module:ident, $kind:ident;)*) => {
        #[derive(clap::Subcommand)]
        pub enum Command {
            $($name(Box<$module::Args>),)*
        }

        impl Command {
            /// Describes the command with this name to clap, and no other.
            pub fn describe_one(name: &str) -> Option<clap::Command> {
                $(if name.replace('-', "_") == stringify!($module) && !name.contains('_') {
                    // clap wants a name that lives for ever.
                    let name: &'static str = name.to_owned().leak();
                    return Some(<$module::Args as clap::Args>::augment_args(clap::Command::new(name)));
                })*
                None
            }

            pub fn kind(&self) -> Kind {
                match self {
                    $(Self::$name(_) => Kind::$kind,)*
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
    Run in run, Work;
    Disk in disk, Work;
    Instance in instance, Work;
    Cache in cache, Work;
    Daemon in daemon, Service;
    Install in install, Work;
    Rollback in rollback, Work;
    Uninstall in uninstall, Work;
    List in list, Work;
    Supervise in supervise, Service;
    Push in push, Work;
    Pull in pull, Work;
    Copy in copy, Work;
    Attach in attach, Work;
    Blob in blob, Work;
    Inspect in inspect, Query;
    Resolve in resolve, Query;
    Tree in tree, Query;
    Repos in repos, Query;
    Tags in tags, Query;
    Tag in tag, Query;
    Delete in delete, Query;
    Login in login, Query;
    Logout in logout, Query;
    Keygen in keygen, Work;
    PublicKey in public_key, Work;
    Sign in sign, Work;
    Verify in verify, Query;
    Attest in attest, Work;
    VerifyAttestation in verify_attestation, Query;
    SignBlob in sign_blob, Work;
    VerifyBlob in verify_blob, Work;
    Oci in oci, Work;
    Lock in lock, Work;
    Serve in serve, Service;
    Config in config, Work;
    Completions in completions, Work;
    Man in man, Work;
}
