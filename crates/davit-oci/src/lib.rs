//! Internal to davit, with no stable API: digests, references, platforms, manifests, the source and target traits, and the graph copy.
