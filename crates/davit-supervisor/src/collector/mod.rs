//! What the supervisor knows about the OpenTelemetry Collector in particular. Other agents meet none of it.

pub mod detect;
pub mod extension;
pub mod extension_list;
pub mod snippets;
pub mod takeover;
