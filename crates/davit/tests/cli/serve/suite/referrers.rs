use davit_oci::{Descriptor, media};
use serde_json::{Value, json};

use super::client::{Client, describe, index, sorted};
use super::{Site, registry};

const SBOM: &str = "application/spdx+json";

#[test]
fn referrers_are_filtered_paged_and_deleted() {
    let (_site, registry) = registry();
    let manifest = registry.prepare("app", "layer");
    let subject = describe(&manifest);
    assert!(registry.referrers("app", &subject).is_empty());
    // A referrer may come before its subject.
    let sbom = registry.prepare_referrer("app", &subject, SBOM, "parts");
    assert_eq!(registry.put("app", "", &sbom).is(201).header("oci-subject"), Some(subject.digest.as_str()));
    registry.push("app", "v1", &manifest);
    registry.push("app", "all", &index(std::slice::from_ref(&subject)));
    let notes = ["a", "b", "c"].map(|note| registry.attach("app", &subject, "text/plain", note));

    let list = |query: &str| registry.ask(&format!("GET /v2/app/referrers/{}?{query}", subject.digest)).is(200);
    let filtered = list("artifactType=application/spdx%2Bjson");
    assert_eq!(filtered.header("oci-filters-applied"), Some("artifactType"));
    assert_eq!(filtered.header("content-type"), Some(media::INDEX));
    let annotations = [("note".to_owned(), "parts".to_owned())].into();
    assert_eq!(
        filtered.json(),
        index(&[Descriptor { artifact_type: Some(SBOM.into()), annotations, ..describe(&sbom) }])
    );
    assert_eq!(list("artifactType=application/spdx+json").json(), filtered.json());

    let first = list("artifactType=text/plain&n=2");
    let second = registry.ask(&format!("GET {}", first.next_page().unwrap())).is(200);
    assert_eq!(second.next_page(), None);
    let pages = [first, second]
        .map(|page| serde_json::from_value::<Vec<Descriptor>>(page.json()["manifests"].clone()).unwrap());
    assert_eq!((pages[0].len(), sorted(&pages.concat())), (2, sorted(&notes)));

    registry.delete("app", describe(&sbom).digest).is(202);
    assert_eq!(registry.referrers("app", &subject), sorted(&notes));
}

#[test]
fn a_page_of_referrers_stays_below_what_clients_accept() {
    let (_site, registry) = registry();
    let subject = registry.push_image("app", "v1", "layer");
    for note in ["a", "b"] {
        registry.attach("app", &subject, SBOM, &note.repeat(600_000));
    }
    let first = registry.ask(&format!("GET /v2/app/referrers/{}", subject.digest));
    let second = registry.ask(&format!("GET {}", first.next_page().unwrap()));
    assert_eq!([first, second].map(|page| page.json()["manifests"].as_array().unwrap().len()), [1, 1]);
}

fn metadata(registry: &Client, name: &str, query: &str) -> Value {
    registry.ask(&format!("GET /v2/net-monitor/manifests/{name}/referrer-metadata{query}")).is(200).json()
}

fn answer(subject: &Descriptor, mut references: Vec<(Descriptor, &str)>) -> Value {
    references.sort_by_key(|(referrer, _)| referrer.digest.clone());
    let entry = |(referrer, kind): &(Descriptor, &str)| {
        let Descriptor { digest, media_type, size, .. } = referrer;
        json!({"digest": digest, "mediaType": media_type, "size": size.to_string(), "config-mediaType": kind})
    };
    json!({"digest": subject.digest, "references": references.iter().map(entry).collect::<Value>()})
}

/// The keys below one manifest's revision folder.
fn revision(site: &Site, manifest: &Descriptor) -> Vec<String> {
    let folder = format!("repositories/net-monitor/_manifests/revisions/sha256/{}/", manifest.digest.hex());
    site.keys(&folder).iter().map(|key| key[folder.len()..].to_owned()).collect()
}

