//! Internal to davit, with no stable API: the OpAMP client and the agent process.
