//! The folders named by `OVS_*`. Their defaults are OVS's for root and XDG's for other users.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use nix::unistd::geteuid;

fn variable(name: &str) -> Option<PathBuf> {
    std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from)
}

/// The result is absolute, so that it stays right when a daemon leaves its working folder.
fn choose(name: &str, for_root: &str, for_user: impl FnOnce() -> PathBuf) -> PathBuf {
    // Settled at the first call, so that `--user` moves no folder.
    static IS_ROOT: LazyLock<bool> = LazyLock::new(|| geteuid().is_root());
    let is_root = *IS_ROOT;
    let path = variable(name).unwrap_or_else(|| if is_root { for_root.into() } else { for_user() });
    std::path::absolute(&path).unwrap_or(path)
}

fn xdg(name: &str, in_home: &str) -> PathBuf {
    variable(name).unwrap_or_else(|| variable("HOME").unwrap_or_default().join(in_home))
}

/// Sockets and pidfiles.
pub fn run() -> PathBuf {
    choose("OVS_RUNDIR", "/var/run/openvswitch", || {
        xdg("XDG_RUNTIME_DIR", ".cache").join("openvswitch")
    })
}

/// Where `appctl` looks for the daemon that has this name and process.
pub fn control_socket(name: &str, pid: impl std::fmt::Display) -> PathBuf {
    run().join(format!("{name}.{pid}.ctl"))
}

pub fn log() -> PathBuf {
    choose("OVS_LOGDIR", "/var/log/openvswitch", || {
        xdg("XDG_STATE_HOME", ".local/state").join("openvswitch")
    })
}

pub fn sysconf() -> PathBuf {
    choose("OVS_SYSCONFDIR", "/etc", || xdg("XDG_CONFIG_HOME", ".config"))
}

/// Where `conf.db` is.
pub fn db() -> PathBuf {
    let default = sysconf().join("openvswitch");
    choose("OVS_DBDIR", &default.to_string_lossy(), || default.clone())
}

/// Creates the folder that `file` will be in.
pub fn create_for(file: &Path) -> io::Result<()> {
    file.parent().map_or(Ok(()), std::fs::create_dir_all)
}
