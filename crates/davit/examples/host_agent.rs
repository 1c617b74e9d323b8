//! One pass of a microVM host's agent: it makes the host's instances match a list, and admits only signed images.
//!
//!     cargo run --example host_agent -- STATE_DIR PUBLIC_KEY_FILE ID=REFERENCE…
//!
//! `REGISTRY`, `REGISTRY_USER` and `REGISTRY_PASSWORD` give a login. Every instance that is not listed is deleted, so give
//! it a state folder of its own. `tools/build-example` builds it as a crate outside the workspace.

use std::collections::BTreeMap;
use std::error::Error;
use std::time::Duration;

use davit::{Client, CreatedInstance, DiskRequest, InstanceRequest};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [state_dir, key_file, workloads @ ..] = &arguments[..] else {
        return Err("usage: host_agent STATE_DIR PUBLIC_KEY_FILE ID=REFERENCE…".into());
    };
    let wanted: Option<BTreeMap<&str, &str>> = workloads.iter().map(|workload| workload.split_once('=')).collect();
    let wanted = wanted.ok_or("write each workload as ID=REFERENCE")?;

    // A real agent would get the key, the login and the list from its control plane.
    let mut builder = Client::builder()
        .root(state_dir)
        .key_pem("the release key", std::fs::read(key_file)?)
        .require_signature(true)
        .max_cache_bytes(20 << 30)
        .pull_timeout(Duration::from_secs(600));
    if let [Ok(registry), Ok(user), Ok(password)] =
        ["REGISTRY", "REGISTRY_USER", "REGISTRY_PASSWORD"].map(std::env::var)
    {
        builder = builder.login(registry, user, password);
    }
    let client = builder.build().await?;

    for instance in client.instances().await? {
        if !wanted.contains_key(instance.id.as_str()) {
            client.delete_instance(&instance.id).await?;
            println!("{}: deleted", instance.id);
        }
    }

    let mut failures = 0;
    for (id, reference) in wanted {
        match ensure(&client, id, reference).await {
            Ok(CreatedInstance { instance, signers, .. }) => {
                // Here the agent would start its hypervisor on the disks.
                println!("{id}: ready on {}, signed by {}", instance.root_disks[0].display(), signers[0].name);
            }
            Err(error) => {
                failures += 1;
                println!("{id}: {}: {error}", error.reason());
            }
        }
    }

    client.collect_garbage(None).await?;
    let cache = client.cache_status().await?;
    println!("cache: {} bytes, {} pinned", cache.bytes, cache.pinned_bytes);
    if failures > 0 {
        return Err(format!("instances that are not ready: {failures}").into());
    }
    Ok(())
}

/// Creates the instance, or replaces it if it runs another image.
async fn ensure(client: &Client, id: &str, reference: &str) -> davit::Result<CreatedInstance> {
    // Resolved once, so that a tag that moves between these steps changes nothing. A digest needs no registry.
    let pinned =
        if reference.contains('@') { reference.to_owned() } else { client.resolve(reference).await?.reference };
    let request = InstanceRequest::new(id, &pinned).scratch_bytes(256 << 20);
    match client.create_instance(request.clone()).await {
        Err(error) if error.reason() == "instance_exists" => {
            // The old instance goes only after the new image has been verified and built.
            client.disk(DiskRequest::new(&pinned)).await?;
            client.delete_instance(id).await?;
            client.create_instance(request).await
        }
        other => other,
    }
}
