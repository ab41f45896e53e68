//! An AF_PACKET socket that moves several frames with each system call.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::{io, mem, ptr};

use arrayvec::ArrayVec;
use flow::Narrow;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use packet::layout::eth_type;
use packet::{BATCH, Packet};

use super::{closer, sockopt, sys};

/// The most frames that one call reads. Each needs a large buffer in advance.
pub const BURST: usize = 16;
pub const ALL_TYPES: u16 = 3;
const BUFFER_SIZE: i32 = 4 << 20;

pub struct PacketSocket(OwnedFd);

pub struct Received {
    pub len: usize,
    /// The device that the socket got it from.
    pub ifindex: u32,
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

/// The control message that gives a sent frame its mark.
#[repr(C)]
struct MarkControl {
    header: libc::cmsghdr,
    mark: u32,
}

impl MarkControl {
    fn new(mark: u32) -> Self {
        // SAFETY: the structure is plain data.
        let mut header: libc::cmsghdr = unsafe { mem::zeroed() };
        header.cmsg_len = (mem::offset_of!(Self, mark) + size_of::<u32>()) as _;
        (header.cmsg_level, header.cmsg_type) = (libc::SOL_SOCKET, libc::SO_MARK);
        Self { header, mark }
    }
}

fn address(ifindex: u32, eth_type: u16) -> libc::sockaddr_ll {
    libc::sockaddr_ll {
        sll_family: libc::AF_PACKET.narrow::<u16>(),
        sll_protocol: eth_type.to_be(),
        sll_ifindex: ifindex.cast_signed(),
        sll_hatype: 0,
        sll_pkttype: 0,
        sll_halen: 0,
        sll_addr: [0; 8],
    }
}

fn message(part: &mut libc::iovec, address: *mut libc::sockaddr_ll) -> libc::mmsghdr {
    // SAFETY: the structure is plain data.
    let mut message: libc::mmsghdr = unsafe { mem::zeroed() };
    (message.msg_hdr.msg_iov, message.msg_hdr.msg_iovlen) = (part, 1);
    message.msg_hdr.msg_name = address.cast();
    message.msg_hdr.msg_namelen = sys::socklen::<libc::sockaddr_ll>();
    message
}

impl PacketSocket {
    /// Keeps the device promiscuous, and receives nothing until it is bound.
    pub fn open(ifindex: u32) -> io::Result<Self> {
        let socket = sys::raw_socket(libc::AF_PACKET, 0)?;
        for option in
            [sockopt::PACKET_VNET_HDR, sockopt::PACKET_IGNORE_OUTGOING, sockopt::PACKET_AUXDATA]
        {
            option.set(&socket, 1)?;
        }
        sockopt::grow_receive_buffer(&socket, BUFFER_SIZE)?;
        sockopt::grow_send_buffer(&socket, BUFFER_SIZE)?;
        sockopt::hold_promiscuous(&socket, ifindex)?;
        Ok(socket.into())
    }

    /// Receives the frames of one Ethernet type, or of [all](ALL_TYPES), from a device. A socket that
    /// was bound before receives nothing for an RCU grace period.
    pub fn bind(&self, ifindex: u32, eth_type: u16) -> io::Result<()> {
        sys::bind(&self.0, &address(ifindex, eth_type))
    }

    /// The kernel unbinds the socket for good when that device leaves the namespace.
    pub fn bound_device(&self) -> Option<u32> {
        let (mut bound, mut len) = (address(0, 0), sys::socklen::<libc::sockaddr_ll>());
        // SAFETY: the kernel writes at most `len` bytes.
        unsafe {
            libc::getsockname(self.0.as_raw_fd(), ptr::from_mut(&mut bound).cast(), &mut len)
        };
        u32::try_from(bound.sll_ifindex).ok().filter(|index| *index != 0)
    }

    /// Whether the device with this index is up and has its carrier, at this moment.
    pub fn is_running(&self, ifindex: u32) -> bool {
        let (fd, mut request) = (self.0.as_raw_fd(), sys::interface_request(""));
        request.ifr_ifru.ifru_ifindex = ifindex.cast_signed();
        // SAFETY: both calls write only within the request, and the second sets its flags.
        unsafe {
            libc::ioctl(fd, libc::SIOCGIFNAME as _, &mut request) == 0
                && libc::ioctl(fd, libc::SIOCGIFFLAGS as _, &mut request) == 0
                && i32::from(request.ifr_ifru.ifru_flags) & libc::IFF_RUNNING != 0
        }
    }

