//! Internal to davit, with no stable API: errors, user files, sizes, retries and progress, shared by every other crate.
