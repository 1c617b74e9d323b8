//! An agent that fetches its own upgrade while its loop goes on, and gives it up at Ctrl-C.
//!
//!     cargo run --example embed -- ROOT REFERENCE KEY

use std::time::Duration;

use davit::{Client, Event, Install};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [root, reference, key] = &arguments[..] else { return Err("usage: embed ROOT REFERENCE KEY".into()) };

    // The loop wants only the latest event, so a channel that keeps one is enough.
    let (events, latest) = tokio::sync::watch::channel(Event::Verifying);
    let client = Client::builder().root(root).key(key).build().await?;
    let client = client.with_events(move |event| drop(events.send_replace(event)));

    let mut upgrade = std::pin::pin!(client.stage(Install::package(reference, "example", "main")));
    let mut interrupt = std::pin::pin!(tokio::signal::ctrl_c());
    let mut heartbeat = tokio::time::interval(Duration::from_millis(100));
    let staged = loop {
        tokio::select! {
            staged = &mut upgrade => break staged?,
            _ = heartbeat.tick() => match &*latest.borrow() {
                Event::Downloaded { bytes, total: Some(total), .. } => println!("working; {bytes} of {total} bytes"),
                event => println!("working; {event:?}"),
            },
            // Leaving drops the future, which cancels the upgrade.
            _ = &mut interrupt => return Ok(()),
        }
    };

    // Here a real agent would finish the work in hand.
    let deployment = staged.activate().await?;
    let verdict = if deployment.changed { "restart from" } else { "already running" };
    println!("{verdict} {}", deployment.packages["main"].dir.display());
    Ok(())
}
