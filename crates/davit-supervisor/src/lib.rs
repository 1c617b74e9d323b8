//! Internal to davit, with no stable API: the OpAMP client and the agent process.
//!
//! | Module | Job |
//! |---|---|
//! | `supervisor` | The main loop. It makes one change at a time: a restart, a config or an upgrade |
//! | `remote_config`, `own_telemetry`, `upgrade` | Decide what becomes of an offer, and put it on trial |
//! | `runner` | What those act on: the agent, the stored state and the report to the server |
//! | `failure`, `blocklist` | Why an offer failed, and until when that keeps it from another try |
//! | `agent`, `command_line` | The agent's processes and health, and the config files that it is given |
//! | `collector` | What is particular to the OpenTelemetry Collector |
//! | `opamp` | The protocol. Its client is a task beside the main loop, as is each download |
//! | `operator` | The status command, the rollback command and the metrics |
//! | `config`, `state`, `storage` | The supervisor's YAML file, and what it keeps on disk |

mod agent;
mod blocklist;
mod collector;
mod command_line;
mod config;
mod config_store;
mod description;
mod effective_config;
mod failure;
pub mod fuzzing;
mod generated;
mod local_status;
pub mod opamp;
mod operator;
mod own_telemetry;
mod remote_config;
mod runner;
mod secrets;
mod shutdown;
mod start;
mod state;
mod storage;
mod supervisor;
mod upgrade;

pub use config::Config;
pub use operator::control::{rollback, status};
pub use operator::status::Status;
pub use start::supervise;
