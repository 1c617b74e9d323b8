//! The TOML policy, and how it combines with flags and the config file.

use davit_testkit::Run;
use davit_testkit::pki::{self, CODE_SIGNING, Cert};
use davit_testkit::serve;
use davit_testkit::sigstore::{SIGN, bundle_by_key};

use super::rig::Rig;

/// Verifies under one rule for everything, with this body.
fn under(rig: &Rig, body: &str) -> Run {
    rig.write("policy.toml", format!("[[rule]]\nrepositories = [\"*\"]\n{body}\n"));
    rig.verify("--trust-policy policy.toml")
}

#[test]
fn any_all_and_k_of_n() {
    let rig = Rig::new();
    let signers = r#"signers = [{ key = "a.pub" }, { key = "b.pub" }, { name = "auditor", key = "c.pub" }]"#;
    let outcomes =
        || ["\"any\"", "2", "\"all\""].map(|k| under(&rig, &format!("require = {k}\n{signers}")).status.unwrap());
    for name in ["a", "b", "c"] {
        rig.key(name);
    }
    assert_eq!(outcomes(), [1, 1, 1]);
    rig.sign("--key a.key").ok();
    assert_eq!(outcomes(), [0, 1, 1]);
    rig.sign("--key b.key --format simple").ok();
    assert_eq!(outcomes(), [0, 0, 1]);
    let all = format!("require = \"all\"\n{signers}");
    under(&rig, &all).says("2 of the 3 distinct signers that rule 1 of policy.toml requires; missing: auditor");
    rig.sign("--key c.key").ok();
    assert_eq!(outcomes(), [0, 0, 0]);
}

#[test]
fn one_key_is_never_counted_twice() {
    let rig = Rig::new();
    let root = Cert::root("Vendor");
    let leaf = root.issue("Release", pki::signer(CODE_SIGNING));
    let spare = rig.key("spare");
    rig.write("root.crt", root.pem());
    rig.write("chain.crt", leaf.pem() + &root.pem());
    rig.write("k.key", leaf.key.private_pem());
    rig.write("k.pub", leaf.key.public_pem());
    rig.write("copy.der", leaf.key.spki());
    for format in ["bundle", "bundle", "simple", "notation --certificate chain.crt", "nv2 --certificate chain.crt"] {
        rig.sign(&format!("--key k.key --format {format}")).ok();
    }
    let three = r#"signers = [{ key = "k.pub" }, { key = "copy.der" }, { ca = "root.crt" }]"#;
    under(&rig, &format!("require = 2\n{three}")).exits(1).says("it has 1 of the 2 distinct signers");

    // Nor do the two keys of one signer stand in for another signer.
    rig.key("importer");
    rig.write("both.pub", leaf.key.public_pem() + &spare.public_pem());
    rig.sign("--key spare.key").ok();
    under(&rig, "require = 2\nsigners = [{ key = 'both.pub' }, { key = 'importer.pub' }]").exits(1);
    under(&rig, "require = 2\nsigners = [{ key = 'both.pub' }, { key = 'k.pub' }]").ok();
}

#[test]
fn a_mirror_passes_unless_the_rule_wants_the_signed_name() {
    let rig = Rig::new();
    let key = rig.key("k");
    let registry = serve(&rig, "storage", "");
    let host = &registry.address;
    rig.davit(&format!("copy oci:img:v1 {host}/vendor/app:v1")).ok();
    rig.davit(&format!("sign {host}/vendor/app:v1 --key k.key")).ok();
    rig.davit(&format!("copy {host}/vendor/app:v1 {host}/mirror/app:v1")).ok();
    let verify = |repository: &str, signed_name: &str| {
        let rule =
            format!("repositories = ['{host}/**']\nsigners = [{{ key = 'k.pub' }}]\nsigned_name = {signed_name}");
        rig.write("policy.toml", format!("[[rule]]\n{rule}\n"));
        rig.davit(&format!("verify {host}/{repository}/app:v1 --trust-policy policy.toml"))
    };
    verify("mirror", "false").ok();
    verify("vendor", "true").ok();
    verify("mirror", "true").exits(1).says(&format!("it signs the name {host}/vendor/app, not {host}/mirror/app"));
    verify("mirror", &format!("'{host}/vendor/*'")).ok();
    verify("mirror", &format!("'{host}/elsewhere/*'")).exits(1);

    rig.attach_bundle(&rig.image, bundle_by_key(&key, &rig.image.digest, SIGN));
    under(&rig, "signers = [{ key = 'k.pub' }]\nsigned_name = '**'").exits(1).says("it signs no name");
}

#[test]
fn a_rule_limits_age_whatever_the_environment_says() {
    let rig = Rig::new();
    rig.key("k");
    rig.sign("--key k.key -a autonomy.signed-at=2020-01-01T00:00:00Z").ok();
    under(&rig, "signers = [{ key = 'k.pub' }]\nmax_age = '90d'").exits(1).says("more than 90d ago");
    let mut command = rig.command("verify oci:img:v1 --trust-policy policy.toml");
    Run::of(command.env("AUTONOMY_TRUST_TIME", "false")).exits(1);
    rig.sign("--key k.key").ok();
    Run::of(&mut command).ok();
    under(&rig, "signers = [{ key = 'k.pub' }]\nannotations = { stage = 'prod' }").exits(1).says("stage=prod");
}

