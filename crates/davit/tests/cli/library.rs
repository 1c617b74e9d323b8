//! The `davit` crate as a publisher and as a host agent use it. `packages::library` covers packages.

use std::error::Error as _;
use std::pin::pin;
use std::task::{Context, Poll, Waker};

use davit::{
    Builder, Client, CopyRequest, DiskRequest, ErrorKind, Install, InstanceRequest, PullRequest, PushRequest,
    SignRequest, SigningKey, VerifyRequest,
};
use davit_testkit::pki::Key;
use davit_testkit::{Sandbox, eventually, serve};

use crate::sandbox;

/// Polls with no runtime at all, which also shows that the future is `Send`.
pub fn wait<T>(future: impl Future<Output = T> + Send) -> T {
    let mut future = pin!(future);
    eventually("the operation", || match future.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(result) => Some(result),
        Poll::Pending => None,
    })
}

fn builder(sandbox: &Sandbox) -> Builder {
    Client::builder().root(sandbox.path("root"))
}

/// Pushes and signs an image whose one file holds `tag`, and returns its reference.
fn signed_image(sandbox: &Sandbox, client: &Client, key: &Key, tag: &str) -> String {
    sandbox.write("rootfs/version", tag);
    let reference = format!("oci:{}:{tag}", sandbox.path("images").display());
    wait(client.push(PushRequest::image(&reference, sandbox.path("rootfs")).entrypoint(["/app", "serve"]))).unwrap();
    wait(client.sign(SignRequest::new(&reference, SigningKey::pem(key.private_pem())))).unwrap();
    reference
}

#[test]
fn publishes_signs_copies_and_pulls_with_keys_and_a_login_from_code() {
    let sandbox = sandbox();
    sandbox.write("users", format!("ann:{}", bcrypt::hash("secret", 4).unwrap()));
    let registry = serve(&sandbox, "store", "--htpasswd users");
    let key = Key::generate();
    let settings = builder(&sandbox).key_pem("release", key.public_pem()).login(&registry.address, "ann", "secret");
    assert!(!format!("{settings:?}").contains("secret"));
    let client = wait(settings.build()).unwrap();

    let reference = format!("{}/reports:q1", registry.address);
    let push = PushRequest::artifact(&reference, "example/report", sandbox.write("report.txt", "numbers"));
    let pushed = wait(client.push(push)).unwrap();
    assert_eq!(wait(client.resolve(&reference)).unwrap(), pushed);
    let other_login = client.with_login(&registry.address, "ann", "expired");
    assert_eq!(wait(other_login.resolve(&reference)).unwrap_err().kind(), ErrorKind::Denied);
    assert_eq!(wait(client.verify(VerifyRequest::new(&reference))).unwrap_err().kind(), ErrorKind::Verification);

    let sign = SignRequest::new(&pushed.reference, SigningKey::pem(key.private_pem())).annotation("by", "ci");
    let signature = wait(client.sign(sign)).unwrap();
    let verified = wait(client.verify(VerifyRequest::new(&reference))).unwrap();
    let [signer] = &verified.signers[..] else { panic!("{verified:?}") };
    assert_eq!([&signer.name, &signer.key, &signer.annotations["by"]], ["release", &signature.key, "ci"]);

    let archive = format!("oci-archive:{}", sandbox.path("reports.tar").display());
    assert_eq!(wait(client.copy(CopyRequest::new(&reference, &archive))).unwrap().digest, pushed.digest);
    let pulled = wait(client.pull(PullRequest::new(&archive, sandbox.path("out")))).unwrap();
    assert_eq!(pulled.signers, verified.signers);
    assert_eq!(sandbox.read(&pulled.paths[0]), "numbers");
    sandbox.write("release.pub", key.public_pem());
    sandbox.davit(&format!("verify {archive} --key release.pub")).ok();
}

