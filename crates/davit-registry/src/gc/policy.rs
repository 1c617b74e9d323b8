//! The settings that decide what a collection removes.

use crate::config::GcConfig;
use crate::patterns::TagPattern;
use crate::retention::RetentionRule;

#[derive(Clone, Copy)]
pub struct Policy<'a> {
    pub gc: &'a GcConfig,
    pub retention: &'a [RetentionRule],
    /// Beside those that the storage holds.
    pub immutable_tags: &'a [TagPattern],
}
