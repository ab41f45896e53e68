//! What a failed request says about the host.

use std::io;

/// Whether a request failed for want of descriptors or memory, and so says nothing of the host.
pub fn is_shortage(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE | libc::ENOMEM | libc::ENOBUFS))
}

/// Turns the refusal of a kernel that lacks a subsystem into an empty answer.
pub fn if_supported<T: Default>(answer: io::Result<T>) -> io::Result<T> {
    const UNSUPPORTED: [i32; 4] =
        [libc::EPROTONOSUPPORT, libc::EAFNOSUPPORT, libc::EOPNOTSUPP, libc::EINVAL];
    answer.or_else(|error| match error.raw_os_error() {
        Some(code) if UNSUPPORTED.contains(&code) => Ok(T::default()),
        _ => Err(error),
    })
}
