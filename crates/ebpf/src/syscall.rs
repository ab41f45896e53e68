//! bpf(2).

use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd};
use std::{io, ptr};

#[derive(Clone, Copy)]
pub(crate) enum Command {
    MapCreate = 0,
    MapUpdateElem = 2,
    MapDeleteElem = 3,
    ProgLoad = 5,
    LinkCreate = 28,
    LinkUpdate = 29,
}

/// # Safety
/// `request` must be the start of the command's attributes, with valid addresses in it.
pub(crate) unsafe fn bpf<T>(command: Command, request: &T) -> io::Result<i32> {
    // SAFETY: the caller vouches for the request.
    let result = unsafe {
        libc::syscall(libc::SYS_bpf, command as i32, ptr::from_ref(request), size_of::<T>())
    };
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result as i32) }
}

/// # Safety
/// As for [`bpf`], and the command must return a descriptor.
pub(crate) unsafe fn create<T>(command: Command, request: &T) -> io::Result<OwnedFd> {
    // SAFETY: the descriptor is new.
    unsafe { Ok(OwnedFd::from_raw_fd(bpf(command, request)?)) }
}

pub(crate) fn address<T: ?Sized>(value: &T) -> u64 {
    ptr::from_ref(value).expose_provenance() as u64
}

pub(crate) fn number(fd: impl AsFd) -> u32 {
    fd.as_fd().as_raw_fd().cast_unsigned()
}

/// The name under which `bpftool` lists a map or a program.
pub(crate) fn object_name(name: &str) -> [u8; 16] {
    std::array::from_fn(|at| name.as_bytes().get(at).copied().filter(|_| at < 15).unwrap_or(0))
}
