//! A poll-mode thread's time slice.
#![allow(unsafe_code)]

use nix::errno::Errno;

/// The shortest that Linux gives, in nanoseconds.
const SLICE: u64 = 100_000;

/// From Linux 6.12 a thread that wakes displaces one with a longer slice at once. It would otherwise
/// wait for the rest of that, some 3 ms. Earlier kernels ignore the request, and a thread that the
/// operator has given another policy is left as it is.
pub(crate) fn shorten_slice() -> nix::Result<()> {
    let size = size_of::<libc::sched_attr>() as u32;
    // SAFETY: the structure holds only integers.
    let mut own: libc::sched_attr = unsafe { std::mem::zeroed() };
    // SAFETY: the kernel writes at most `size` bytes.
    Errno::result(unsafe { libc::syscall(libc::SYS_sched_getattr, 0, &raw mut own, size, 0) })?;
    if own.sched_policy != libc::SCHED_OTHER as u32 {
        return Ok(());
    }
    let wanted = libc::sched_attr { size, sched_runtime: SLICE, ..own };
    // SAFETY: the kernel reads at most `size` bytes.
    Errno::result(unsafe { libc::syscall(libc::SYS_sched_setattr, 0, &raw const wanted, 0) })
        .map(drop)
}
