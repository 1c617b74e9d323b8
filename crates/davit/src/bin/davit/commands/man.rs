use std::path::{Path, PathBuf};

use clap::CommandFactory;
use davit_base::{IoContext, Result};
use davit_store::durable;

use crate::context::Context;

const MAIN_PAGE_SECTIONS: &str = r".SH EXIT STATUS
.nf
0    Done
1    A signature, digest, fingerprint or policy check failed
2    Usage or configuration
3    Not found, or denied
4    Network
5    Invalid content, or a limit passed
6    Local storage
7    A hook or a health check failed
130  Interrupted
.fi
.SH FILES
.TP
/etc/davit/davit.toml, ~/.config/davit/davit.toml
The config files of the host and of the user. \fBdavit config show\fR names those in use, and the state folder.
";

const SEE_ALSO: &str =
    ".SH SEE ALSO\nThe guides and the reference are in /usr/share/doc/davit/docs, or in docs/ of the source.\n";

/// Write a manual page for each command, and print their paths
#[derive(clap::Args)]
#[command(after_help = "Examples:
  davit man ~/.local/share/man/man1")]
pub struct Args {
    /// The folder, such as ~/.local/share/man/man1
    #[arg(value_parser = crate::values::path_not_stdout())]
    dir: PathBuf,
}

impl Args {
    pub async fn run(self, context: &Context) -> Result<()> {
        let mut davit = crate::cli::Cli::command().disable_help_subcommand(true);
        // This gives each command its full name and the global flags.
        davit.build();
        let mut written = Vec::new();
        write_pages(&davit, &self.dir, &mut written)?;
        context.output.result(&serde_json::json!({"pages": written}), written.iter().map(|path| path.display()))
    }
}

fn write_pages(command: &clap::Command, dir: &Path, written: &mut Vec<PathBuf>) -> Result<()> {
    let page = clap_mangen::Man::new(command.clone().after_help(None::<&str>))
        .source(concat!("davit ", env!("CARGO_PKG_VERSION")));
    let path = dir.join(page.get_filename());
    let mut text = Vec::new();
    page.render(&mut text).at("write", &path)?;
    if let Some(examples) = command.get_after_help() {
        text.extend(examples_section(&examples.to_string()).as_bytes());
    }
    if command.get_name() == "davit" {
        text.extend(MAIN_PAGE_SECTIONS.as_bytes());
    }
    text.extend(SEE_ALSO.as_bytes());
    durable::write(&path, &text)?;
    written.push(path);
    command.get_subcommands().try_for_each(|inner| write_pages(inner, dir, written))
}

/// The text after a command's help as a section of roff, with its line breaks kept.
fn examples_section(after_help: &str) -> String {
    let mut section = String::from(".SH EXAMPLES\n.nf\n");
    for line in after_help.lines().filter(|line| !matches!(*line, "Example:" | "Examples:")) {
        let line = line.strip_prefix("  ").unwrap_or(line);
        let escaped = line.replace('\\', "\\e").replace('-', "\\-").replace('\'', "\\(aq").replace('…', "...");
        section += &format!("\\&{escaped}\n");
    }
    section + ".fi\n"
}
