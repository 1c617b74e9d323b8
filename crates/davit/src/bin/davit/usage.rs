//! Reports a mistake in the command line, with a hint for the habits that skopeo, crane and oras leave.

use std::process::ExitCode;

use clap::CommandFactory;
use clap::error::{ContextKind, ContextValue, ErrorKind};
use davit_base::{Error, printable};

use crate::cli::Cli;
use crate::commands::run;
use crate::output::Output;

/// Flags that turn a protection off. A typo must never lead to one of them.
const NEVER_SUGGESTED: [&str; 4] =
    ["--allow-unsigned", "--allow-insecure-registry", "--allow-unauthenticated", "--plain-http"];

/// What to write in place of another tool's flag or command that davit lacks, or that means something else here.
fn hint_for(word: &str) -> Option<&'static str> {
    let name = word.split('=').next().unwrap_or(word);
    // skopeo and oras have each of these once for the source and once for the target.
    let one_sided = ["--src-", "--dest-", "--from-", "--to-"].iter().find_map(|side| name.strip_prefix(side));
    Some(match one_sided.or(name.strip_prefix("--")).unwrap_or(name) {
        "creds" | "username" | "password" | "password-stdin" | "registry-token" | "identity-token" => {
            "log in with `davit login HOST`, or name a file of logins with --authfile"
        }
        "tls-verify" | "insecure" | "cert-dir" => {
            "davit always verifies TLS: give a private CA with --ca-file; for plain HTTP, set plain_http for that registry in the config file"
        }
        "insecure-policy" | "policy" => {
            "leave it out: davit needs no policy.json, and takes its trust rules from --key or --trust-policy"
        }
        "plain-http" => "loopback needs no flag; for another registry, set plain_http for it in the config file",
        "authfile" | "registry-config" => "write --authfile, which holds for both sides",
        "ca-file" => "write --ca-file, which holds for both sides",
        "oci-layout" => "write a layout as oci:DIR[:tag]",
        "format" => "use --json for JSON; a copy always keeps its manifest's format",
        "sign-by" | "sign-by-sigstore" | "sign-by-sigstore-private-key" => "sign the copy with `davit sign`",
        "override-os" | "override-arch" | "override-variant" => "write --platform OS/ARCH after the command",
        "-a" => "davit copies every platform; for every tag, write --all-tags",
        "sync" => "use `davit copy --all-tags`",
        "manifest" => "use `davit inspect --raw`",
        "digest" => "use `davit resolve`",
        "save" | "load" => "use `davit copy` with docker-archive:FILE",
        "export" | "flatten" => "`davit disk` flattens an image into an ext4 file",
        _ => return None,
    })
}

/// Prints help, the version, or a mistake in the command line.
pub fn report(mut mistake: clap::Error) -> ExitCode {
    if !mistake.use_stderr() {
        mistake.exit();
    }
    remove_unsafe_suggestions(&mut mistake);

    let arguments: Vec<String> = std::env::args_os().map(|arg| arg.to_string_lossy().into_owned()).collect();
    let json = arguments.iter().any(|argument| argument == "--json");
    // clap echoes an argument unescaped, and a script may have taken that argument from a registry.
    let is_printable = arguments.iter().all(|argument| printable(argument) == *argument);
    let text = without_passwords(mistake.to_string(), &arguments);
    let has_password = text != mistake.to_string();
    // `-a` is an annotation in `davit copy`, and `--all` in skopeo's.
    let is_bare_a = arguments.iter().any(|argument| argument == "-a") && text.contains("for '--annotation");
    let is_skopeos_all = is_bare_a && is_command("copy");
    let hint = if is_skopeos_all { hint_for("-a") } else { unknown_word(&mistake).and_then(hint_for) };
    let mut output = Output::new(json);
    if is_command("run") {
        output = output.failing_with(run::FAILURE_STATUS);
    }
    if is_printable && !has_password && !json && hint.is_none() {
        let _ = mistake.print();
        return output.exit_status(&Error::usage("")).into();
    }

    let first_paragraph = text.split("\n\n").next().unwrap_or_default().trim_start_matches("error: ");
    let cause = first_paragraph.split_whitespace().collect::<Vec<_>>().join(" ");
    output.fail(&Error::usage(cause).hint(hint.unwrap_or("see `davit --help`")))
}

/// Whether the command line, mistaken as it is, names this command.
fn is_command(name: &str) -> bool {
    let matches = Cli::command().ignore_errors(true).try_get_matches();
    matches.is_ok_and(|matches| matches.subcommand_name() == Some(name))
}

fn without_passwords(mut text: String, arguments: &[String]) -> String {
    for argument in arguments {
        // clap echoes only the value of `--flag=value`.
        let value = match argument.split_once('=') {
            Some((flag, value)) if flag.starts_with("--") => value,
            _ => argument,
        };
        if value.contains(':') {
            text = text.replace(value, &davit_oci::hide_password(value));
        }
    }
    text
}

fn unknown_word(mistake: &clap::Error) -> Option<&str> {
    let context = match mistake.kind() {
        ErrorKind::UnknownArgument => ContextKind::InvalidArg,
        ErrorKind::InvalidSubcommand => ContextKind::InvalidSubcommand,
        _ => return None,
    };
    match mistake.get(context)? {
        ContextValue::String(word) => Some(word),
        _ => None,
    }
}

fn remove_unsafe_suggestions(mistake: &mut clap::Error) {
    if mistake.kind() != ErrorKind::UnknownArgument {
        return;
    }
    // clap also puts the flag that it suggests into the usage line.
    for context in [ContextKind::SuggestedArg, ContextKind::Suggested, ContextKind::Usage] {
        let text = mistake.get(context).map(ToString::to_string).unwrap_or_default();
        if NEVER_SUGGESTED.iter().any(|flag| text.contains(flag)) {
            mistake.remove(context);
        }
    }
}
