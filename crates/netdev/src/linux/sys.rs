//! Small system calls that nix does not wrap.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, FromRawFd, IntoRawFd, OwnedFd};
use std::{mem, ptr};

use flow::Narrow;
use libc::c_int;
use tokio::io::unix::AsyncFd;
use zerocopy::{Immutable, IntoBytes};

pub fn check<T: PartialOrd + Default>(result: T) -> io::Result<T> {
    if result < T::default() { Err(io::Error::last_os_error()) } else { Ok(result) }
}

/// A non-blocking raw socket.
pub fn raw_socket(family: c_int, protocol: c_int) -> io::Result<OwnedFd> {
    let kind = libc::SOCK_RAW | libc::SOCK_NONBLOCK | libc::SOCK_CLOEXEC;
    // SAFETY: the call takes no pointer, and nothing else owns the new descriptor.
    unsafe { Ok(OwnedFd::from_raw_fd(check(libc::socket(family, kind, protocol))?)) }
}

/// Has the tokio runtime watch a descriptor.
pub fn register(fd: OwnedFd) -> io::Result<AsyncFd<OwnedFd>> {
    // SAFETY: an owned descriptor stays open and the same, and this crate never replaces it.
    Ok(unsafe { AsyncFd::register(fd) }?)
}

pub fn netlink_fd(socket: netlink_sys::Socket) -> OwnedFd {
    // SAFETY: the socket owned the descriptor, and has given it up.
    unsafe { OwnedFd::from_raw_fd(socket.into_raw_fd()) }
}

/// The size of a `T`, as the socket calls take it.
#[expect(clippy::cast_possible_truncation, reason = "the assertion proves that it fits")]
pub const fn socklen<T>() -> libc::socklen_t {
    const { assert!(size_of::<T>() <= 1 << 16) };
    size_of::<T>() as libc::socklen_t
}

pub fn bind<T>(socket: impl AsFd, address: &T) -> io::Result<()> {
    let (fd, len) = (socket.as_fd().as_raw_fd(), socklen::<T>());
    // SAFETY: the kernel reads at most `len` bytes of `address`.
    check(unsafe { libc::bind(fd, ptr::from_ref(address).cast(), len) }).map(drop)
}

pub fn interface_request(name: &str) -> libc::ifreq {
    // SAFETY: the structure is plain data.
    let mut request: libc::ifreq = unsafe { mem::zeroed() };
    let bytes = name.bytes().take(libc::IFNAMSIZ - 1);
    request
        .ifr_name
        .iter_mut()
        .zip(bytes)
        .for_each(|(to, from)| *to = libc::c_char::from_ne_bytes([from]));
    request
}

/// The text of a C string in a fixed array.
pub fn c_text<T: IntoBytes + Immutable + ?Sized>(array: &T) -> String {
    let text = array.as_bytes().split(|byte| *byte == 0).next();
    String::from_utf8_lossy(text.unwrap_or_default()).into_owned()
}

/// An open `/dev/net/tun`.
pub struct Tun(pub File);

impl Tun {
    /// Creates tap device `name`, or takes over one that has no owner.
    pub fn attach(&self, name: &str, multi_queue: bool) -> io::Result<()> {
        let mut request = interface_request(name);
        let queues = if multi_queue { libc::IFF_MULTI_QUEUE } else { 0 };
        request.ifr_ifru.ifru_flags =
            (libc::IFF_TAP | libc::IFF_NO_PI | libc::IFF_VNET_HDR | queues).narrow::<i16>();
        // SAFETY: the command takes an `ifreq`.
        check(unsafe { libc::ioctl(self.0.as_raw_fd(), libc::TUNSETIFF, &mut request) }).map(drop)
    }

    pub fn set_header_size(&self, size: c_int) -> io::Result<()> {
        // SAFETY: the command reads an `int`.
        check(unsafe { libc::ioctl(self.0.as_raw_fd(), libc::TUNSETVNETHDRSZ, &size) }).map(drop)
    }

    pub fn set_offloads(&self, flags: u32) -> io::Result<()> {
        self.set(libc::TUNSETOFFLOAD, flags.into())
    }

    pub fn set_persistent(&self, persistent: bool) -> io::Result<()> {
        self.set(libc::TUNSETPERSIST, persistent.into())
    }

    /// Lets only this user, and administrators, open the tap.
    pub fn set_owner(&self, user: u32) -> io::Result<()> {
        self.set(libc::TUNSETOWNER, user.into())
    }

    fn set(&self, command: libc::Ioctl, value: libc::c_ulong) -> io::Result<()> {
        // SAFETY: all callers pass a command that takes a plain number.
        check(unsafe { libc::ioctl(self.0.as_raw_fd(), command, value) }).map(drop)
    }

    /// What the device is called now, in its own namespace.
    pub fn name(&self) -> io::Result<String> {
        let mut request = interface_request("");
        // SAFETY: the command takes an `ifreq`.
        check(unsafe { libc::ioctl(self.0.as_raw_fd(), libc::TUNGETIFF, &mut request) })?;
        Ok(c_text(&request.ifr_name))
    }

    /// The network namespace that the device is in now.
    pub fn namespace(&self) -> io::Result<File> {
        const TUNGETDEVNETNS: libc::Ioctl = nix::request_code_none!(b'T', 227);
        // SAFETY: the command takes no argument and returns a new descriptor.
        unsafe { Ok(File::from_raw_fd(check(libc::ioctl(self.0.as_raw_fd(), TUNGETDEVNETNS))?)) }
    }
}
