//! Questions to a user at a terminal.

use std::io::{self, IsTerminal, Write};

use davit_base::{Error, Result, printable, task};

pub fn is_interactive() -> bool {
    io::stdin().is_terminal() && io::stderr().is_terminal()
}

/// One line, without the white space around it.
pub async fn line(question: &str) -> Result<String> {
    let question = printable(question).into_owned();
    task::blocking(move || {
        let mut answer = String::new();
        write!(io::stderr(), "{question} ").and_then(|()| io::stdin().read_line(&mut answer)).map_err(cannot_ask)?;
        Ok(answer.trim().to_owned())
    })
    .await
}

/// One line that is not shown as it is typed.
pub async fn secret(question: &'static str) -> Result<String> {
    task::blocking(move || rpassword::prompt_password(format!("{question} ")).map_err(cannot_ask)).await
}

fn cannot_ask(cause: io::Error) -> Error {
    Error::usage(format!("cannot ask at the terminal: {cause}")).with_source(cause)
}
