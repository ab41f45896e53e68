//! Unix sockets at paths of any length.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

use takeover::Descriptors;

use crate::socket_file::SocketFile;

pub const BACKLOG: u32 = 1024;
/// The longest name that fits `sun_path`.
const MAX_PATH: usize = 107;

/// A name for a socket that fits `sun_path`, valid while this value lives.
struct ShortPath {
    path: PathBuf,
    _folder: Option<File>,
}

impl ShortPath {
    fn new(path: &Path) -> io::Result<Self> {
        match (path.parent(), path.file_name()) {
            (Some(parent), Some(name)) if path.as_os_str().len() > MAX_PATH => {
                let folder = File::open(parent)?;
                let path =
                    Path::new("/proc/self/fd").join(folder.as_raw_fd().to_string()).join(name);
                Ok(Self { path, _folder: Some(folder) })
            }
            _ => Ok(Self { path: path.to_owned(), _folder: None }),
        }
    }
}

pub async fn connect(path: &Path) -> io::Result<tokio::net::UnixStream> {
    let short = ShortPath::new(path)?;
    loop {
        match tokio::net::UnixStream::connect(&short.path).await {
            // The listener's queue is full, and Linux offers no event for when it drains.
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                tokio::time::sleep(std::time::Duration::from_millis(10)).await;
            }
            result => return result,
        }
    }
}

/// Listens at `path`, replacing a socket there that nobody listens on.
pub async fn bind(
    path: &Path,
    descriptors: &Descriptors,
) -> io::Result<(SocketFile, tokio::net::UnixListener)> {
    if let Some((listener, file)) = SocketFile::inherit(path, descriptors)? {
        return Ok((file, tokio::net::UnixListener::from_std(listener)?));
    }
    let short = ShortPath::new(path)?;
    if let Ok(found) = fs::symlink_metadata(path) {
        if !found.file_type().is_socket() {
            return Err(io::Error::new(
                io::ErrorKind::AlreadyExists,
                "a file that is no socket is in the way",
            ));
        }
        match tokio::net::UnixStream::connect(&short.path).await {
            Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => {
                fs::remove_file(path)?
            }
            Err(error) if error.kind() != io::ErrorKind::WouldBlock => return Err(error),
            _ => {
                return Err(io::Error::new(
                    io::ErrorKind::AddrInUse,
                    "another process is listening on this socket",
                ));
            }
        }
    }
    let socket = tokio::net::UnixSocket::new_stream()?;
    socket.bind(&short.path)?;
    let file = SocketFile::adopt(path, &socket, descriptors)?;
    Ok((file, socket.listen(BACKLOG)?))
}
