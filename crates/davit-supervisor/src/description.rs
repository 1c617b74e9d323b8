//! The agent's description, in the attributes of OpenTelemetry's semantic conventions.

use std::collections::BTreeMap;

use davit_oci::Platform;
use uuid::Uuid;

use crate::config::{Description, Text};
use crate::opamp::messages::{AgentDescription, Attribute, AttributeValue};

/// Configured attributes win over those that the collector `reported`, and those over the defaults, except for the instance id and the version.
pub fn describe(
    configured: &Description,
    reported: Option<AgentDescription>,
    name: &str,
    version: &str,
    uid: Uuid,
) -> AgentDescription {
    let reported = reported.unwrap_or_default();
    let mut identifying = Attributes::default();
    identifying.set("service.name", name);
    identifying.extend(reported.identifying_attributes);
    identifying.set_all(&configured.identifying_attributes);
    identifying.set("service.instance.id", &uid.to_string());
    identifying.set("service.version", version);

    let platform = Platform::host();
    let host_name = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
    let mut other = Attributes::default();
    other.set("host.name", host_name.trim());
    other.set("host.arch", &platform.architecture);
    other.set("os.type", &platform.os);
    other.extend(reported.non_identifying_attributes);
    other.set_all(&configured.non_identifying_attributes);

    AgentDescription { identifying_attributes: identifying.into_list(), non_identifying_attributes: other.into_list() }
}

#[derive(Default)]
struct Attributes(BTreeMap<String, AttributeValue>);

impl Attributes {
    /// Replaces any earlier value, unless `value` is empty.
    fn set(&mut self, key: &str, value: &str) {
        if !value.is_empty() {
            self.0.insert(key.to_owned(), AttributeValue { string: Some(value.to_owned()), ..Default::default() });
        }
    }

    fn extend(&mut self, attributes: Vec<Attribute>) {
        self.0.extend(attributes.into_iter().filter_map(|attribute| Some((attribute.key, attribute.value?))));
    }

    fn set_all(&mut self, attributes: &BTreeMap<String, Text>) {
        for (key, value) in attributes {
            self.set(key, value);
        }
    }

    fn into_list(self) -> Vec<Attribute> {
        self.0.into_iter().map(|(key, value)| Attribute { key, value: Some(value) }).collect()
    }
}
