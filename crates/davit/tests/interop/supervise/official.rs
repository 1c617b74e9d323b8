//! Drives `tools/opamp_server.py`. Messages cross to it as JSON, by the names of their fields and enum values, so
//! every number on the wire comes from the official classes and none from ours.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Write};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex};

use base64::prelude::{BASE64_STANDARD, Engine};
use davit_supervisor::opamp::messages::*;
use serde_json::{Map, Value, json};

use super::mock::{Line, Peer};

#[derive(Clone)]
pub struct Official {
    base: String,
    child: Arc<Mutex<Process>>,
    /// By line.
    heard: Arc<Mutex<Vec<Vec<AgentToServer>>>>,
    line: usize,
}

struct Process(Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

impl Official {
    pub fn start(scheme: &str, tls_files: &[PathBuf]) -> Self {
        let mut command = Command::new("opamp-python");
        command.arg(davit_testkit::peers::in_repository("tools/opamp_server.py")).args(tls_files);
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let mut output = BufReader::new(child.stdout.take().unwrap()).lines().map_while(Result::ok);
        let base = format!("{scheme}://127.0.0.1:{}/v1/opamp", output.next().unwrap());
        let heard = Arc::<Mutex<Vec<Vec<_>>>>::default();
        let record = heard.clone();
        std::thread::spawn(move || {
            for said in output.map_while(|text| serde_json::from_str::<Value>(&text).ok()) {
                let line: usize = text(&said["line"]).parse().unwrap();
                record.lock().unwrap()[line].push(from_agent(&said["message"]));
            }
        });
        Self { base, child: Arc::new(Mutex::new(Process(child))), heard, line: 0 }
    }

    fn order(&self, verb: &str, message: &ServerToAgent) {
        let order = json!({"line": self.line.to_string(), verb: to_agent(message)});
        writeln!(self.child.lock().unwrap().0.stdin.as_ref().unwrap(), "{order}").unwrap();
    }
}

impl Peer for Official {
    fn line(&self) -> Box<dyn Line> {
        let mut heard = self.heard.lock().unwrap();
        heard.push(Vec::new());
        Box::new(Self { line: heard.len() - 1, ..self.clone() })
    }
}

impl Line for Official {
    fn endpoint(&self) -> String {
        format!("{}/{}", self.base, self.line)
    }

    fn heard(&self) -> Vec<AgentToServer> {
        self.heard.lock().unwrap()[self.line].clone()
    }

    fn say(&self, message: ServerToAgent) {
        self.order("say", &message);
    }

    fn repeat(&self, message: ServerToAgent) {
        self.order("repeat", &message);
    }
}

fn to_agent(message: &ServerToAgent) -> Value {
    let base64 = |bytes: &[u8]| BASE64_STANDARD.encode(bytes);
    let package = |(name, package): (&String, &PackageAvailable)| {
        let file = package.file.clone().unwrap();
        let headers =
            file.headers.unwrap_or_default().headers.into_iter().map(|it| json!({"key": it.key, "value": it.value}));
        let file = json!({
            "download_url": file.download_url,
            "content_hash": base64(&file.content_hash),
            "signature": base64(&file.signature),
            "headers": {"headers": headers.collect::<Vec<_>>()},
        });
        (
            name.clone(),
            json!({"type": "PackageType_TopLevel", "version": package.version, "file": file, "hash": base64(&package.hash)}),
        )
    };
    let file = |(name, file): (String, ConfigFile)| {
        (name, json!({"body": base64(&file.body), "content_type": file.content_type}))
    };
    json!({
        "flags": message.flags,
        "command": message.command.map(|_| json!({"type": "CommandType_Restart"})),
        "agent_identification": message.identification.as_ref().map(|it| json!({"new_instance_uid": base64(&it.new_instance_uid)})),
        "packages_available": message.packages_available.as_ref().map(|it| json!({
            "packages": it.packages.iter().map(package).collect::<Map<_, _>>(),
            "all_packages_hash": base64(&it.all_packages_hash),
        })),
        "remote_config": message.remote_config.clone().map(|it| json!({
            "config": {"config_map": it.config.unwrap().files.into_iter().map(file).collect::<Map<_, _>>()},
            "config_hash": base64(&it.config_hash),
        })),
    })
}

fn text(value: &Value) -> String {
    value.as_str().unwrap_or_default().to_owned()
}

fn bytes(value: &Value) -> Vec<u8> {
    BASE64_STANDARD.decode(text(value)).unwrap()
}

/// A 64-bit number is a string in this form.
fn number(value: &Value) -> u64 {
    value.as_str().map_or(0, |digits| digits.parse().unwrap())
}

fn part<T>(value: &Value, read: impl Fn(&Value) -> T) -> Option<T> {
    value.is_object().then(|| read(value))
}

fn map<T>(value: &Value, read: impl Fn(&Value) -> T) -> BTreeMap<String, T> {
    value.as_object().into_iter().flatten().map(|(key, value)| (key.clone(), read(value))).collect()
}

fn attributes(list: &Value) -> Vec<Attribute> {
    let value = |it: &Value| {
        part(&it["value"], |value| AttributeValue { string: Some(text(&value["string_value"])), ..Default::default() })
    };
    list.as_array().into_iter().flatten().map(|it| Attribute { key: text(&it["key"]), value: value(it) }).collect()
}

fn package_status(it: &Value) -> PackageStatus {
    let stage = match it["status"].as_str() {
        None => PackageStage::Installed,
        Some("PackageStatusEnum_Installing") => PackageStage::Installing,
        Some("PackageStatusEnum_InstallFailed") => PackageStage::InstallFailed,
        Some("PackageStatusEnum_Downloading") => PackageStage::Downloading,
        other => panic!("{other:?}"),
    };
    PackageStatus {
        name: text(&it["name"]),
        agent_has_version: text(&it["agent_has_version"]),
        agent_has_hash: bytes(&it["agent_has_hash"]),
        server_offered_version: text(&it["server_offered_version"]),
        server_offered_hash: bytes(&it["server_offered_hash"]),
        status: stage.into(),
        error_message: text(&it["error_message"]),
        download_details: part(&it["download_details"], |it| DownloadDetails {
            percent: it["download_percent"].as_f64().unwrap_or_default(),
            bytes_per_second: it["download_bytes_per_second"].as_f64().unwrap(),
        }),
    }
}

fn config_status(it: &Value) -> RemoteConfigStatus {
    let stage = match it["status"].as_str() {
        None => ConfigStage::Unset,
        Some("RemoteConfigStatuses_APPLIED") => ConfigStage::Applied,
        Some("RemoteConfigStatuses_APPLYING") => ConfigStage::Applying,
        Some("RemoteConfigStatuses_FAILED") => ConfigStage::Failed,
        other => panic!("{other:?}"),
    };
    let last_remote_config_hash = bytes(&it["last_remote_config_hash"]);
    RemoteConfigStatus { last_remote_config_hash, status: stage.into(), error_message: text(&it["error_message"]) }
}

fn from_agent(message: &Value) -> AgentToServer {
    let file = |it: &Value| ConfigFile { body: bytes(&it["body"]), content_type: text(&it["content_type"]) };
    AgentToServer {
        instance_uid: bytes(&message["instance_uid"]),
        sequence_num: number(&message["sequence_num"]),
        capabilities: number(&message["capabilities"]),
        description: part(&message["agent_description"], |it| AgentDescription {
            identifying_attributes: attributes(&it["identifying_attributes"]),
            non_identifying_attributes: attributes(&it["non_identifying_attributes"]),
        }),
        health: part(&message["health"], |it| Health {
            healthy: it["healthy"] == true,
            start_time_unix_nano: number(&it["start_time_unix_nano"]),
            last_error: text(&it["last_error"]),
            status: text(&it["status"]),
            status_time_unix_nano: number(&it["status_time_unix_nano"]),
            ..Default::default()
        }),
        effective_config: part(&message["effective_config"], |it| EffectiveConfig {
            config: part(&it["config_map"], |it| ConfigMap { files: map(&it["config_map"], file) }),
        }),
        remote_config_status: part(&message["remote_config_status"], config_status),
        package_statuses: part(&message["package_statuses"], |it| PackageStatuses {
            packages: map(&it["packages"], package_status),
            server_provided_all_packages_hash: bytes(&it["server_provided_all_packages_hash"]),
            error_message: text(&it["error_message"]),
        }),
        disconnect: part(&message["agent_disconnect"], |_| ()),
        ..Default::default()
    }
}
