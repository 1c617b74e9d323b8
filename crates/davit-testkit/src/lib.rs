//! Internal to davit, with no stable API: builds the layers and images that tests use.
