//! Unix stream sockets that never block.

use std::fs;
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};

use nix::sys::socket::{self, AddressFamily, Backlog, SockFlag, SockType, UnixAddr};
use takeover::Descriptors;
use transport::SocketFile;

pub struct Listener {
    _file: SocketFile,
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
    pub fn bind(path: &Path, descriptors: &Descriptors) -> io::Result<Self> {
        if let Some((socket, _file)) = SocketFile::inherit(path, descriptors)? {
            return Ok(Self { _file, socket, path: path.to_owned() });
        }
        if fs::symlink_metadata(path).is_ok_and(|found| found.file_type().is_socket())
            && connect(path).is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused)
        {
            fs::remove_file(path)?;
        }
        let socket = new_socket()?;
        socket::bind(socket.as_raw_fd(), &UnixAddr::new(path)?)?;
        let _file = SocketFile::adopt(path, &socket, descriptors)?;
        let listener = Self { _file, socket: socket.into(), path: path.to_owned() };
        socket::listen(&listener.socket, Backlog::new(1)?)?;
        Ok(listener)
    }
}
