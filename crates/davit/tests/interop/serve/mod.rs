//! `davit serve` with the real peers, and its whole suite again on a real S3 server.

mod browser;
mod bucket;
mod durability;
mod engines;
mod pages;
mod peers;
mod seaweed;
#[path = "../../cli/serve/suite/mod.rs"]
mod suite;

use seaweed::Storage;
