//! davit takes software from an OCI registry to a host, and proves on the way that it is what its publisher signed.
