//! Internal to davit, with no stable API: compressed tar and zip as a stream of entries, with limits, and confined extraction.
