//! Reads a server's message. An empty entry of a list takes two bytes on the wire and dozens in memory, so the cap on
//! a message's size is not enough: its lists are counted first.

use prost::encoding::{DecodeContext, WireType, check_wire_type, decode_key, skip_field};
use prost::{DecodeError, Message, decode_length_delimiter};

use super::error::ConnectionError;
use super::messages::ServerToAgent;

/// Far above what is accepted later, so that a mere mistake gets a status that says why.
const MAX_ENTRIES: usize = 10_000;

/// Every list and map in [`ServerToAgent`], by the field numbers that lead to it.
const LISTS: [(&str, &[u32]); 7] = [
    ("config files", &[3, 1, 1]),
    ("packages", &[5, 1]),
    ("download headers", &[5, 1, 2, 3, 4, 1]),
    ("connection headers", &[4, 2, 2, 1]),
    ("headers for metrics", &[4, 3, 2, 1]),
    ("headers for traces", &[4, 4, 2, 1]),
    ("headers for logs", &[4, 5, 2, 1]),
];

/// Counts the entries at the end of `path`, and stops once there are too many.
fn count(mut bytes: &[u8], path: &[u32]) -> Result<usize, DecodeError> {
    let Some((wanted, deeper)) = path.split_first() else { return Ok(1) };
    let mut found = 0;
    while !bytes.is_empty() && found <= MAX_ENTRIES {
        let (number, kind) = decode_key(&mut bytes)?;
        let mut field = bytes;
        skip_field(kind, number, &mut bytes, DecodeContext::default())?;
        if number == *wanted {
            // The decoder would read an entry of a map whatever its type says.
            check_wire_type(WireType::LengthDelimited, kind)?;
            let length = decode_length_delimiter(&mut field)?;
            found += count(&field[..length], deeper)?;
        }
    }
    Ok(found)
}

pub fn decode(bytes: &[u8]) -> Result<ServerToAgent, ConnectionError> {
    let malformed = |cause| ConnectionError::new(format!("the answer is not OpAMP: {cause}"));
    for (name, path) in LISTS {
        if count(bytes, path).map_err(malformed)? > MAX_ENTRIES {
            return Err(ConnectionError::new(format!("a message has more {name} than the limit of {MAX_ENTRIES}")));
        }
    }
    ServerToAgent::decode(bytes).map_err(malformed)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::opamp::messages::*;

    #[test]
    fn each_list_has_a_limit() {
        let message = |[files, packages, headers, opamp, metrics, traces, logs]: [usize; 7]| {
            let list = |count| Some(Headers { headers: vec![Header::default(); count] });
            let telemetry = |count| Some(TelemetrySettings { headers: list(count), ..Default::default() });
            let config = Some(ConfigMap { files: (0..files).map(|at| (at.to_string(), Default::default())).collect() });
            let file = Some(DownloadableFile { headers: list(headers), ..Default::default() });
            let others = (1..packages).map(|at| (at.to_string(), Default::default()));
            let packages = others.chain([(String::new(), PackageAvailable { file, ..Default::default() })]).collect();
            ServerToAgent {
                connection_settings: Some(ConnectionSettingsOffers {
                    hash: Vec::new(),
                    opamp: Some(ConnectionSettings { headers: list(opamp), ..Default::default() }),
                    own_metrics: telemetry(metrics),
                    own_traces: telemetry(traces),
                    own_logs: telemetry(logs),
                }),
                remote_config: Some(RemoteConfig { config, ..Default::default() }),
                packages_available: Some(PackagesAvailable { packages, ..Default::default() }),
                ..Default::default()
            }
        };
        let fullest = message([MAX_ENTRIES; 7]);
        assert!(decode(&fullest.encode_to_vec()).unwrap() == fullest);
        for (at, (name, _)) in LISTS.iter().enumerate() {
            let mut counts = [1; 7];
            counts[at] = MAX_ENTRIES + 1;
            let cause = decode(&message(counts).encode_to_vec()).err().unwrap().cause;
            assert_eq!(cause, format!("a message has more {name} than the limit of 10000"));
        }
        assert!(decode(b"\x2a\x7f").err().unwrap().cause.contains("not OpAMP"));
    }
}
