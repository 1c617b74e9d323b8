//! in-toto attestations: what a signer states about content, as opposed to a signature, which approves it.

mod fields;
mod predicate;
pub mod statement;

pub use self::fields::FieldCondition;
pub use self::predicate::{Predicate, PredicateType};
