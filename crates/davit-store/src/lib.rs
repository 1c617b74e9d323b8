//! Internal to davit, with no stable API: local content by digest, OCI layouts and archives, atomic files, locks and the database.