#[test]
fn an_instance_pins_its_disk_until_it_is_deleted() {
    let sandbox = sandbox();
    let key = Key::generate();
    let client = wait(builder(&sandbox).key_pem("release", key.public_pem()).build()).unwrap();
    let [first, second] = ["v1", "v2"].map(|tag| signed_image(&sandbox, &client, &key, tag));
    let create =
        |reference: &str| wait(client.create_instance(InstanceRequest::new("web", reference).scratch_bytes(16 << 20)));

    let created = create(&first).unwrap();
    assert!(created.is_new && !create(&first).unwrap().is_new);
    assert_eq!((created.signers[0].name.as_str(), &created.instance.command[1][..]), ("release", "serve"));
    assert_eq!(create(&second).unwrap_err().reason(), "instance_exists");
    assert_eq!(wait(client.instances()).unwrap(), [wait(client.instance("web")).unwrap()]);
    sandbox.davit("instance show web").ok();
    let stacked = wait(client.create_instance(InstanceRequest::new("stack", &first).stacked())).unwrap().instance;
    assert!(stacked.root_disks[0].parent().unwrap().ends_with("stacked"));
    assert!(wait(client.delete_instance("stack")).unwrap());

    let unpinned = wait(client.disk(DiskRequest::new(&second))).unwrap();
    assert_eq!(unpinned.signers[0].name, "release");
    assert!(!wait(client.collect_garbage(Some(0))).unwrap().reached_target);
    assert!(created.instance.root_disks[0].exists() && !unpinned.path.exists());
    assert!(wait(client.cache_status()).unwrap().pinned_bytes > 0);

    assert!(wait(client.delete_instance("web")).unwrap());
    assert!(wait(client.collect_garbage(Some(0))).unwrap().reached_target);
    assert!(!created.instance.root_disks[0].exists());
    assert_eq!(wait(client.instance("web")).unwrap_err().kind(), ErrorKind::NotFound);
}

#[test]
fn a_required_signature_is_required_by_every_operation() {
    let sandbox = sandbox();
    sandbox.write("davit.toml", "[trust]\nallow_unsigned = true");
    let lenient = builder(&sandbox).config_file(sandbox.path("davit.toml")).allow_unsigned(true);
    let client = wait(lenient.clone().build()).unwrap();
    let image = signed_image(&sandbox, &client, &Key::generate(), "v1");
    assert!(wait(client.disk(DiskRequest::new(&image))).unwrap().signers.is_empty());
    assert_eq!(wait(client.verify(VerifyRequest::new(&image))).unwrap_err().kind(), ErrorKind::Verification);

    let strict = wait(lenient.require_signature(true).build()).unwrap();
    let refusals = [
        wait(strict.disk(DiskRequest::new(&image))).err(),
        wait(strict.create_instance(InstanceRequest::new("web", &image))).err(),
        wait(strict.pull(PullRequest::new(&image, sandbox.path("out")))).err(),
        wait(strict.copy(CopyRequest::new(&image, format!("oci:{}", sandbox.path("copy").display())))).err(),
        wait(strict.install(Install::package(&image, "agent", "main"))).err(),
    ];
    assert_eq!(refusals.map(|error| error.map(|error| error.kind())), [Some(ErrorKind::Verification); 5]);
}

#[test]
fn limits_from_code_apply_and_a_staged_package_names_its_signers() {
    let sandbox = sandbox();
    let key = Key::generate();
    let settings = builder(&sandbox).key_pem("release", key.public_pem());
    let client = wait(settings.clone().build()).unwrap();
    let image = signed_image(&sandbox, &client, &key, "v1");
    let package = format!("oci:{}:1", sandbox.path("packages").display());
    wait(client.push(PushRequest::package(&package, sandbox.write("dist/agent", [0; 5000])))).unwrap();
    wait(
        client.sign(SignRequest::new(
            &package,
            SigningKey::at(sandbox.write("key", key.private_pem()).to_str().unwrap()),
        )),
    )
    .unwrap();

    let limited = wait(settings.max_package_bytes(1000).max_disk_bytes(16 << 20).build()).unwrap();
    let install = Install::package(&package, "agent", "main");
    assert_eq!(wait(limited.install(install.clone())).unwrap_err().kind(), ErrorKind::InvalidContent);
    assert_eq!(wait(limited.disk(DiskRequest::new(&image))).unwrap_err().kind(), ErrorKind::InvalidContent);
    assert_eq!(wait(client.stage(install)).unwrap().signers("main")[0].name, "release");
}

#[test]
fn an_error_keeps_its_cause() {
    let sandbox = sandbox();
    sandbox.write("file", "");
    let client = wait(builder(&sandbox).build()).unwrap();
    let beneath_a_file = format!("oci:{}", sandbox.path("file/layout").display());
    let error = wait(client.push(PushRequest::package(beneath_a_file, sandbox.path("absent")))).unwrap_err();
    assert_eq!(error.source().unwrap().downcast_ref::<std::io::Error>().unwrap().kind(), std::io::ErrorKind::NotFound);
}

/// A released program may rely on these traits, and a new private field can take one away unnoticed.
const _: () = {
    const fn is_plain_data<T: Clone + Send + Sync + Unpin + std::panic::UnwindSafe + std::panic::RefUnwindSafe>() {}
    is_plain_data::<davit::Builder>();
    is_plain_data::<davit::Disk>();
    is_plain_data::<davit::DiskRequest>();
    is_plain_data::<davit::Error>();
    is_plain_data::<davit::Event>();
    is_plain_data::<davit::Install>();
    is_plain_data::<davit::Package>();
};
