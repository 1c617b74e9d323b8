//! Any bytes as a message from an OpAMP server, up to the point where an offer would be fetched.

use std::path::Path;

use davit_oci::{Location, Reference};
use davit_supervisor::fuzzing::{ParsedOffer, ServerCommands, accepts_version, decode, parse_offer, receive};
use davit_supervisor::opamp::messages::*;
use prost::Message;

use crate::Target;

const UID: [u8; 16] = [7; 16];

pub struct Opamp;

impl Target for Opamp {
    fn open(_: &Path) -> Self {
        Self
    }

    fn seeds(&self) -> Vec<Vec<u8>> {
        let plain = || ServerToAgent { instance_uid: UID.into(), capabilities: 0x1f, ..Default::default() };
        let offer = |url: &str, version: &str| {
            let headers = Some(Headers { headers: vec![Header { key: "Token".into(), value: "a".into() }] });
            let file = DownloadableFile {
                download_url: url.into(),
                content_hash: vec![1; 32],
                signature: "c2ln".into(),
                headers,
            };
            let package =
                PackageAvailable { kind: TOP_LEVEL, version: version.into(), file: Some(file), hash: vec![2] };
            let available =
                PackagesAvailable { packages: [(String::new(), package)].into(), all_packages_hash: vec![3] };
            ServerToAgent { packages_available: Some(available), ..plain() }
        };
        let files = [("a.yaml".into(), ConfigFile { body: "a: b".into(), content_type: "text/yaml".into() })].into();
        let retry_info = Some(RetryInfo { retry_after_nanoseconds: 5 });
        let opamp = Some(ConnectionSettings { heartbeat_interval_seconds: 9, ..Default::default() });
        let settings = ConnectionSettingsOffers { opamp, own_logs: Some(Default::default()), ..Default::default() };
        let seeds = [
            offer("https://example.test:8443/a.tar.gz?token=b", "v1.2.3"),
            offer("oci://example.test/agent:v2", "2.0-rc.1+b"),
            ServerToAgent {
                remote_config: Some(RemoteConfig { config: Some(ConfigMap { files }), config_hash: vec![4] }),
                ..plain()
            },
            ServerToAgent {
                error: Some(ServerError { kind: UNAVAILABLE, message: "busy".into(), retry_info }),
                ..plain()
            },
            ServerToAgent {
                identification: Some(AgentIdentification { new_instance_uid: vec![8; 16] }),
                flags: 1,
                ..plain()
            },
            ServerToAgent { command: Some(Command { kind: RESTART }), connection_settings: Some(settings), ..plain() },
        ];
        seeds.iter().map(Message::encode_to_vec).collect()
    }

    fn check(&self, input: &[u8]) -> bool {
        let Some(message) = decode(input) else { return false };
        assert_eq!(decode(&message.encode_to_vec()).unwrap(), message);

        let (commands, _) = receive(UID, agent_can::REPORT_STATUS, message.clone());
        assert!(
            ServerCommands { instance_uid: None, first_contact: false, ..commands } == ServerCommands::default(),
            "it takes an order that is turned off"
        );

        let (commands, answer) = receive(UID, u64::MAX, message.clone());
        assert_eq!(answer.instance_uid, commands.instance_uid.map_or(UID, |uid| uid.into_bytes()));
        assert_ne!(answer.instance_uid, [0; 16]);
        if message.error.is_some() || !(message.instance_uid.is_empty() || message.instance_uid == UID) {
            assert!(commands == ServerCommands::default(), "it takes an order from an error, or one for another agent");
        }
        commands.packages.inspect(check_offer);
        true
    }
}

fn check_offer(available: &PackagesAvailable) {
    let Ok(ParsedOffer { source, digest, fingerprint }) = parse_offer(available) else { return };
    assert_eq!(available.packages.len(), 1);
    let package = &available.packages[""];
    let file = package.file.as_ref().unwrap();
    assert_eq!(package.kind, TOP_LEVEL);
    let stated: String = file.content_hash.iter().map(|byte| format!("{byte:02x}")).collect();
    assert_eq!(digest.as_ref().map_or("", |digest| digest.hex()), stated);
    // A server never gets to name a file of the host.
    if source.starts_with("https://") || source.starts_with("http://") {
        assert!(digest.is_some() && !file.signature.is_empty());
    } else {
        assert!(matches!(source.parse::<Reference>().unwrap().location, Location::Registry { .. }), "{source}");
    }

    // A failed offer is remembered by its fingerprint, so a mended one must have another.
    let mut mended = available.clone();
    mended.packages.values_mut().flat_map(|package| &mut package.file).for_each(|file| file.signature.push(b'A'));
    assert_ne!(parse_offer(&mended).unwrap().fingerprint, fingerprint);

    let version = &package.version;
    let is_version = accepts_version(version, "");
    assert_eq!(accepts_version(version, version), is_version);
    assert!(!is_version || accepts_version(version, "1.2.3") || accepts_version("1.2.3", version));
    assert!(!accepts_version(version, "1.2.4") || !accepts_version("1.2.3", version));
}
