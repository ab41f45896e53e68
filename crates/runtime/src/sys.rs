//! The C library calls that have no safe wrapper.

use std::ffi::CString;
use std::io;

use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, raise, sigaction};
use nix::unistd::{ForkResult, Pid};

use crate::name::program_name;

/// Forks, and returns the child's id in the parent. Refuses if the process has other threads.
pub fn fork() -> io::Result<Option<Pid>> {
    if std::fs::read_dir("/proc/self/task").is_ok_and(|threads| threads.count() > 1) {
        return Err(io::Error::other("threads are already running"));
    }
    // SAFETY: with a single thread, the child inherits no lock that another thread holds.
    Ok(match unsafe { nix::unistd::fork() }? {
        ForkResult::Parent { child } => Some(child),
        ForkResult::Child => None,
    })
}

/// Has SIGALRM say why the program ends before it does.
pub fn announce_alarm() {
    extern "C" fn on_alarm(_: libc::c_int) {
        for part in [program_name(), ": terminating with signal 14 (Alarm clock)\n"] {
            // SAFETY: the pointer and length are those of a live string.
            unsafe { libc::write(libc::STDERR_FILENO, part.as_ptr().cast(), part.len()) };
        }
        let _ = raise(Signal::SIGALRM);
    }
    // Works the name out now, as the handler must not allocate.
    program_name();
    let action =
        SigAction::new(SigHandler::Handler(on_alarm), SaFlags::SA_RESETHAND, SigSet::empty());
    // SAFETY: the handler only reads an initialised static and calls write(2) and raise(3).
    let _ = unsafe { sigaction(Signal::SIGALRM, &action) };
}

/// Formats seconds since 1970 with strftime(3).
pub fn format_time(format: &str, seconds: u64, utc: bool) -> String {
    let format = CString::new(format).unwrap_or_default();
    let seconds = seconds.try_into().unwrap_or_default();
    let mut text = [0_u8; 256];
    // SAFETY: zeroes are a valid `tm`; each pointer is to a live local, and strftime is given the
    // true size of `text`.
    let length = unsafe {
        let mut time: libc::tm = std::mem::zeroed();
        let split = if utc { libc::gmtime_r } else { libc::localtime_r };
        split(&seconds, &mut time);
        libc::strftime(text.as_mut_ptr().cast(), text.len(), format.as_ptr(), &time)
    };
    String::from_utf8_lossy(&text[..length]).into_owned()
}
