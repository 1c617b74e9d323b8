//! Questions to a user at a terminal.

use std::io::{self, IsTerminal, Write};

use davit_base::{Error, Result, pipe, printable, task};
use rustix::termios::{self, OptionalActions};

pub fn is_interactive() -> bool {
    io::stdin().is_terminal() && io::stderr().is_terminal()
}

/// One line, without the white space around it.
pub async fn line(question: &str) -> Result<String> {
    let question = printable(question).into_owned();
    let ask = move || {
        let mut answer = String::new();
        write!(io::stderr(), "{question} ").and_then(|()| io::stdin().read_line(&mut answer)).map_err(cannot_ask)?;
        Ok(answer.trim().to_owned())
    };
    task::blocking(|| pipe::until_stopped(ask)?).await
}

/// One line that is not shown as it is typed. It blocks.
pub fn secret(question: &str) -> Result<String> {
    let question = format!("{} ", printable(question));
    let settings = termios::tcgetattr(io::stdin());
    let answer = pipe::until_stopped(move || rpassword::prompt_password(question));
    if let (Err(_), Ok(settings)) = (&answer, settings) {
        // The prompt was left behind with the echo off.
        let _ = termios::tcsetattr(io::stdin(), OptionalActions::Now, &settings);
    }
    answer?.map_err(cannot_ask)
}

fn cannot_ask(cause: io::Error) -> Error {
    Error::usage(format!("cannot ask at the terminal: {cause}")).with_source(cause)
}
