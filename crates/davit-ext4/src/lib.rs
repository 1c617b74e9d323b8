//! Internal to davit, with no stable API: writes an ext4 image.
