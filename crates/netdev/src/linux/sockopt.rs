//! The socket options that the switch uses, each with the type of its value.
//!
//! Some of Linux's options hold addresses, which the kernel reads or writes through, at once or
//! later. Only this module can make a [`SocketOption`], and it lists none of those, so setting or
//! getting one is safe with any value and on any socket.

use std::io;
use std::marker::PhantomData;
use std::os::fd::{AsFd, AsRawFd};
use std::ptr;

use libc::c_int;
use zerocopy::FromBytes;

use super::sys::{check, socklen};

#[derive(Clone, Copy)]
pub struct SocketOption<T> {
    level: c_int,
    name: c_int,
    value: PhantomData<T>,
}

const fn option<T>(level: c_int, name: c_int) -> SocketOption<T> {
    SocketOption { level, name, value: PhantomData }
}

// Sockets of any family.
pub const RCVBUF: SocketOption<c_int> = option(libc::SOL_SOCKET, libc::SO_RCVBUF);
const RCVBUF_FORCE: SocketOption<c_int> = option(libc::SOL_SOCKET, libc::SO_RCVBUFFORCE);
const SNDBUF: SocketOption<c_int> = option(libc::SOL_SOCKET, libc::SO_SNDBUF);
const SNDBUF_FORCE: SocketOption<c_int> = option(libc::SOL_SOCKET, libc::SO_SNDBUFFORCE);
pub const ATTACH_BPF: SocketOption<c_int> = option(libc::SOL_SOCKET, 50);
pub const DETACH_FILTER: SocketOption<c_int> = option(libc::SOL_SOCKET, libc::SO_DETACH_FILTER);
pub const MARK: SocketOption<u32> = option(libc::SOL_SOCKET, libc::SO_MARK);
pub const NO_CHECK: SocketOption<c_int> = option(libc::SOL_SOCKET, libc::SO_NO_CHECK);
pub const RXQ_OVFL: SocketOption<c_int> = option(libc::SOL_SOCKET, libc::SO_RXQ_OVFL);

// IPv4.
pub const IP_MTU: SocketOption<c_int> = option(libc::SOL_IP, libc::IP_MTU);
pub const IP_MTU_DISCOVER: SocketOption<c_int> = option(libc::SOL_IP, libc::IP_MTU_DISCOVER);
pub const IP_PKTINFO: SocketOption<c_int> = option(libc::SOL_IP, libc::IP_PKTINFO);
pub const IP_RECVTOS: SocketOption<c_int> = option(libc::SOL_IP, libc::IP_RECVTOS);
pub const IP_RECVTTL: SocketOption<c_int> = option(libc::SOL_IP, libc::IP_RECVTTL);
pub const IP_TOS: SocketOption<c_int> = option(libc::SOL_IP, libc::IP_TOS);

// IPv6.
pub const IPV6_FLOWINFO_SEND: SocketOption<c_int> =
    option(libc::SOL_IPV6, libc::IPV6_FLOWINFO_SEND);
pub const IPV6_MTU: SocketOption<c_int> = option(libc::SOL_IPV6, libc::IPV6_MTU);
pub const IPV6_RECVHOPLIMIT: SocketOption<c_int> = option(libc::SOL_IPV6, libc::IPV6_RECVHOPLIMIT);
pub const IPV6_RECVPKTINFO: SocketOption<c_int> = option(libc::SOL_IPV6, libc::IPV6_RECVPKTINFO);
pub const IPV6_RECVTCLASS: SocketOption<c_int> = option(libc::SOL_IPV6, libc::IPV6_RECVTCLASS);
pub const IPV6_TCLASS: SocketOption<c_int> = option(libc::SOL_IPV6, libc::IPV6_TCLASS);
pub const IPV6_V6ONLY: SocketOption<c_int> = option(libc::SOL_IPV6, libc::IPV6_V6ONLY);
pub const UDP_NO_CHECK6_TX: SocketOption<c_int> = option(libc::SOL_UDP, 101);
pub const UDP_NO_CHECK6_RX: SocketOption<c_int> = option(libc::SOL_UDP, 102);