#[test]
fn the_first_matching_rule_applies_and_the_rest_is_refused_unless_ignored() {
    let rig = Rig::new();
    rig.key("k");
    let rules = "[[rule]]\nrepositories = ['oci:**/scratch']\nallow_unsigned = true\n\
                 [[rule]]\nrepositories = ['oci:**/scratch', 'oci:**/img']\nsigners = [{ key = '../k.pub' }]\n";
    rig.write("etc/refuse.toml", rules);
    rig.write("etc/ignore.toml", format!("unmatched = 'ignore'\n{rules}"));
    rig.davit("copy oci:img:v1 oci:scratch:v1").ok();
    rig.davit("copy oci:img:v1 oci:unlisted:v1").ok();
    let copy =
        |from: &str, policy: &str| rig.davit(&format!("copy oci:{from}:v1 oci:out --trust-policy etc/{policy}.toml"));
    copy("scratch", "refuse").ok().says("no signature was checked");
    copy("scratch/../img", "ignore").exits(1).says("no signature was found");
    copy("unlisted", "refuse").exits(1).says("has no rule for oci:/");
    copy("unlisted", "ignore").ok().says("no signature was checked");
    rig.davit("verify oci:unlisted:v1 --trust-policy etc/ignore.toml").exits(1).says("no trust rule covers");
}

#[test]
fn no_flag_takes_away_what_the_operator_requires() {
    let rig = Rig::new();
    for name in ["operator", "own"] {
        rig.key(name);
    }
    rig.sign("--key own.key").ok();
    rig.write("etc/policy.toml", "[[rule]]\nrepositories = ['*']\nsigners = [{ key = '../operator.pub' }]\n");
    rig.write("etc/by-policy.toml", "[trust]\ntrust_policy = 'policy.toml'\n");
    rig.write("etc/by-key.toml", "[trust]\nkeys = ['../operator.pub']\n");
    rig.write("lax.toml", "[[rule]]\nrepositories = ['*']\nallow_unsigned = true\n");
    rig.write("refuse-all.toml", "");
    let attempts = ["--key own.pub", "--allow-unsigned", "--trust-policy lax.toml"];
    let each = |status| {
        for config in ["by-policy", "by-key"] {
            attempts
                .iter()
                .for_each(|flags| drop(rig.verify(&format!("--config etc/{config}.toml {flags}")).exits(status)));
        }
    };
    each(1);
    rig.verify("--key operator.pub --allow-unsigned").exits(1).says("--allow-unsigned has no effect");
    rig.verify("--key own.pub --allow-unsigned --trust-policy refuse-all.toml").exits(1).says("has no rule for");
    rig.sign("--key operator.key").ok();
    each(0);

    // And the flags are not dropped because the operator's rule is met.
    rig.key("third");
    rig.verify("--config etc/by-key.toml --key third.pub").exits(1).says("no valid signature by third.pub was found");
}

#[test]
fn a_mistake_in_a_policy_is_an_error_that_says_where() {
    let rig = Rig::new();
    rig.key("k");
    let one = "signers = [{ key = 'k.pub' }]";
    let mistakes = [
        (format!("{one}\nmaxage = '1d'"), "policy.toml:4: rule[0].maxage: unknown field"),
        ("signers = [{ key = 'k.pub', isuer = 'x' }]".into(), "policy.toml:3: rule[0].signers[0].isuer: unknown field"),
        (format!("{one}\nmax_age = 'soon'"), "policy.toml:4: rule[0].max_age: `soon` is not a duration"),
        (format!("{one}\nrequire = 'most'"), "policy.toml:4: rule[0].require: expected \"any\", \"all\" or a number"),
        (format!("{one}\nrequire = 0"), "policy.toml:4: rule[0].require: the number must be from 1 to 1"),
        (format!("{one}\nrequire = 2"), "require: the number must be from 1 to 1"),
        (format!("{one}\nallow_unsigned = true"), "allow_unsigned: it cannot stand beside signers"),
        ("signers = []".into(), "signers: name at least one"),
        ("signers = [{ identity = 'me' }]".into(), "policy.toml:3: rule[0].signers[0]: a keyless signer has no issuer"),
        ("signers = [{ identity_regexp = '(', issuer = 'x' }]".into(), "the identity pattern `(` is malformed"),
        ("signers = [{ key = 'k.pub', issuer = 'x' }]".into(), "a signer is exactly one of"),
        ("signers = [{ key = 'k.pub', subject = 'O=x' }]".into(), "go with ca"),
        ("signers = [{ key = 'absent.pub' }]".into(), "absent.pub"),
    ];
    for (body, message) in mistakes {
        under(&rig, &body).exits(2).says(message);
    }
    for pattern in [
        "alpine",
        "library/alpine",
        "docker.io/alpine",
        "example.com:443/**",
        "example.com",
        "https://example.com/*",
        "example.com/app:v1",
        "oci:img",
    ] {
        rig.write("policy.toml", format!("[[rule]]\nrepositories = ['{pattern}']\n{one}\n"));
        rig.verify("--trust-policy policy.toml").exits(2).says(pattern);
    }
    rig.write("policy.toml", "version = 2\n");
    rig.verify("--trust-policy policy.toml").exits(2).says("reads version 1");
}

#[test]
fn a_layout_that_is_gone_stays_under_its_rule_while_the_cache_serves_it() {
    let rig = Rig::new();
    rig.key("k");
    rig.key("next");
    rig.sign("--key k.key").ok();
    let disk = |key: &str| {
        let rule = format!("repositories = ['oci:/**/img']\nsigners = [{{ key = '{key}.pub' }}]");
        rig.write("policy.toml", format!("unmatched = 'ignore'\n[[rule]]\n{rule}\n"));
        rig.davit(&format!("disk oci:img@{} --trust-policy policy.toml --json", rig.image.digest))
    };
    disk("k").ok();
    std::fs::remove_dir_all(rig.path("img")).unwrap();
    assert_eq!(disk("k").ok().json()["signers"][0]["name"], "./k.pub");
    disk("next").exits(1);
}
