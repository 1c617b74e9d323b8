use std::io::Read;
use std::path::Path;

use davit_base::pipe::Input;
use davit_base::{Error, Result, task, text};
use davit_remote::{AuthFile, parse_host};
use serde::Serialize;

use crate::{auth_edit::AuthEdit, context::Context, prompt};

/// Cloud registries take tokens and key files of some KiB as passwords.
const MAX_PASSWORD_BYTES: u64 = 1 << 20;

/// Log in to a registry, for davit and for every tool that reads Docker's config
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  davit login registry.example -u ann\n  \
    echo \"$TOKEN\" | davit login ghcr.io -u ann --password-stdin")]
pub struct Args {
    /// The registry, such as registry.example:5000
    #[arg(value_name = "HOST")]
    host: String,
    /// The user name [default: ask]
    #[arg(long, short, value_name = "USER")]
    username: Option<String>,
    /// Read the password or token from standard input [default: ask]
    #[arg(long)]
    password_stdin: bool,
    /// The password itself, which other users of this machine can then see
    #[arg(long, short, value_name = "PASSWORD", conflicts_with = "password_stdin", allow_hyphen_values = true)]
    password: Option<String>,
}

#[derive(Serialize)]
struct LoggedIn<'a> {
    registry: &'a str,
    username: &'a str,
    file: &'a Path,
    /// The program that keeps the password, if the file does not.
    helper: Option<&'a str>,
    /// False if the registry asked for no login.
    checked: bool,
}

impl Args {
    pub async fn run(self, context: &Context) -> Result<()> {
        let registry = parse_host(&self.host)?;
        let client = context.host()?.client;
        let path = AuthFile::login_path(client.network())?;
        let username = self.username().await?;
        let password = self.password().await?;

        let checked = client.check_login(&registry, &username, &password).await?;
        if !checked {
            tracing::warn!("{registry} asks for no login, so this one could not be checked");
        }
        let helper = store(&path, &registry, &username, &password).await?;

        // An older login in a file that is read first would hide this one.
        for earlier in AuthFile::search_path(client.network()).into_iter().take_while(|other| *other != path) {
            if AuthFile::read(&earlier).is_ok_and(|file| file.mentions(&registry)) {
                let is_unencrypted = store(&earlier, &registry, &username, &password).await?.is_none();
                if is_unencrypted && helper.is_some() {
                    tracing::warn!("{} had a login too, and now has this one, unencrypted", earlier.display());
                }
            }
        }
        for file in AuthFile::search_path(client.network()) {
            for namespace in AuthFile::read(&file).map(|file| file.namespaces(&registry)).unwrap_or_default() {
                tracing::warn!(
                    "{registry}/{namespace} keeps its own login in {}; `davit logout` removes it",
                    file.display()
                );
            }
        }
        if client.has_configured_credential(&registry) {
            tracing::warn!("davit itself goes on using the credential that its config file names for {registry}");
        }

        let kept = match &helper {
            Some(helper) => format!("kept by {helper}"),
            None => format!("kept unencrypted in {}", path.display()),
        };
        let result =
            LoggedIn { registry: &registry, username: &username, file: &path, helper: helper.as_deref(), checked };
        context.output.result(&result, [format!("logged in to {registry} as {username}; the password is {kept}")])
    }

    async fn username(&self) -> Result<String> {
        let username = match &self.username {
            Some(username) => username.clone(),
            None if prompt::is_interactive() && !self.password_stdin => prompt::line("User name:").await?,
            None => return Err(Error::usage("no user name was given").hint("pass -u USER")),
        };
        // RFC 7617 ends the name at the first colon.
        if username.is_empty() || username.contains(':') {
            return Err(Error::usage("a user name cannot be empty, or hold a colon"));
        }
        Ok(username)
    }

    async fn password(&self) -> Result<String> {
        let password = match &self.password {
            Some(password) => {
                tracing::warn!("a password on the command line can be seen by others; --password-stdin is safe");
                password.clone()
            }
            None if self.password_stdin => task::blocking(read_password).await?,
            None if prompt::is_interactive() => task::blocking(|| prompt::secret("Password:")).await?,
            None => return Err(Error::usage("no password was given").hint("pipe it in, with --password-stdin")),
        };
        if password.is_empty() {
            return Err(Error::usage("the password is empty"));
        }
        Ok(password)
    }
}

/// All of standard input, since a key file has many lines. White space around it is dropped, as for `password_file`.
fn read_password() -> Result<String> {
    let mut bytes = Vec::new();
    let read = Input::stdin().and_then(|input| input.take(MAX_PASSWORD_BYTES + 1).read_to_end(&mut bytes));
    read.map_err(|cause| Error::unreadable_input("the password", cause))?;
    if bytes.len() as u64 > MAX_PASSWORD_BYTES {
        return Err(Error::usage("standard input is too long to be a password"));
    }
    Ok(text::decode(&bytes, "the password")?.trim().to_owned())
}

/// Returns the name of the helper that keeps the login, if one does.
async fn store(path: &Path, registry: &str, username: &str, password: &str) -> Result<Option<String>> {
    let mut edit = AuthEdit::open(path).await?;
    let helper = edit.file.store(registry, username, password).await?;
    edit.save().await?;
    Ok(helper)
}
