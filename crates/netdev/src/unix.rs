//! Unix stream sockets that never block.

use std::fs;
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};

use nix::sys::socket::{self, AddressFamily, Backlog, SockFlag, SockType, UnixAddr};

const MODE: u32 = 0o770;

pub struct Listener {
    pub socket: UnixListener,
    pub path: PathBuf,
}

fn new_socket() -> io::Result<std::os::fd::OwnedFd> {
    let flags = SockFlag::SOCK_NONBLOCK | SockFlag::SOCK_CLOEXEC;
    Ok(socket::socket(AddressFamily::Unix, SockType::Stream, flags, None)?)
}

pub fn connect(path: &Path) -> io::Result<UnixStream> {
    let stream = new_socket()?;
    socket::connect(stream.as_raw_fd(), &UnixAddr::new(path)?)?;
    Ok(stream.into())
}

impl Listener {
    /// Replaces a socket that nobody listens on.
    pub fn bind(path: &Path) -> io::Result<Self> {
        if fs::symlink_metadata(path).is_ok_and(|found| found.file_type().is_socket())
            && connect(path).is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused)
        {
            fs::remove_file(path)?;
        }
        let socket = new_socket()?;
        socket::bind(socket.as_raw_fd(), &UnixAddr::new(path)?)?;
        let listener = Self { socket: socket.into(), path: path.to_owned() };
        fs::set_permissions(path, fs::Permissions::from_mode(MODE))?;
        socket::listen(&listener.socket, Backlog::new(1)?)?;
        Ok(listener)
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        fs::remove_file(&self.path).ok();
    }
}
