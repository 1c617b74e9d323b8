//! Internal to davit, with no stable API: the OpAMP client and the agent process.
//!
//! | Module | Job |
//! |---|---|
//! | `supervisor` | The main loop. It makes one change at a time: a restart, a config or an upgrade |
//! | `remote_config`, `upgrade` | Decide what becomes of the server's offers, and put them on trial |
//! | `runner` | What both of those act on: the agent, the stored state and the report to the server |
//! | `agent` | The agent's processes, their restarts and their health |
//! | `opamp` | The protocol. Its client is a task beside the main loop, as is each download |
//! | `config`, `state`, `storage` | The supervisor's YAML file, and what it keeps on disk |

mod agent;
mod config;
mod config_files;
mod description;
mod failure;
pub mod fuzzing;
pub mod opamp;
mod remote_config;
mod runner;
mod shutdown;
mod state;
mod storage;
mod supervisor;
mod upgrade;

pub use config::Config;
pub use supervisor::supervise;
