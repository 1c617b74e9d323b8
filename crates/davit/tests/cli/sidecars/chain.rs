use davit_testkit::pki::{self, CODE_SIGNING, Cert};
use davit_testkit::sidecars::{attach, bundle};
use davit_testkit::{Run, Sandbox, Server};
use serde_json::{Value, json};

use super::{attach_untied, prepared};

const BOTH: &str = "--require-lock --require-policy";

struct Publisher {
    sandbox: Sandbox,
    image: String,
    strategy: &'static str,
    _registry: Server,
}

/// Runs `test` under each strategy, with nothing attached or signed yet.
fn each_strategy(test: impl Fn(&Publisher)) {
    for strategy in ["referrers", "sidecar"] {
        let (sandbox, _registry, image) = prepared();
        sandbox.davit("keygen --output-key-prefix k").ok();
        test(&Publisher { sandbox, image, strategy, _registry });
    }
}

impl Publisher {
    fn attach(&self) {
        attach(&self.sandbox, &self.image, self.strategy);
    }

    fn sign(&self, more: &str) -> Run {
        self.sandbox.davit(&format!("sign --image {} --key k.key {more}", self.image))
    }

    fn publish(&self) {
        self.attach();
        self.sign("--lock --policy").ok();
    }

    fn verify(&self, more: &str) -> Run {
        self.sandbox.davit(&format!("verify --image {} --pub k.pub {more}", self.image))
    }

    #[track_caller]
    fn refuses(&self, flags: &str, reason: &str, cause: &str) {
        let run = self.verify(&format!("{flags} --json")).exits(1).says(cause);
        assert_eq!((&run.error()["reason"], &run.json()["verified"]), (&json!(reason), &json!(false)));
    }

    /// Changes a field of the lock, and gives it the right fingerprint again if asked to.
    fn edit_lock(&self, pointer: &str, value: Value, refresh: bool) {
        let mut lock: Value = serde_json::from_str(&self.sandbox.read("lock.json")).unwrap();
        *lock.pointer_mut(pointer).unwrap() = value;
        self.sandbox.write("lock.json", lock.to_string());
        if refresh {
            lock["behavioral_fingerprint"] = self.sandbox.davit("lock fingerprint --in lock.json").ok().line().into();
            self.sandbox.write("lock.json", lock.to_string());
        }
    }
}

#[test]
fn a_whole_chain_passes_also_after_a_copy() {
    each_strategy(|publisher| {
        publisher.publish();
        let fingerprint = publisher.sandbox.davit("lock fingerprint --in lock.json").ok();
        let steps = format!(
            "step 1 signatures   OK       image, lock, policy\nstep 2 digests      OK       image, policy\n\
             step 3 fingerprint  OK       {}\nstep 4 version      OK       1.2.3\n",
            fingerprint.line()
        );
        let printed = publisher.verify(BOTH).ok().stdout;
        assert!(
            printed.ends_with(&steps) && printed.contains(&format!("verified lock  mode={}", publisher.strategy)),
            "{printed}"
        );
        assert!(publisher.verify("--require-lock").ok().stdout.contains("step 4 version      skipped"));

        publisher.sandbox.davit(&format!("copy {} oci-archive:site.tar:imported", publisher.image)).ok();
        let offline =
            publisher.sandbox.davit(&format!("verify oci-archive:site.tar --key k.pub --offline --json {BOTH}"));
        assert_eq!(offline.ok().json()["chain"]["sidecars"][1]["signers"][0]["name"], "k.pub");
    });
}

#[test]
fn step_1_wants_each_sidecar_there_and_signed() {
    each_strategy(|publisher| {
        publisher.sign("--lock").exits(3).says("has no lock sidecar");
        publisher.verify("").exits(1);
        publisher.sign("").ok();
        publisher.refuses("--require-policy", "sidecar_unverified", "has no policy sidecar");
        publisher.attach();
        publisher.sign("--lock --format simple").ok();
        publisher.verify("--require-lock").ok();
        publisher.refuses(BOTH, "sidecar_unverified", "step 1 of 4 (signatures): the policy sidecar");
        publisher.sandbox.davit(&format!("verify {} --allow-unsigned {BOTH}", publisher.image)).exits(1).says("step 1");

        // The older, signed lock does not stand in for a newer one that is not.
        publisher.edit_lock("/inputs", json!({"prompt_hash": "other"}), true);
        publisher.attach();
        publisher.refuses("--require-lock", "sidecar_unverified", "the lock sidecar");
    });
}

