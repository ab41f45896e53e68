//! The device on which the switch's eBPF program sees the frames of its `system` ports.
//!
//! A port's [shield](crate::Shield) forwards each frame to this device, after the port's own tc
//! filters and nftables chains have had it. The program sits at the device's egress, and either
//! runs an offloaded flow or hands the frame to the port's packet socket, as [`upcall`] describes.
//!
//! So the ports' qdiscs stay free for other programs, one filter serves them all, and a new daemon
//! replaces every flow of the last one in one step. The device is a tap that nobody has open: if
//! the program is missing, frames go nowhere.

pub mod upcall;

use std::io;
use std::os::fd::{AsFd, AsRawFd};

use ebpf::Program;
use netlink_packet_core::{NLM_F_ACK, NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE};
use netlink_packet_route::tc::{TcHandle, TcHeader};
use netlink_sys::protocols::NETLINK_ROUTE;

use crate::error::Error;
use crate::linux::netlink::{Message, Socket, attribute, emit, nested_attribute, text_attribute};
use crate::linux::{self, links};
use crate::{Setting, tap};

/// The mark of a tunnel packet that was on its way to the host's stack when it was forwarded here.
pub const TUNNEL_MARK: u32 = 0x7475_6e31;
/// The mark of such a packet that no flow has matched, and that enters its own device once more.
pub const RETURN_MARK: u32 = 0x7475_6e32;

/// The largest that a tap takes, so that a packet socket may send any frame through it.
const MTU: u32 = 65_521;
const CLSACT: u32 = 0xffff_fff1;
const CLSACT_HANDLE: u32 = 0xffff_0000;
const EGRESS: u32 = 0xffff_fff3;
const TCA_BPF_FD: u16 = 6;
const TCA_BPF_NAME: u16 = 7;
const TCA_BPF_FLAGS: u16 = 8;
/// The program's result is the verdict.
const DIRECT_ACTION: u32 = 1;

pub(crate) struct HookDevice {
    pub index: u32,
    /// It has just been made, and so has no program.
    pub is_new: bool,
}

impl HookDevice {
    /// Finds the device or makes it, and brings it up.
    pub fn open(name: &str) -> Result<Self, Error> {
        let is_new = linux::probe(name)?.is_none();
        if is_new {
            tap::attach(name, false)?.0.set_persistent(true)?;
        }
        let info = links::get_link(name)?;
        if !info.is_tap {
            return Err(Error::new(format!("{name} is another program's device")));
        }
        let link = info.link_at(None);
        if !link.admin_up || link.mtu != MTU {
            links::set_link(name, Setting::Mtu(MTU))?;
            links::set_link(name, Setting::AdminUp(true))?;
        }
        Ok(Self { index: info.index, is_new })
    }

    pub fn delete(name: &str) -> Result<(), Error> {
        let index = linux::probe(name)?.and_then(|link| link.ifindex);
        Ok(index.map_or(Ok(()), links::delete_link)?)
    }
}

/// Puts `program` in place of any other on the hook device. Every frame meets the old or the new.
pub(crate) fn attach(index: u32, program: &Program) -> io::Result<()> {
    let socket = Socket::open(NETLINK_ROUTE)?;
    let send = |kind, (handle, parent, info): (u32, u32, u32), attributes: &[_], flags| {
        let (handle, parent) = (TcHandle::from(handle), TcHandle::from(parent));
        let header =
            TcHeader { index: index.cast_signed(), handle, parent, info, ..TcHeader::default() };
        socket.request(
            Message::new(kind, &emit(&header), attributes),
            NLM_F_ACK | NLM_F_CREATE | flags,
        )
    };
    let qdisc = [text_attribute(libc::TCA_KIND, "clsact")];
    match send(libc::RTM_NEWQDISC, (CLSACT_HANDLE, CLSACT, 0), &qdisc, NLM_F_EXCL) {
        Err(error) if error.kind() != io::ErrorKind::AlreadyExists => return Err(error),
        _ => {}
    }
    let options = [
        attribute(TCA_BPF_FD, program.as_fd().as_raw_fd().to_ne_bytes()),
        text_attribute(TCA_BPF_NAME, "turnout"),
        attribute(TCA_BPF_FLAGS, DIRECT_ACTION.to_ne_bytes()),
    ];
    let filter =
        [text_attribute(libc::TCA_KIND, "bpf"), nested_attribute(libc::TCA_OPTIONS, &options)];
    let (priority, all_protocols) = (1, u32::from(3_u16.to_be()));
    send(libc::RTM_NEWTFILTER, (1, EGRESS, priority << 16 | all_protocols), &filter, NLM_F_REPLACE)
        .map(drop)
}
