//! A real server: PostgreSQL, from Debian's packages.

use std::process::Command;
use std::time::{Duration, Instant};

use davit_testkit::node::Node;
use davit_testkit::peers::in_repository;
use davit_testkit::{Run, Server, free_address};

use super::{assert_clean_scratch, kernel};

/// Emulated, `initdb` alone can take minutes on a busy machine.
const START_TIMEOUT: Duration = Duration::from_secs(900);

fn start(node: &Node, suite: &str, port: &str, flags: &str) -> Server {
    let mut command = node.command(&format!("run oci:images:pg --key cosign.pub --name db -p {port}:5432 {flags}"));
    let mut davit = Server::spawn(command.args(["--stop-timeout", "80s", "--kernel"]).arg(kernel(suite)));
    let deadline = Instant::now() + START_TIMEOUT;
    while !davit.log().contains("ready to accept connections") {
        assert!(davit.ended().is_none() && Instant::now() < deadline, "{}", davit.log());
        std::thread::sleep(Duration::from_millis(100));
    }
    davit
}

fn query(node: &Node, port: &str, password: &str, sql: &str) -> Run {
    let mut psql = node.program("psql");
    Run::of(psql.env("PGPASSWORD", password).args(["-h", "127.0.0.1", "-p", port, "-U", "postgres", "-qAtc", sql]))
}

fn keeps_its_rows(suite: &str) {
    Run::of(Command::new(in_repository("tools/apt-install")).arg("postgresql-client")).ok();
    let layout = Run::of(&mut Command::new(in_repository("tools/postgres-image"))).ok();
    let node = Node::new(crate::sandbox());
    node.davit(&format!("copy oci:{}:postgres oci:images:pg", layout.line())).ok();
    node.davit("keygen").ok();
    node.davit("sign oci:images:pg --key cosign.key").ok();
    let address = free_address();
    let (_, port) = address.split_once(':').unwrap();

    let mut first = start(&node, suite, port, "-e POSTGRES_PASSWORD=hunter2");
    query(&node, port, "wrong", "select 1").exits(2).says("password authentication failed");
    query(&node, port, "hunter2", "create table t as select generate_series(1, 100) n").ok();
    assert!(first.stop().success(), "{}", first.log());
    assert!(first.log().contains("received fast shutdown request") && first.log().contains("is shut down"));
    assert_clean_scratch(&node, "db");

    let mut second = start(&node, suite, port, "");
    assert_eq!(query(&node, port, "hunter2", "select sum(n) from t").ok().line(), "5050");
    assert!(second.stop().success() && !second.log().contains("recovery"), "{}", second.log());
}

#[test]
#[ignore = "builds an image, and takes minutes under emulation"]
fn takes_its_password_stops_cleanly_and_keeps_its_rows_on_bookworm() {
    keeps_its_rows("bookworm");
}

#[test]
#[ignore = "builds an image, and takes minutes under emulation"]
fn takes_its_password_stops_cleanly_and_keeps_its_rows_on_forky() {
    keeps_its_rows("forky");
}
