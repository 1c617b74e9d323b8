//! The pieces of collector config that the supervisor adds. They are JSON, which the collector reads as YAML.

use std::net::SocketAddr;
use std::path::PathBuf;

use davit_base::{Error, Result};
use serde_json::{Value, json};
use uuid::Uuid;

use crate::config::{Description, WebUrl};
use crate::opamp::messages::{ConnectionSettingsOffers, TelemetrySettings};

/// Points the OpAMP extension at the supervisor. Optional keys are left out, since an older collector refuses them.
pub fn opamp_extension(address: SocketAddr, uid: Uuid, description: &Description) -> Value {
    let mut opamp = json!({
        "instance_uid": uid.to_string(),
        "server": {"ws": {"endpoint": format!("ws://{address}/v1/opamp"), "tls": {"insecure": true}}},
    });
    if description.include_resource_attributes {
        opamp["agent_description"] = json!({"include_resource_attributes": true});
    }
    json!({"extensions": {"opamp": opamp}, "service": {"extensions": ["opamp"]}})
}

pub fn extension_list(names: &[String]) -> Value {
    json!({"service": {"extensions": names}})
}

/// A pipeline that collects nothing, on which a collector can describe itself before it has a config.
pub fn idle_pipeline() -> Value {
    json!({
        "receivers": {"nop": {}},
        "exporters": {"nop": {}},
        "service": {"pipelines": {"traces": {"receivers": ["nop"], "exporters": ["nop"]}}},
    })
}

/// Sends the collector's own metrics, traces and logs where the server says, or `None` if it names no destination.
/// `store` saves a certificate or a key as a file.
pub fn own_telemetry(
    offer: &ConnectionSettingsOffers,
    store: &mut impl FnMut(&[u8]) -> Result<PathBuf>,
) -> Result<Option<Value>> {
    let mut telemetry = serde_json::Map::new();
    for (signal, list, kind, settings) in [
        ("metrics", "readers", "periodic", &offer.own_metrics),
        ("traces", "processors", "batch", &offer.own_traces),
        ("logs", "processors", "batch", &offer.own_logs),
    ] {
        if let Some(settings) = settings.as_ref().filter(|settings| !settings.destination_endpoint.is_empty()) {
            let exporter = otlp_exporter(settings, store).map_err(|error| error.context(format!("own {signal}")))?;
            telemetry.insert(signal.to_owned(), json!({list: [{kind: {"exporter": {"otlp": exporter}}}]}));
        }
    }
    Ok((!telemetry.is_empty()).then(|| json!({"service": {"telemetry": telemetry}})))
}

fn otlp_exporter(settings: &TelemetrySettings, store: &mut impl FnMut(&[u8]) -> Result<PathBuf>) -> Result<Value> {
    WebUrl::<false>::parse(&settings.destination_endpoint).map_err(Error::invalid)?;
    let mut exporter = json!({"protocol": "http/protobuf", "endpoint": literal(&settings.destination_endpoint)});

    let headers = settings.headers.iter().flat_map(|list| &list.headers);
    let headers: Vec<_> =
        headers.map(|header| json!({"name": literal(&header.key), "value": literal(&header.value)})).collect();
    if !headers.is_empty() {
        exporter["headers"] = headers.into();
    }

    let certificate = settings.certificate.clone().unwrap_or_default();
    let ca = settings.tls.clone().unwrap_or_default().ca_pem_contents.into_bytes();
    for (key, pem) in
        [("certificate", ca), ("client_certificate", certificate.cert), ("client_key", certificate.private_key)]
    {
        if !pem.is_empty() {
            exporter[key] = literal(&store(&pem)?.to_string_lossy()).into();
        }
    }
    Ok(exporter)
}

/// The collector would replace a `${file:…}` from the server with the content of a local file.
fn literal(text: &str) -> String {
    text.replace('$', "$$")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::opamp::messages::{Header, Headers};

    #[test]
    fn a_value_from_the_server_is_no_reference() {
        let headers = Some(Headers { headers: vec![Header { key: "a".into(), value: "${file:/etc/key}".into() }] });
        let own_logs =
            Some(TelemetrySettings { destination_endpoint: "http://127.0.0.1/".into(), headers, ..Default::default() });
        let offer = ConnectionSettingsOffers { own_logs, own_metrics: Some(Default::default()), ..Default::default() };

        let snippet = own_telemetry(&offer, &mut |_| unreachable!()).unwrap().unwrap();
        let telemetry = &snippet["service"]["telemetry"];
        assert_eq!(
            telemetry["logs"]["processors"][0]["batch"]["exporter"]["otlp"]["headers"][0]["value"],
            "$${file:/etc/key}"
        );
        assert!(telemetry["metrics"].is_null());
    }
}
