//! Each family of commands on a matrix of hosts. With `--show-output`, each test prints how many commands it ran.

mod file_systems;
mod limits;
mod mount;
mod power_cuts;
mod rig;
mod services;
mod users;
