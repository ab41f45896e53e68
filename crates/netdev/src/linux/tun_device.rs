//! Opening `/dev/net/tun`, which only root may do on a machine without udev.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, chown};
use std::sync::OnceLock;

use nix::sys::stat::{Mode, SFlag, mknod};

use crate::error::Error;

const PATH: &str = "/dev/net/tun";
const OPEN_TO_ALL: u32 = 0o666;

/// A node for the same device that has no name, so that only this process can reach it.
static RESERVED: OnceLock<File> = OnceLock::new();

/// Lets this process make taps after it has become `user`. If that fails, each tap says what to do.
pub fn reserve_tun_device(user: u32) {
    if let Ok(device) = fs::metadata(PATH)
        && device.mode() & OPEN_TO_ALL != OPEN_TO_ALL
        && let Ok(node) = nameless_node(device.rdev(), user)
    {
        _ = RESERVED.set(node);
    }
}

fn nameless_node(device: u64, owner: u32) -> io::Result<File> {
    // Other file systems may be mounted with `nodev`.
    let name = format!("{PATH}.{:016x}", fastrand::u64(..));
    mknod(name.as_str(), SFlag::S_IFCHR, Mode::S_IRUSR | Mode::S_IWUSR, device)?;
    let node = File::options().read(true).custom_flags(libc::O_PATH).open(&name);
    let node = fs::remove_file(&name).and(node)?;
    chown(path_of(&node), Some(owner), None).map(|()| node)
}

fn path_of(node: &File) -> String {
    format!("/proc/self/fd/{}", node.as_raw_fd())
}

/// A descriptor that belongs to no tap yet.
pub fn open() -> io::Result<File> {
    let path = RESERVED.get().map_or(PATH.into(), path_of);
    File::options().read(true).write(true).custom_flags(libc::O_NONBLOCK).open(path)
}

/// Why [`open`] has failed, and what to do about it.
pub fn explain(error: io::Error) -> Error {
    match error.raw_os_error() {
        Some(libc::ENOENT) => Error::new(format!("{PATH} is missing")).remedy("modprobe tun"),
        Some(libc::EACCES) => {
            Error::from(error).during(PATH).remedy("let the switch's user read and write it")
        }
        _ => Error::from(error).during(PATH),
    }
}
