//! Internal to davit, with no stable API: the registry server and its storage.
