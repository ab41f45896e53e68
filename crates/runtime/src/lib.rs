//! What every program needs: folders, logging, detaching, mapped files and the control socket.

mod builtin_commands;
pub mod coverage;
pub mod daemon;
pub mod dirs;
pub mod disk;
pub mod log;
#[allow(unsafe_code)]
pub mod mapping;
mod name;
pub mod pidfile;
pub mod privileges;
mod program;
#[allow(unsafe_code)]
mod sys;
pub mod systemd;
pub mod terminal;
pub mod tls;
pub mod unixctl;

pub use name::program_name;
pub use program::{
    OVS_VERSION, exit_with_usage, fatal, parse_timeout, print, print_error, print_message,
    print_styled, set_timeout, version, version_of,
};
pub use sys::{fork, format_time};
