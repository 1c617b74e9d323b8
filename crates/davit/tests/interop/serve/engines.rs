//! Real Docker, containerd and podman against `davit serve`.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use davit_testkit::engines::{Engine, Store};
use davit_testkit::image::{Layout, noise};
use davit_testkit::peers::registry2;
use davit_testkit::{Run, Sandbox, serve, tar};

#[test]
fn docker_pulls_anonymously_and_pushes_with_a_login() {
    let sandbox = crate::sandbox();
    Layout::new(sandbox.path("layout")).image("v1", &[vec![tar::file("app", "content")]]);
    let open = serve(&sandbox, "storage", "");
    sandbox.davit(&format!("copy oci:layout:v1 {}/public/app:v1", open.address)).ok();

    sandbox.write("users", format!("ci:{}", bcrypt::hash("pw", 4).unwrap()));
    let rules = "[serve]\naccess = [{users = ['ci'], repositories = ['*'], rights = ['read', 'push']},
        {anonymous = true, repositories = ['public/*'], rights = ['read']}]";
    sandbox.write("davit.toml", rules);
    let server = serve(&sandbox, "storage", "--config davit.toml --htpasswd users");
    let at = &server.address;

    for (store, private) in [(Store::Classic, "team/classic"), (Store::Containerd, "team/containerd")] {
        let docker = Engine::docker(&sandbox, store);
        docker.run(&format!("pull {at}/public/app:v1")).ok();
        docker.run(&format!("tag {at}/public/app:v1 {at}/{private}:v1")).ok();
        docker.run(&format!("push {at}/{private}:v1")).exits(1);
        docker.run(&format!("login -u ci -p wrong {at}")).exits(1);
        docker.run(&format!("login -u ci -p pw {at}")).ok();
        docker.run(&format!("push {at}/{private}:v1")).ok();
        docker.run(&format!("pull {at}/{private}:v1")).ok();
        docker.run(&format!("logout {at}")).ok();
        docker.run(&format!("pull {at}/{private}:v1")).exits(1);
    }
}

/// Passes connections on to `to`, and counts the bytes that come back. Returns its address.
fn counting_proxy(to: String, received: Arc<AtomicUsize>) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    std::thread::spawn(move || {
        for mut client in listener.incoming().flatten() {
            let Ok(mut server) = TcpStream::connect(&to) else { return };
            let mut from_client = client.try_clone().unwrap();
            let mut to_server = server.try_clone().unwrap();
            std::thread::spawn(move || std::io::copy(&mut from_client, &mut to_server));

            let received = Arc::clone(&received);
            std::thread::spawn(move || {
                let mut buffer = vec![0; 64 << 10];
                while let Ok(count @ 1..) = server.read(&mut buffer) {
                    received.fetch_add(count, Ordering::Relaxed);
                    if client.write_all(&buffer[..count]).is_err() {
                        break;
                    }
                }
            });
        }
    });
    address
}

/// The bytes that podman receives for `app:v2` when it has `app:v1`. Only its overlay driver pulls parts of layers.
fn bytes_of_an_update(sandbox: &Sandbox, registry: &str, state: &str) -> usize {
    let received = Arc::new(AtomicUsize::new(0));
    let proxy = counting_proxy(registry.to_owned(), Arc::clone(&received));
    for tag in ["v1", "v2"] {
        received.store(0, Ordering::Relaxed);
        let podman = "podman --events-backend none --cgroup-manager cgroupfs";
        let line = format!("{state} {podman} pull --tls-verify=false {proxy}/app:{tag}");
        let mut command = sandbox.program("with-engines");
        Run::of(command.args(line.split(' ')).env("CONTAINERS_STORAGE_CONF", sandbox.path("storage.conf"))).ok();
    }
    received.load(Ordering::Relaxed)
}

#[test]
fn podman_fetches_only_the_changed_files_of_a_zstd_chunked_layer() {
    let sandbox = crate::sandbox();
    let bytes = noise(8 << 20);
    let layout = Layout::new(sandbox.path("layout"));
    for tag in ["v1", "v2"] {
        let mut files = Vec::new();
        for (number, unchanged) in bytes.chunks(1 << 20).enumerate() {
            files.push(tar::file(&format!("{number}.bin"), unchanged));
            files.push(tar::file(&format!("{number}.txt"), format!("{tag} {number}")));
        }
        layout.image(tag, &[files]);
    }
    let storage = "[storage]\ndriver = 'overlay'\nrunroot = '/run/containers'\ngraphroot = '/var/lib/containers'\n\
        [storage.options.pull_options]\nenable_partial_images = 'true'";
    sandbox.write("storage.conf", storage);

    let ours = serve(&sandbox, "ours", "");
    let theirs = registry2(&sandbox, "theirs");
    for tag in ["v1", "v2"] {
        let chunked = "--dest-compress-format zstd:chunked --dest-force-compress-format --dest-tls-verify=false";
        sandbox
            .run(&format!(
                "skopeo --insecure-policy copy {chunked} oci:layout:{tag} docker://{}/app:{tag}",
                ours.address
            ))
            .ok();
        sandbox.davit(&format!("copy {}/app:{tag} {}/app:{tag}", ours.address, theirs.address)).ok();
    }

    let from_ours = bytes_of_an_update(&sandbox, &ours.address, "podman-ours");
    let from_theirs = bytes_of_an_update(&sandbox, &theirs.address, "podman-theirs");
    println!("the update moved {from_ours} bytes from davit, and {from_theirs} from registry:2");
    assert!(from_ours < bytes.len() / 50 && from_ours < from_theirs * 5 / 4, "{from_ours} against {from_theirs}");
}
