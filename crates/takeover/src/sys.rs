//! Receiving descriptors.

use std::ffi::c_int;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, FromRawFd};

use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg};

/// The kernel's limit for one message.
pub const MAX_FILES: usize = 253;

/// Reads from a Unix socket without blocking, and takes the files that come with the bytes.
pub fn receive_with_files(socket: impl AsFd, buffer: &mut [u8]) -> io::Result<(usize, Vec<File>)> {
    let (mut control, parts) =
        (nix::cmsg_space!([c_int; MAX_FILES]), &mut [io::IoSliceMut::new(buffer)]);
    let flags = MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_CMSG_CLOEXEC;
    let message = recvmsg::<()>(socket.as_fd().as_raw_fd(), parts, Some(&mut control), flags)?;
    // There is room for all, so some are missing only if the process may open no more.
    let controls = message.cmsgs().map_err(|_| nix::Error::EMFILE)?;
    let passed = controls.flat_map(|control| match control {
        ControlMessageOwned::ScmRights(descriptors) => descriptors,
        _ => Vec::new(),
    });
    // SAFETY: the descriptors are new, and nothing else owns them.
    Ok((message.bytes, passed.map(|fd| unsafe { File::from_raw_fd(fd) }).collect()))
}
