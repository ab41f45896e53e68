//! Interrupt deferral of a device's NAPI instances, over generic netlink (Linux 6.13 and later).
//!
//! Unlike the settings in sysfs these belong to the instances, so on a veth they vanish with the
//! XDP program, even after a crash.

use std::io;

use netlink_packet_core::{DefaultNla, NLM_F_ACK, NLM_F_DUMP, parse_u16, parse_u64};
use netlink_packet_generic::GenlHeader;
use netlink_packet_generic::constants::{
    CTRL_ATTR_FAMILY_ID, CTRL_ATTR_FAMILY_NAME, CTRL_CMD_GETFAMILY, GENL_HDRLEN, GENL_ID_CTRL,
};
use netlink_sys::protocols::NETLINK_GENERIC;

use super::netlink::{Message, Socket, attribute, emit, text_attribute};

const DEVICE_GET: u8 = 1;
const NAPI_GET: u8 = 11;
const NAPI_SET: u8 = 14;
const IFINDEX: u16 = 1;
const ID: u16 = 2;
const XDP_FEATURES: u16 = 3;
const ZERO_COPY_SEGMENTS: u16 = 4;
const DEFER_HARD_IRQS: u16 = 5;
const GRO_FLUSH_TIMEOUT: u16 = 6;

/// Sends a command of the `netdev` family, whose number is looked up first.
fn call(command: u8, flags: u16, arguments: &[(u16, u32)]) -> io::Result<Vec<Message>> {
    let socket = Socket::open(NETLINK_GENERIC)?;
    let request = |family, cmd, flags, attributes: &[DefaultNla]| {
        let header = emit(&GenlHeader { cmd, version: 1 });
        socket.request(Message::new(family, &header, attributes), flags)
    };
    let name = text_attribute(CTRL_ATTR_FAMILY_NAME, "netdev");
    let families = request(GENL_ID_CTRL, CTRL_CMD_GETFAMILY, 0, &[name])?;
    let family = families
        .first()
        .and_then(|it| it.attributes(GENL_HDRLEN).parse(CTRL_ATTR_FAMILY_ID, parse_u16));
    let arguments = arguments.iter().map(|(kind, value)| attribute(*kind, value.to_ne_bytes()));
    request(family.ok_or(io::ErrorKind::Unsupported)?, command, flags, &Vec::from_iter(arguments))
}

#[derive(Clone, Copy)]
pub struct XdpSupport {
    pub features: u64,
    /// The most frames that a packet may span in zero-copy mode.
    pub zero_copy_frames: Option<u32>,
}

/// What the device's driver can do with XDP, which the same family reports from Linux 6.3 on.
pub fn xdp_support(ifindex: u32) -> io::Result<XdpSupport> {
    let replies = call(DEVICE_GET, 0, &[(IFINDEX, ifindex)])?;
    let parse = |reply: &Message| {
        let device = reply.attributes(GENL_HDRLEN);
        let features = device.parse(XDP_FEATURES, parse_u64)?;
        Some(XdpSupport { features, zero_copy_frames: device.u32(ZERO_COPY_SEGMENTS) })
    };
    replies.first().and_then(parse).ok_or(io::ErrorKind::Unsupported.into())
}

/// After a poll that finds frames, up to `polls` more follow on a timer instead of an interrupt.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Deferral {
    pub polls: u32,
    pub nanoseconds: u32,
}

/// The id and the deferral of each instance of a device.
pub fn instances(ifindex: u32) -> io::Result<Vec<(u32, Deferral)>> {
    let parse = |reply: &Message| {
        let napi = reply.attributes(GENL_HDRLEN);
        let (polls, nanoseconds) = (napi.u32(DEFER_HARD_IRQS)?, napi.u32(GRO_FLUSH_TIMEOUT)?);
        Some((napi.u32(ID)?, Deferral { polls, nanoseconds }))
    };
    let replies = call(NAPI_GET, NLM_F_DUMP, &[(IFINDEX, ifindex)])?;
    replies.iter().map(parse).collect::<Option<_>>().ok_or(io::ErrorKind::Unsupported.into())
}

pub fn defer(id: u32, Deferral { polls, nanoseconds }: Deferral) -> io::Result<()> {
    let settings = [(ID, id), (DEFER_HARD_IRQS, polls), (GRO_FLUSH_TIMEOUT, nanoseconds)];
    call(NAPI_SET, NLM_F_ACK, &settings).map(drop)
}
