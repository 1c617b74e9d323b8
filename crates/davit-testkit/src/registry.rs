//! `davit serve` beside a test.

use std::process::Command;

use crate::{Sandbox, Server, eventually};

/// `davit serve` on a free port of loopback, with its storage in `storage` under the sandbox. `extra_args` is split
/// at spaces, and may be empty.
pub fn serve(sandbox: &Sandbox, storage: &str, extra_args: &str) -> Server {
    serving(&mut sandbox.command(&format!("serve --listen 127.0.0.1:0 --storage {storage} {extra_args}")))
}

/// Starts a `davit serve` command, and learns its address from the URL that it prints.
pub fn serving(command: &mut Command) -> Server {
    let mut server = Server::spawn(command);
    server.address = eventually("the registry's URL", || {
        assert!(server.ended().is_none(), "the registry ended: {}", server.log());
        let log = server.log();
        let line = log.split_inclusive('\n').find(|line| line.starts_with("http"))?.strip_suffix('\n')?;
        Some(line.split_once("://")?.1.to_owned())
    });
    server
}
