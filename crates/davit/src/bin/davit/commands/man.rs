use std::path::{Path, PathBuf};

use clap::CommandFactory;
use davit_base::{IoContext, Result};
use davit_store::durable;

use crate::context::Context;

/// Write a manual page for each command, and print their paths
#[derive(clap::Args)]
pub struct Args {
    /// The folder, such as ~/.local/share/man/man1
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
    let page = clap_mangen::Man::new(command.clone()).source(concat!("davit ", env!("CARGO_PKG_VERSION")));
    let path = dir.join(page.get_filename());
    let mut text = Vec::new();
    page.render(&mut text).at("write", &path)?;
    durable::write(&path, &text)?;
    written.push(path);
    command.get_subcommands().try_for_each(|inner| write_pages(inner, dir, written))
}
