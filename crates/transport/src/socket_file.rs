//! The file of a listening Unix socket.

use std::fs::{self, File, Metadata, Permissions};
use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};

use takeover::{Descriptors, Registration};

const MODE: u32 = 0o770;
/// What a socket's path follows in the name under which a successor gets it.
const SECTION: &str = "listener/unix:";

/// Removes the file when dropped, unless another has taken its place. Drop it before the socket,
/// which keeps the inode's number from being used again.
#[derive(Debug)]
pub struct SocketFile {
    path: PathBuf,
    identity: Option<(u64, u64)>,
    is_inherited: bool,
    registration: Registration,
}

fn identity(found: &Metadata) -> Option<(u64, u64)> {
    found.file_type().is_socket().then(|| (found.dev(), found.ino()))
}

impl SocketFile {
    fn new(
        path: &Path,
        socket: impl AsFd,
        is_inherited: bool,
        descriptors: &Descriptors,
    ) -> io::Result<Self> {
        let path = std::path::absolute(path)?;
        let copy = socket.as_fd().try_clone_to_owned()?;
        let registration =
            descriptors.register(format!("{SECTION}{}", path.display()), copy.into());
        let identity = fs::symlink_metadata(&path).ok().and_then(|found| identity(&found));
        Ok(Self { path, identity, is_inherited, registration })
    }

    /// The socket that the last daemon listened on at `path`, if it has passed one on.
    pub fn inherit(
        path: &Path,
        descriptors: &Descriptors,
    ) -> io::Result<Option<(UnixListener, Self)>> {
        let name = format!("{SECTION}{}", std::path::absolute(path)?.display());
        let Some(socket) = descriptors.claim(&name) else { return Ok(None) };
        let file = Self::new(path, &socket, true, descriptors)?;
        Ok(Some((socket.into(), file)))
    }

    /// Removes the files of inherited sockets that nothing listens on any more.
    pub fn remove_unclaimed(descriptors: &Descriptors) {
        for path in descriptors.unclaimed(SECTION) {
            if let Ok(Some((_socket, file))) = Self::inherit(Path::new(&path), descriptors) {
                drop(file);
            }
        }
    }

    /// Takes charge of the file that `bind` has made, and closes it to all but its owner and group.
    /// Nobody can connect before `listen`, so the mode that `bind` gave is never usable.
    pub fn adopt(path: &Path, socket: impl AsFd, descriptors: &Descriptors) -> io::Result<Self> {
        let replaced = || io::Error::other("another file has taken the socket's place");
        let own = Self::new(path, socket, false, descriptors)?;
        let found = own.identity.ok_or_else(replaced)?;
        // chmod follows links, so it is aimed at the very file that was checked.
        let flags = libc::O_PATH | libc::O_NOFOLLOW;
        let file = File::options().read(true).custom_flags(flags).open(path)?;
        if identity(&file.metadata()?) != Some(found) {
            return Err(replaced());
        }
        let pinned = PathBuf::from(format!("/proc/self/fd/{}", file.as_raw_fd()));
        let target = if pinned.exists() { &pinned } else { path };
        fs::set_permissions(target, Permissions::from_mode(MODE))?;
        Ok(own)
    }
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        let found = fs::symlink_metadata(&self.path).ok().and_then(|found| identity(&found));
        let is_predecessors = self.is_inherited && self.registration.is_takeover_pending();
        if found.is_some() && found == self.identity && !is_predecessors {
            _ = fs::remove_file(&self.path);
        }
    }
}
