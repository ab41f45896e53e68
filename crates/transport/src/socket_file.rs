//! The file of a listening Unix socket.

use std::fs::{self, File, Metadata, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

const MODE: u32 = 0o770;

/// Removes the file when dropped, unless another has taken its place. Drop it before the socket,
/// which keeps the inode's number from being used again.
#[derive(Debug)]
pub struct SocketFile {
    path: PathBuf,
    identity: (u64, u64),
}

fn identity(found: &Metadata) -> Option<(u64, u64)> {
    found.file_type().is_socket().then(|| (found.dev(), found.ino()))
}

impl SocketFile {
    /// Takes charge of the file that `bind` has made, and closes it to all but its owner and group.
    /// Nobody can connect before `listen`, so the mode that `bind` gave is never usable.
    pub fn adopt(path: &Path) -> io::Result<Self> {
        let replaced = || io::Error::other("another file has taken the socket's place");
        let found = identity(&fs::symlink_metadata(path)?).ok_or_else(replaced)?;
        let own = Self { path: std::path::absolute(path)?, identity: found };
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
        let found = fs::symlink_metadata(&self.path);
        if found.is_ok_and(|found| identity(&found) == Some(self.identity)) {
            _ = fs::remove_file(&self.path);
        }
    }
}
