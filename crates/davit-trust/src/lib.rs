//! Internal to davit, with no stable API: keys, signature formats and trust policy.
