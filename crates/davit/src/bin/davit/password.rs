//! The password of a key file: from `COSIGN_PASSWORD`, the terminal, or a pipe.

use std::io::{BufRead, IsTerminal, Read};
use std::os::unix::ffi::OsStringExt;
use std::path::Path;

use davit_base::{Error, Result, task, text};
use davit_trust::PrivateKey;

/// No password is longer; a wrong redirection should fail at once.
const MAX_PIPED_BYTES: u64 = 4096;

/// Asks for a password, twice for a new key. It blocks.
pub fn ask(prompt: &str, twice: bool) -> Result<Vec<u8>> {
    if let Some(password) = std::env::var_os("COSIGN_PASSWORD") {
        return Ok(password.into_vec());
    }
    let missing = || Error::usage("the key needs a password").hint("set COSIGN_PASSWORD, which may be empty");
    if !std::io::stdin().is_terminal() {
        return read_piped_line().map_err(|_| missing())?.lines().next().map(Into::into).ok_or_else(missing);
    }
    let password = rpassword::prompt_password(prompt).map_err(|_| missing())?;
    if twice && rpassword::prompt_password("The same again: ").map_err(|_| missing())? != password {
        return Err(Error::usage("the two passwords differ"));
    }
    Ok(password.into())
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

pub async fn read_key(path: &Path) -> Result<PrivateKey> {
    let path = path.to_owned();
    task::blocking(move || PrivateKey::read(&path, || ask(&format!("Password of {}: ", path.display()), false))).await
}
