//! Internal to davit, with no stable API: packs and pushes artifacts, pulls their files, and attaches sidecars.
