//! An AF_PACKET socket that moves several frames with each system call.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::{io, mem, ptr};

use arrayvec::ArrayVec;
use flow::Narrow;
use packet::layout::eth_type;
use packet::{BATCH, Packet};

use super::{closer, sockopt, sys};

/// The most frames that one call reads. Each needs a large buffer in advance.
pub const BURST: usize = 16;
const BUFFER_SIZE: i32 = 4 << 20;

pub struct PacketSocket(OwnedFd);

pub struct Received {
    pub len: usize,
    /// The tag that the kernel took out of the frame.
    pub vlan_tag: Option<[u8; 4]>,
}

/// The one control message that the socket is set up to deliver.
#[repr(C)]
struct Control {
    header: libc::cmsghdr,
    data: libc::tpacket_auxdata,
}

impl Control {
    fn vlan_tag(&self) -> Option<[u8; 4]> {
        let libc::tpacket_auxdata { tp_status, tp_vlan_tci, tp_vlan_tpid, .. } = self.data;
        let has_tpid = tp_status & libc::TP_STATUS_VLAN_TPID_VALID != 0;
        let tpid = if has_tpid { tp_vlan_tpid } else { eth_type::VLAN };
        let tag = (u32::from(tpid) << 16 | u32::from(tp_vlan_tci)).to_be_bytes();
        (tp_status & libc::TP_STATUS_VLAN_VALID != 0).then_some(tag)
    }
}

fn message(part: &mut libc::iovec) -> libc::mmsghdr {
    // SAFETY: the structure is plain data.
    let mut message: libc::mmsghdr = unsafe { mem::zeroed() };
    (message.msg_hdr.msg_iov, message.msg_hdr.msg_iovlen) = (part, 1);
    message
}

impl PacketSocket {
    pub fn open(ifindex: u32) -> io::Result<Self> {
        // With no protocol the socket receives nothing until it is bound to its device.
        let socket = sys::raw_socket(libc::AF_PACKET, 0)?;
        for option in
            [sockopt::PACKET_VNET_HDR, sockopt::PACKET_IGNORE_OUTGOING, sockopt::PACKET_AUXDATA]
        {
            option.set(&socket, 1)?;
        }
        sockopt::grow_receive_buffer(&socket, BUFFER_SIZE)?;
        sockopt::grow_send_buffer(&socket, BUFFER_SIZE)?;
        sockopt::hold_promiscuous(&socket, ifindex)?;
        let address = libc::sockaddr_ll {
            sll_family: libc::AF_PACKET.narrow::<u16>(),
            sll_protocol: libc::ETH_P_ALL.narrow::<u16>().to_be(),
            sll_ifindex: ifindex.cast_signed(),
            sll_hatype: 0,
            sll_pkttype: 0,
            sll_halen: 0,
            sll_addr: [0; 8],
        };
        sys::bind(&socket, &address)?;
        Ok(socket.into())
    }

    /// The kernel unbinds the socket for good when its device leaves the namespace.
    pub fn is_bound_to(&self, ifindex: u32) -> bool {
        // The start of a `sockaddr_ll`: the family and protocol, and the index.
        let (mut address, mut len) = ([0_u32; 2], 8);
        // SAFETY: the kernel writes at most `len` bytes.
        unsafe { libc::getsockname(self.0.as_raw_fd(), address.as_mut_ptr().cast(), &mut len) };
        address[1] == ifindex
    }

    /// Reads a frame into each of the first buffers.
    pub fn read(&self, buffers: &mut [Packet]) -> io::Result<ArrayVec<Received, BURST>> {
        let part = |buffer: &mut Packet| libc::iovec {
            iov_len: buffer.len(),
            iov_base: buffer.data_mut().as_mut_ptr().cast(),
        };
        let mut parts: ArrayVec<_, BURST> = buffers.iter_mut().take(BURST).map(part).collect();
        // SAFETY: the structure is plain data.
        let mut controls: [Control; BURST] = unsafe { mem::zeroed() };
        let mut messages: ArrayVec<_, BURST> = parts.iter_mut().map(message).collect();
        for (message, control) in messages.iter_mut().zip(&mut controls) {
            message.msg_hdr.msg_control = ptr::from_mut(control).cast();
            message.msg_hdr.msg_controllen = size_of::<Control>() as _;
        }
        let (fd, count) = (self.0.as_raw_fd(), messages.len().narrow::<u32>());
        // SAFETY: every pointer is to memory of the stated length that is borrowed mutably.
        let count = unsafe { libc::recvmmsg(fd, messages.as_mut_ptr(), count, 0, ptr::null_mut()) };
        let filled = messages.iter().zip(&controls).take(sys::check(count)?.narrow::<usize>());
        let received = |(message, control): (&libc::mmsghdr, &Control)| Received {
            len: message.msg_len as usize,
            vlan_tag: control.vlan_tag(),
        };
        Ok(filled.map(received).collect())
    }

    /// Writes the first frames and says how many. An error is that of the very first.
    pub fn write(&self, frames: &[Packet]) -> io::Result<usize> {
        let part = |frame: &Packet| libc::iovec {
            iov_base: frame.data().as_ptr().cast_mut().cast(),
            iov_len: frame.len(),
        };
        let mut parts: ArrayVec<_, BATCH> = frames.iter().take(BATCH).map(part).collect();
        let mut messages: ArrayVec<_, BATCH> = parts.iter_mut().map(message).collect();
        let (fd, count) = (self.0.as_raw_fd(), messages.len().narrow::<u32>());
        // SAFETY: the kernel only reads the frames, which outlive the call.
        Ok(sys::check(unsafe { libc::sendmmsg(fd, messages.as_mut_ptr(), count, 0) })?
            .narrow::<usize>())
    }

    /// How many frames found the socket's buffer full since the last call.
    pub fn take_overruns(&self) -> u32 {
        let statistics = sockopt::PACKET_STATISTICS.get(&self.0);
        statistics.map_or(0, |[_packets, drops]| drops)
    }
}

impl AsFd for PacketSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl From<OwnedFd> for PacketSocket {
    fn from(socket: OwnedFd) -> Self {
        closer::hold(&socket);
        Self(socket)
    }
}

impl Drop for PacketSocket {
    fn drop(&mut self) {
        closer::release(&self.0);
    }
}
