//! The password of a key file: from `COSIGN_PASSWORD`, the terminal, or a pipe. Also a token's PIN.

use std::io::{BufRead, IsTerminal, Read};
use std::os::unix::ffi::OsStringExt;

use davit_base::{Error, ErrorKind, Result, pipe, text};
use davit_trust::Secret;

use crate::prompt;

/// No password is longer; a wrong redirection should fail at once.
const MAX_PIPED_BYTES: u64 = 4096;

/// Asks for a password, twice for a new key. It blocks.
pub fn ask(question: &str, twice: bool) -> Result<Vec<u8>> {
    if let Some(password) = std::env::var_os("COSIGN_PASSWORD") {
        return Ok(password.into_vec());
    }
    let missing = || Error::usage("the key needs a password").hint("set COSIGN_PASSWORD, which may be empty");
    if !std::io::stdin().is_terminal() {
        let line = pipe::until_stopped(read_piped_line)?.map_err(|_| missing())?;
        return line.lines().next().map(Into::into).ok_or_else(missing);
    }
    let password = ask_at_terminal(question, missing)?;
    if twice && ask_at_terminal("The same again:", missing)? != password {
        return Err(Error::usage("the two passwords differ"));
    }
    Ok(password.into())
}

fn ask_at_terminal(question: &str, missing: impl Fn() -> Error) -> Result<String> {
    prompt::secret(question).map_err(|error| if error.kind() == ErrorKind::Usage { missing() } else { error })
}

/// The first line of standard input, in whichever encoding an editor saved it.
fn read_piped_line() -> Result<String> {
    let mut input = std::io::stdin().lock().take(MAX_PIPED_BYTES);
    let mut line = Vec::new();
    input.read_until(b'\n', &mut line).map_err(Error::usage)?;
    // In little-endian UTF-16, half of the line's end is still unread.
    if line.starts_with(&[0xff, 0xfe]) && line.len() % 2 == 1 {
        line.push(0);
    }
    text::decode(&line, "the password")
}

/// Asks for whatever the key at `location` needs in order to be opened.
pub fn asker(location: &str) -> impl FnOnce(Secret) -> Result<Vec<u8>> + Send + 'static {
    let question = format!("Password of {location}:");
    move |secret| match secret {
        Secret::Password => ask(&question, false),
        Secret::Pin => ask_pin(),
    }
}

/// `COSIGN_PASSWORD` is never tried as a PIN, because a token locks after a few wrong ones.
fn ask_pin() -> Result<Vec<u8>> {
    let missing =
        || Error::usage("the token needs a PIN").hint("set COSIGN_PKCS11_PIN, or add pin-source=FILE to the URI");
    if !std::io::stdin().is_terminal() {
        return Err(missing());
    }
    ask_at_terminal("PIN of the token:", missing).map(Into::into)
}
