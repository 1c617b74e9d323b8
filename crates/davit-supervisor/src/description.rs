//! Who the agent is, in the attributes of OpenTelemetry's semantic conventions.

use std::collections::BTreeMap;

use davit_oci::Platform;
use uuid::Uuid;

use crate::config;
use crate::opamp::messages::{AgentDescription, Attribute, AttributeValue};

/// The config's attributes win over the usual ones, except for the two that only the supervisor can know.
pub fn describe(agent: &config::Agent, name: &str, version: &str, uid: Uuid) -> AgentDescription {
    let (platform, uid) = (Platform::host(), uid.to_string());
    let host_name = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
    let identifying = agent.description.identifying_attributes.iter().map(|(key, value)| (&**key, &**value));
    let other = agent.description.non_identifying_attributes.iter().map(|(key, value)| (&**key, &**value));
    let known = [("service.instance.id", &*uid), ("service.version", version)];
    let host = [("host.name", host_name.trim()), ("host.arch", &platform.architecture), ("os.type", &platform.os)];
    AgentDescription {
        identifying_attributes: attributes([("service.name", name)].into_iter().chain(identifying).chain(known)),
        non_identifying_attributes: attributes(host.into_iter().chain(other)),
    }
}

/// Of two values for a key, the later counts. An empty one is no value.
fn attributes<'a>(pairs: impl Iterator<Item = (&'a str, &'a str)>) -> Vec<Attribute> {
    let pairs: BTreeMap<_, _> = pairs.filter(|(_, value)| !value.is_empty()).collect();
    let value = |text: &str| Some(AttributeValue { string: Some(text.to_owned()) });
    pairs.into_iter().map(|(key, text)| Attribute { key: key.to_owned(), value: value(text) }).collect()
}
