//! How a frame that no offloaded flow takes gets to its port's packet socket.
//!
//! The program puts a [`Header`] in front, and has the hook device receive the result. The header
//! looks like an Ethernet header, and the socket is bound to the type that stands for its port.
//! A daemon reads what the program of an earlier one has written, so this format stays as it is.

use zerocopy::byteorder::{big_endian, native_endian};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

/// Ethernet types that Linux has no protocol for start here.
pub const FIRST_TYPE: u16 = 0xa000;
/// The bits of a device's index that choose its type. Devices may so share one.
pub const TYPE_BITS: u16 = 0x1fff;

#[derive(Clone, Copy, FromBytes, Immutable, IntoBytes, KnownLayout)]
#[repr(C)]
pub struct Header {
    /// The device that the frame came in on.
    pub ifindex: native_endian::U32,
    pub mark: native_endian::U32,
    /// The tag that the kernel took out of the frame, or zeros.
    pub vlan_tag: [u8; 4],
    pub eth_type: big_endian::U16,
    /// The program makes room in steps of a VLAN tag.
    padding: [u8; 2],
}

impl Header {
    /// For a frame that has all its tags in it.
    pub(super) fn new(ifindex: u32, mark: u32) -> Self {
        Self {
            ifindex: ifindex.into(),
            mark: mark.into(),
            vlan_tag: [0; 4],
            eth_type: eth_type(ifindex).into(),
            padding: [0; 2],
        }
    }
}

pub(crate) fn eth_type(ifindex: u32) -> u16 {
    FIRST_TYPE | flow::Narrow::low::<u16>(ifindex) & TYPE_BITS
}