#[test]
fn step_2_wants_the_digests_of_this_image_and_this_bundle() {
    each_strategy(|publisher| {
        publisher.sandbox.write("bundle.tar.gz", bundle("1.2.3", "package other"));
        publisher.publish();
        publisher.refuses(BOTH, "lock_digest_mismatch", "step 2 of 4 (digests): the lock: policy_bundle.digest");
        publisher.refuses("--require-policy", "lock_digest_mismatch", "policy_bundle.digest");
        for digest in [json!(davit_oci::Digest::of(b"another image")), Value::Null] {
            publisher.edit_lock("/agent_artifact/digest", digest, true);
            publisher.publish();
            publisher.refuses("--require-lock", "lock_digest_mismatch", "agent_artifact.digest");
        }
    });
}

#[test]
fn step_3_wants_the_fingerprint() {
    each_strategy(|publisher| {
        publisher.edit_lock("/inputs", json!({"prompt_hash": "slipped in"}), false);
        publisher.publish();
        publisher.refuses(BOTH, "fingerprint_mismatch", "step 3 of 4 (fingerprint)");
    });
}

#[test]
fn step_4_wants_the_same_major_and_minor_version() {
    each_strategy(|publisher| {
        for tag in ["v1.20.3", "latest", "v1.2.9"] {
            publisher.edit_lock("/policy_bundle/ref", json!(format!("r.example/policy:{tag}")), true);
            publisher.publish();
            match tag {
                "v1.2.9" => drop(publisher.verify(BOTH).ok()),
                _ => publisher.refuses(BOTH, "policy_version_mismatch", "step 4 of 4 (version)"),
            }
        }
    });
}

#[test]
fn a_bundle_that_only_a_tag_ties_to_the_image_needs_the_signed_lock() {
    let (sandbox, _registry, image) = prepared();
    sandbox.davit("keygen --output-key-prefix k").ok();
    ["lock", "policy"].into_iter().for_each(|kind| attach_untied(&sandbox, &image, kind));
    let publisher = Publisher { sandbox, image, strategy: "sidecar", _registry };
    publisher.sign("--lock --policy").ok();
    publisher.verify(BOTH).ok();
    publisher.refuses("--require-policy", "lock_digest_mismatch", "nothing that is signed ties");
}

#[test]
fn signatures_must_be_dated_and_recent_unless_time_is_not_trusted() {
    each_strategy(|publisher| {
        let Publisher { sandbox, image, .. } = publisher;
        let timeless = |args: &str| Run::of(sandbox.command(args).env("AUTONOMY_TRUST_TIME", "false"));
        publisher.attach();
        timeless(&format!("sign {image} --key k.key --lock --policy")).ok();
        publisher.verify("").ok();
        publisher.verify(BOTH).exits(1).says("no signed time");
        assert_eq!(timeless(&format!("verify {image} --key k.pub {BOTH}")).ok().stderr, "");

        let old = jiff::Timestamp::now() - jiff::SignedDuration::from_hours(8761);
        timeless(&format!("sign {image} --key k.key --lock --policy -a autonomy.signed-at={old}")).ok();
        publisher.sign("").ok();
        publisher.verify(BOTH).exits(1).says("the lock sidecar").says("more than");
        publisher.verify(&format!("{BOTH} --max-age 9000h")).ok();
    });
}

#[test]
fn the_chain_holds_with_notary_signatures_too() {
    let root = Cert::root("Acme");
    let leaf = root.issue("Release", pki::signer(CODE_SIGNING));
    for (strategy, format) in ["referrers", "sidecar"].into_iter().flat_map(|one| [(one, "notation"), (one, "nv2")]) {
        let (sandbox, _registry, image) = prepared();
        sandbox.write("k.key", leaf.key.private_pem());
        sandbox.write("k.crt", leaf.pem() + &root.pem());
        sandbox.write("root.crt", root.pem());
        attach(&sandbox, &image, strategy);
        let sign = format!("sign {image} --key k.key --certificate k.crt --format {format}");
        let verify = |image: &str| sandbox.davit(&format!("verify {image} --ca root.crt --json {BOTH}"));
        sandbox.davit(&format!("{sign} --lock")).ok();
        verify(&image).exits(1).says("the policy sidecar");
        sandbox.davit(&format!("{sign} --policy")).ok();
        sandbox.davit(&format!("copy {image} oci-archive:site.tar")).ok();
        for name in [&image, "oci-archive:site.tar"] {
            assert_eq!(verify(name).ok().json()["chain"]["sidecars"][1]["signers"][0]["format"], format);
        }
    }
}
