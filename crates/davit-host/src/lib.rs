//! Internal to davit, with no stable API: root disks, instances and packages: the pipeline from a reference to the host.
