//! Internal to davit, with no stable API: takes signed software from an OCI registry to a host.