fn links(signatures: &[Value]) -> Vec<String> {
    let link = |signature: &Value| {
        let config = signature["config"]["digest"].as_str().unwrap().replace(':', "/");
        format!("ref/application/vnd.cncf.notary.config.v2+jwt/{config}/link")
    };
    let mut links: Vec<String> = signatures.iter().map(link).chain(["link".to_owned()]).collect();
    links.sort();
    links
}

#[test]
fn two_signers_sign_a_multi_arch_image_in_the_notary_v2_form() {
    let (site, registry) = registry();
    let platforms = ["v1-win", "v1-lin"].map(|tag| registry.push_image("net-monitor", tag, tag));
    let all = registry.push("net-monitor", "v1", &index(&platforms));
    let sign = |signed: &Descriptor| {
        ["wabbit-networks", "acme-rockets"].map(|signer| {
            let signature = registry.prepare_nv2("net-monitor", signed, &format!("{signer} signs {}", signed.digest));
            registry.push("net-monitor", "", &signature);
            signature
        })
    };
    let listed =
        |signatures: &[Value]| signatures.iter().map(|one| (describe(one), media::NV2_SIGNATURE)).collect::<Vec<_>>();
    let of_all = sign(&all);
    let of_windows = sign(&platforms[0]);
    let of_linux = sign(&platforms[1]);

    assert_eq!(metadata(&registry, "v1", ""), answer(&all, listed(&of_all)));
    assert_eq!(metadata(&registry, all.digest.hex(), ""), answer(&all, listed(&of_all)));
    assert_eq!(revision(&site, &all), links(&of_all));
    for (platform, signatures) in platforms.iter().zip([&of_windows, &of_linux]) {
        let with_index = [listed(signatures), vec![(all.clone(), media::INDEX)]].concat();
        assert_eq!(metadata(&registry, platform.digest.as_str(), ""), answer(platform, with_index));
        assert_eq!(revision(&site, platform), links(signatures));
        assert_eq!(revision(&site, &describe(&signatures[0])), ["link"]);
        registry.pull("net-monitor", describe(&signatures[1]).digest);
    }
    let only_signatures = format!("?media-type={}", media::NV2_SIGNATURE);
    assert_eq!(metadata(&registry, "v1-lin", &only_signatures), answer(&platforms[1], listed(&of_linux)));

    let sbom = registry.attach("net-monitor", &all, SBOM, "parts");
    registry.delete("net-monitor", describe(&of_all[0]).digest).is(202);
    assert_eq!(
        metadata(&registry, "v1", ""),
        answer(&all, [listed(&of_all[1..]), vec![(sbom.clone(), SBOM)]].concat())
    );
    assert_eq!(revision(&site, &all), links(&of_all[1..]));
    assert_eq!(registry.referrers("net-monitor", &all), [sbom.digest]);
    registry.ask("GET /v2/net-monitor/manifests/v2/referrer-metadata").fails(404, "MANIFEST_UNKNOWN");
}

#[test]
fn a_config_link_stays_while_any_index_needs_it_and_is_always_a_safe_path() {
    let (site, registry) = registry();
    let signed = registry.push_image("net-monitor", "v1", "layer");
    let first = registry.prepare_nv2("net-monitor", &signed, "signature");
    let mut second = first.clone();
    second["annotations"] = json!({"copy": "2"});
    let digests = [&first, &second].map(|index| registry.push("net-monitor", "", index).digest);
    registry.delete("net-monitor", &digests[0]).is(202);
    assert_eq!(revision(&site, &signed), links(&[first]));
    registry.delete("net-monitor", &digests[1]).is(202);
    for media_type in ["../..", "a/b/c", "a", "", "a/b\n"] {
        second["config"]["mediaType"] = json!(media_type);
        registry.put("net-monitor", "", &second).fails(400, "MANIFEST_INVALID");
    }
    assert_eq!(revision(&site, &signed), ["link"]);
}
