//! Sends and receives several datagrams with one system call, each with its address and control messages.

use std::io::{self, IoSlice};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd};
use std::{iter, mem, ptr};

use arrayvec::ArrayVec;
use flow::Narrow;
use libc::c_int;
use nix::sys::socket::{SockaddrLike, SockaddrStorage};
use packet::BATCH;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::sys;

/// Holds an IPv6 packet's addresses and three numbers.
const CONTROL_ROOM: usize = 128;
/// Holds any datagram. It is no power of two, so that the slots do not share cache sets.
const SLOT: usize = (1 << 16) + 2048;

/// Linux's `cmsghdr`. Each starts at a multiple of its alignment.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct ControlHeader {
    len: usize,
    level: c_int,
    kind: c_int,
}

/// Control messages to send.
#[derive(Default)]
pub struct Controls(ArrayVec<u8, CONTROL_ROOM>);

impl Controls {
    /// # Panics
    /// If the messages outgrow [`CONTROL_ROOM`].
    pub fn push(&mut self, level: c_int, kind: c_int, value: &(impl IntoBytes + Immutable)) {
        let len = size_of::<ControlHeader>() + size_of_val(value);
        let padding = &[0; 8][..len.next_multiple_of(align_of::<ControlHeader>()) - len];
        for part in [ControlHeader { len, level, kind }.as_bytes(), value.as_bytes(), padding] {
            self.0.try_extend_from_slice(part).expect("room for the control messages");
        }
    }
}

fn empty_message() -> libc::mmsghdr {
    // SAFETY: the structure is plain data.
    unsafe { mem::zeroed() }
}

/// Sends up to a batch of messages, each made of some parts, and says how many. An error is that of
/// the very first.
pub fn send<'a>(
    socket: impl AsFd,
    to: SocketAddr,
    controls: &Controls,
    messages: impl Iterator<Item = &'a [IoSlice<'a>]>,
) -> io::Result<usize> {
    let to = SockaddrStorage::from(to);
    let describe = |parts: &[IoSlice]| {
        let mut message = empty_message();
        let header = &mut message.msg_hdr;
        (header.msg_name, header.msg_namelen) = (to.as_ptr().cast_mut().cast(), to.len());
        (header.msg_iov, header.msg_iovlen) = (parts.as_ptr().cast_mut().cast(), parts.len() as _);
        header.msg_control = controls.0.as_ptr().cast_mut().cast();
        header.msg_controllen = controls.0.len() as _;
        message
    };
    let mut messages: ArrayVec<_, BATCH> = messages.take(BATCH).map(describe).collect();
    let (fd, count) = (socket.as_fd().as_raw_fd(), messages.len().narrow::<u32>());
    // SAFETY: an `IoSlice` is an `iovec`. The kernel only reads the address, the parts and the
    // control messages, all of which outlive the call.
    let sent = unsafe { libc::sendmmsg(fd, messages.as_mut_ptr(), count, 0) };
    Ok(sys::check(sent)?.narrow::<usize>())
}

/// Room for a batch of datagrams. Only the pages that a datagram has reached take memory.
pub struct Inbox {
    slots: Vec<u8>,
    addresses: [[u8; size_of::<libc::sockaddr_in6>()]; BATCH],
    controls: Vec<[u8; CONTROL_ROOM]>,
}

pub struct Received<'a> {
    pub data: &'a [u8],
    address: &'a [u8],
    controls: &'a [u8],
}

impl Default for Inbox {
    fn default() -> Self {
        let (slots, controls) = (vec![0; BATCH * SLOT], vec![[0; CONTROL_ROOM]; BATCH]);
        Self { slots, addresses: [[0; _]; BATCH], controls }
    }
}

impl Inbox {
    /// Takes up to `limit` datagrams from a non-blocking socket.
    pub fn receive(
        &mut self,
        socket: impl AsFd,
        limit: usize,
    ) -> impl Iterator<Item = Received<'_>> {
        let part =
            |slot: &mut [u8]| libc::iovec { iov_base: slot.as_mut_ptr().cast(), iov_len: SLOT };
        let mut parts: ArrayVec<_, BATCH> =
            self.slots.chunks_exact_mut(SLOT).take(limit).map(part).collect();
        let mut messages = ArrayVec::<_, BATCH>::new();
        for ((part, address), controls) in
            parts.iter_mut().zip(&mut self.addresses).zip(&mut self.controls)
        {
            let mut message = empty_message();
            let header = &mut message.msg_hdr;
            (header.msg_iov, header.msg_iovlen) = (part, 1);
            header.msg_name = address.as_mut_ptr().cast();
            header.msg_namelen = sys::socklen::<libc::sockaddr_in6>();
            header.msg_control = controls.as_mut_ptr().cast();
            header.msg_controllen = CONTROL_ROOM as _;
            messages.push(message);
        }
        let (fd, count) = (socket.as_fd().as_raw_fd(), messages.len().narrow::<u32>());
        // SAFETY: every pointer is to memory of the stated length that is borrowed mutably.
        let count = unsafe { libc::recvmmsg(fd, messages.as_mut_ptr(), count, 0, ptr::null_mut()) };
        messages.truncate(count.try_into().unwrap_or(0));
        let this = &*self;
        messages.into_iter().enumerate().map(move |(index, message)| Received {
            data: &this.slots[index * SLOT..][..message.msg_len as usize],
            address: &this.addresses[index],
            controls: &this.controls[index][..message.msg_hdr.msg_controllen as _],
        })
    }
}

impl<'a> Received<'a> {
    /// None unless the socket is of an IP family.
    pub fn sender(&self) -> Option<SocketAddr> {
        let ip: IpAddr = match u16::from_ne_bytes(*self.address.first_chunk()?).into() {
            libc::AF_INET => (*self.address[4..].first_chunk::<4>()?).into(),
            libc::AF_INET6 => (*self.address[8..].first_chunk::<16>()?).into(),
            _ => return None,
        };
        Some(SocketAddr::new(ip, u16::from_be_bytes(*self.address[2..].first_chunk()?)))
    }

    /// The level, type and value of each control message.
    pub fn controls(&self) -> impl Iterator<Item = (c_int, c_int, &'a [u8])> {
        let mut rest = self.controls;
        iter::from_fn(move || {
            let (ControlHeader { len, level, kind }, _) = FromBytes::read_from_prefix(rest).ok()?;
            let value = rest.get(size_of::<ControlHeader>()..len)?;
            rest =
                rest.get(len.next_multiple_of(align_of::<ControlHeader>())..).unwrap_or_default();
            Some((level, kind, value))
        })
    }
}