    /// From now on the socket gets no frames, until it is [unmuted](Self::unmute).
    pub fn mute(&self) -> io::Result<()> {
        let mut refuse =
            libc::sock_filter { code: libc::BPF_RET.narrow::<u16>(), jt: 0, jf: 0, k: 0 };
        let (filter, len) = (
            libc::sock_fprog { len: 1, filter: &raw mut refuse },
            sys::socklen::<libc::sock_fprog>(),
        );
        let (fd, value) = (self.0.as_raw_fd(), ptr::from_ref(&filter).cast());
        // SAFETY: the kernel copies the one instruction that the filter points to.
        sys::check(unsafe {
            libc::setsockopt(fd, libc::SOL_SOCKET, libc::SO_ATTACH_FILTER, value, len)
        })
        .map(drop)
    }

    pub fn unmute(&self) -> io::Result<()> {
        sockopt::DETACH_FILTER.set(&self.0, 0)
    }

    pub fn has_frames(&self) -> bool {
        poll(&mut [PollFd::new(self.0.as_fd(), PollFlags::POLLIN)], PollTimeout::ZERO) == Ok(1)
    }

    /// Whether the namespace has a device with this index. It needs no further descriptor.
    pub fn has_device(&self, ifindex: u32) -> bool {
        let mut request = sys::interface_request("");
        request.ifr_ifru.ifru_ifindex = ifindex.cast_signed();
        // SAFETY: the command takes an `ifreq`.
        unsafe { libc::ioctl(self.0.as_raw_fd(), libc::SIOCGIFNAME as _, &mut request) == 0 }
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
        let mut sources = [address(0, 0); BURST];
        let mut messages: ArrayVec<_, BURST> = parts
            .iter_mut()
            .zip(&mut sources)
            .map(|(part, source)| message(part, source))
            .collect();
        for (message, control) in messages.iter_mut().zip(&mut controls) {
            message.msg_hdr.msg_control = ptr::from_mut(control).cast();
            message.msg_hdr.msg_controllen = size_of::<Control>() as _;
        }
        let (fd, count) = (self.0.as_raw_fd(), messages.len().narrow::<u32>());
        // SAFETY: every pointer is to memory of the stated length that is borrowed mutably.
        let count = unsafe { libc::recvmmsg(fd, messages.as_mut_ptr(), count, 0, ptr::null_mut()) };
        let filled = 0..sys::check(count)?.narrow::<usize>();
        let received = |at: usize| Received {
            len: messages[at].msg_len as usize,
            ifindex: sources[at].sll_ifindex.cast_unsigned(),
            vlan_tag: controls[at].vlan_tag(),
        };
        Ok(filled.map(received).collect())
    }

    /// Writes the first frames to a device, with their marks, and says how many. An error is that of the very first.
    pub fn write(&self, ifindex: u32, frames: &[Packet]) -> io::Result<usize> {
        let part = |frame: &Packet| libc::iovec {
            iov_base: frame.data().as_ptr().cast_mut().cast(),
            iov_len: frame.len(),
        };
        let mut parts: ArrayVec<_, BATCH> = frames.iter().take(BATCH).map(part).collect();
        let mut to = address(ifindex, ALL_TYPES);
        let mut messages: ArrayVec<_, BATCH> =
            parts.iter_mut().map(|part| message(part, &raw mut to)).collect();
        let mut marks = ArrayVec::<_, BATCH>::new();
        marks.extend(frames.iter().take(BATCH).map(|frame| MarkControl::new(frame.mark())));
        for (message, control) in messages.iter_mut().zip(&mut marks).filter(|it| it.1.mark != 0) {
            message.msg_hdr.msg_control = ptr::from_mut(control).cast();
            message.msg_hdr.msg_controllen = size_of::<MarkControl>() as _;
        }
        let (fd, count) = (self.0.as_raw_fd(), messages.len().narrow::<u32>());
        // SAFETY: the kernel only reads the frames and their marks, which outlive the call.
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
