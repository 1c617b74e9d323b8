use clap::CommandFactory;
use clap_complete::Shell;
use davit_base::Result;

use crate::context::Context;

/// Print a script that completes davit's commands and flags in a shell
#[derive(clap::Args)]
#[command(after_help = "Examples:
  davit completions bash > ~/.local/share/bash-completion/completions/davit
  davit completions zsh > ~/.zfunc/_davit")]
pub struct Args {
    /// The shell
    shell: Shell,
}

impl Args {
    pub async fn run(self, context: &Context) -> Result<()> {
        let mut command = crate::cli::Cli::command();
        if self.shell == Shell::Zsh {
            command = escape_value_names(command);
        }
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut command, "davit", &mut script);
        context.output.raw(&script)
    }
}

/// clap_complete puts a flag's value name into an `_arguments` spec as it is, where a bare colon ends the field.
fn escape_value_names(command: clap::Command) -> clap::Command {
    let escape = |arg: clap::Arg| {
        let Some(names) = arg.get_value_names().filter(|_| !arg.is_positional()) else { return arg };
        // clap wants names that live for ever, and the process ends after this command.
        let names: Vec<&'static str> = names.iter().map(|name| &*name.replace(':', "\\:").leak()).collect();
        arg.value_names(names)
    };
    command.mut_args(escape).mut_subcommands(escape_value_names)
}
