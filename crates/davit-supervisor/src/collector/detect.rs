//! Finds out whether an executable has the collector's OpAMP extension.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use davit_base::{IoContext, Result, task, text};
use memchr::memmem::Finder;
use serde::Deserialize;

use crate::agent::{Launch, run_to_end};
use crate::config::{Config, ConfigEntry};

/// Go records the path of each module in an executable, even a stripped one.
const EXTENSION_MODULE: &[u8] = b"opentelemetry-collector-contrib/extension/opampextension";

/// An unknown program is never run with a collector's arguments, so the file is searched instead. Only where the
/// supervisor's file expects the extension and the search fails, as for a wrapper script, is the program asked.
pub async fn has_opamp_extension(config: &Config, program: &Path) -> Result<bool> {
    let agent = &config.agent;
    if let Some(stated) = agent.opamp_extension {
        return Ok(stated);
    }
    if config.server.is_none() || agent.config_flag().is_none() {
        return Ok(false);
    }

    let path = program.to_owned();
    let search = move || match File::open(&path) {
        // A program may be executable and not readable.
        Err(cause) if cause.kind() == io::ErrorKind::PermissionDenied => Ok(false),
        opened => opened.and_then(|file| contains(file, EXTENSION_MODULE)).at("read", &path),
    };
    if task::blocking(search).await? {
        return Ok(true);
    }

    let is_expected = agent.config_files.contains(&ConfigEntry::OpampExtension)
        || agent.opamp_server_port != 0
        || config.capabilities.reports_available_components;
    if !is_expected {
        return Ok(false);
    }
    let launch = Launch {
        program: program.to_owned(),
        args: vec!["components".into()],
        env: agent.environment(),
        workdir: None,
    };
    let listing = run_to_end(&launch, agent.bootstrap_timeout()).await?.stdout;
    let has_extension = lists_extension(&listing).unwrap_or(true);
    if !has_extension {
        tracing::warn!("the collector has no OpAMP extension, so its components and their health are not reported");
    }
    Ok(has_extension)
}

fn contains(mut file: impl Read, needle: &[u8]) -> io::Result<bool> {
    const CHUNK_SIZE: u64 = 256 << 10;
    let finder = Finder::new(needle);
    let mut window = Vec::new();
    while (&mut file).take(CHUNK_SIZE).read_to_end(&mut window)? > 0 {
        if finder.find(&window).is_some() {
            return Ok(true);
        }
        // The needle may span two chunks.
        window.drain(..window.len().saturating_sub(needle.len()));
    }
    Ok(false)
}

/// Reads the output of `components`. `None` if it is not such a listing.
fn lists_extension(listing: &str) -> Option<bool> {
    #[derive(Deserialize)]
    struct Listing {
        extensions: Vec<Component>,
    }
    #[derive(Deserialize)]
    struct Component {
        name: String,
    }

    let listing: Listing = text::parse_yaml(listing, "components").ok()?;
    Some(listing.extensions.iter().any(|extension| extension.name == "opamp"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_a_name_that_spans_two_chunks() {
        let file = [&vec![0; (256 << 10) - 5][..], EXTENSION_MODULE, b"\0"].concat();
        assert!(contains(&file[..], EXTENSION_MODULE).unwrap());
        assert!(!contains(&file[..file.len() - 2], EXTENSION_MODULE).unwrap());
    }

    #[test]
    fn reads_a_listing_of_components() {
        assert_eq!(lists_extension("receivers: []\nextensions:\n  - name: opamp\n    module: m\n"), Some(true));
        assert_eq!(lists_extension("extensions:\n  - name: zpages\n"), Some(false));
        assert_eq!(lists_extension("usage: agent [-h]"), None);
    }
}
