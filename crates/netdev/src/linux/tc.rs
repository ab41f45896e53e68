//! Traffic control: the switch's own eBPF filter, and whether a port has other programs' filters.

use std::io;
use std::os::fd::{AsFd, AsRawFd};

use ebpf::Program;
use netlink_packet_core::{
    DefaultNla, NLM_F_ACK, NLM_F_CREATE, NLM_F_DUMP, NLM_F_EXCL, NLM_F_REPLACE,
};
use netlink_packet_route::tc::{TcHandle, TcHeader};
use netlink_sys::protocols::NETLINK_ROUTE;

use super::netlink::{Message, Socket, attribute, emit, nested_attribute, text_attribute};

const CLSACT: u32 = 0xffff_fff1;
const CLSACT_HANDLE: u32 = 0xffff_0000;
const INGRESS: u32 = 0xffff_fff2;
const EGRESS: u32 = 0xffff_fff3;
const TCA_BPF_FD: u16 = 6;
const TCA_BPF_NAME: u16 = 7;
const TCA_BPF_FLAGS: u16 = 8;
/// The program's result is the verdict.
const DIRECT_ACTION: u32 = 1;

/// `place` is a handle, a parent, and for a filter its priority and protocol.
fn request(
    kind: u16,
    index: u32,
    place: (u32, u32, u32),
    attributes: &[DefaultNla],
    flags: u16,
) -> io::Result<Vec<Message>> {
    let (handle, parent, info) = (TcHandle::from(place.0), TcHandle::from(place.1), place.2);
    let header =
        TcHeader { index: index.cast_signed(), handle, parent, info, ..TcHeader::default() };
    Socket::open(NETLINK_ROUTE)?.request(Message::new(kind, &emit(&header), attributes), flags)
}

/// Puts `program` at the egress of a device, in place of an earlier one. Every frame meets the old or the new.
pub fn attach_at_egress(index: u32, program: &Program) -> io::Result<()> {
    attach(index, EGRESS, program)
}

pub fn attach_at_ingress(index: u32, program: &Program) -> io::Result<()> {
    attach(index, INGRESS, program)
}

fn attach(index: u32, direction: u32, program: &Program) -> io::Result<()> {
    const CREATE: u16 = NLM_F_ACK | NLM_F_CREATE;
    let qdisc = [text_attribute(libc::TCA_KIND, "clsact")];
    match request(
        libc::RTM_NEWQDISC,
        index,
        (CLSACT_HANDLE, CLSACT, 0),
        &qdisc,
        CREATE | NLM_F_EXCL,
    ) {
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
    request(
        libc::RTM_NEWTFILTER,
        index,
        (1, direction, priority << 16 | all_protocols),
        &filter,
        CREATE | NLM_F_REPLACE,
    )
    .map(drop)
}

pub fn has_ingress_filter(index: u32) -> io::Result<bool> {
    Ok(!request(libc::RTM_GETTFILTER, index, (0, INGRESS, 0), &[], NLM_F_DUMP)?.is_empty())
}
