//! What every program needs: folders, logging, detaching and the control socket.

pub mod coverage;
pub mod daemon;
pub mod dirs;
pub mod disk;
pub mod log;
pub mod pidfile;
pub mod privileges;
mod program;
#[allow(unsafe_code)]
mod sys;
pub mod systemd;
pub mod terminal;
pub mod unixctl;

pub use program::{
    OVS_VERSION, exit_with_usage, fatal, parse_timeout, print, print_error, print_styled,
    program_name, set_timeout, tell, version,
};
pub use sys::{coalesce_freed_memory, fork, format_time, return_free_memory};