// Raw ICMP sockets: a bit for each type to ignore.
pub const ICMP_FILTER: SocketOption<u32> = option(libc::SOL_RAW, 1);
pub const ICMPV6_FILTER: SocketOption<[u32; 8]> = option(libc::IPPROTO_ICMPV6, 1);

// AF_PACKET.
const PACKET_ADD_MEMBERSHIP: SocketOption<libc::packet_mreq> =
    option(libc::SOL_PACKET, libc::PACKET_ADD_MEMBERSHIP);
pub const PACKET_AUXDATA: SocketOption<c_int> = option(libc::SOL_PACKET, libc::PACKET_AUXDATA);
pub const PACKET_IGNORE_OUTGOING: SocketOption<c_int> = option(libc::SOL_PACKET, 23);
pub const PACKET_STATISTICS: SocketOption<[u32; 2]> =
    option(libc::SOL_PACKET, libc::PACKET_STATISTICS);
pub const PACKET_VNET_HDR: SocketOption<c_int> = option(libc::SOL_PACKET, 15);

// AF_XDP.
pub const XDP_RX_RING: SocketOption<u32> = option(libc::SOL_XDP, libc::XDP_RX_RING);
pub const XDP_TX_RING: SocketOption<u32> = option(libc::SOL_XDP, libc::XDP_TX_RING);
pub const XDP_UMEM_FILL_RING: SocketOption<u32> = option(libc::SOL_XDP, libc::XDP_UMEM_FILL_RING);
pub const XDP_UMEM_COMPLETION_RING: SocketOption<u32> =
    option(libc::SOL_XDP, libc::XDP_UMEM_COMPLETION_RING);
pub const XDP_MAX_TX_SKB_BUDGET: SocketOption<u32> = option(libc::SOL_XDP, 9);
pub const XDP_MMAP_OFFSETS: SocketOption<[[u64; 4]; 4]> =
    option(libc::SOL_XDP, libc::XDP_MMAP_OFFSETS);
pub const XDP_STATISTICS: SocketOption<[u64; 6]> = option(libc::SOL_XDP, libc::XDP_STATISTICS);

impl<T> SocketOption<T> {
    pub fn set(self, socket: impl AsFd, value: T) -> io::Result<()> {
        let (fd, value) = (socket.as_fd().as_raw_fd(), ptr::from_ref(&value).cast());
        // SAFETY: the kernel reads no more than the value, which holds no address.
        check(unsafe { libc::setsockopt(fd, self.level, self.name, value, socklen::<T>()) })
            .map(drop)
    }
}

impl<T: FromBytes> SocketOption<T> {
    pub fn get(self, socket: impl AsFd) -> io::Result<T> {
        let (fd, mut value, mut len) =
            (socket.as_fd().as_raw_fd(), T::new_zeroed(), socklen::<T>());
        // SAFETY: the kernel writes at most `len` bytes, and any bytes are a valid `T`.
        check(unsafe {
            libc::getsockopt(fd, self.level, self.name, (&raw mut value).cast(), &mut len)
        })?;
        Ok(value)
    }
}

/// Sets the receive buffer's size, past the system's limit if the process may.
pub fn grow_receive_buffer(socket: impl AsFd, size: c_int) -> io::Result<()> {
    RCVBUF_FORCE.set(&socket, size).or_else(|_| RCVBUF.set(&socket, size))
}

/// Sets the send buffer's size, past the system's limit if the process may.
pub fn grow_send_buffer(socket: impl AsFd, size: c_int) -> io::Result<()> {
    SNDBUF_FORCE.set(&socket, size).or_else(|_| SNDBUF.set(&socket, size))
}

/// Keeps a device promiscuous for as long as a packet socket is open, so a crash ends it too.
pub fn hold_promiscuous(socket: impl AsFd, ifindex: u32) -> io::Result<()> {
    const PACKET_MR_PROMISC: u16 = 1;
    let membership = libc::packet_mreq {
        mr_ifindex: ifindex.cast_signed(),
        mr_type: PACKET_MR_PROMISC,
        mr_alen: 0,
        mr_address: [0; 8],
    };
    PACKET_ADD_MEMBERSHIP.set(socket, membership)
}
