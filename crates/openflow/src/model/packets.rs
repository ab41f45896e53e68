//! Packets on their way to and from a controller.

use flow::{Action, Key, PacketInReason, Tlvs, named_enum};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PacketIn {
    pub packet: Vec<u8>,
    /// The length of the packet before any truncation.
    pub total_len: u32,
    pub buffer_id: u32,
    pub reason: PacketInReason,
    pub table: u8,
    /// The cookie of the rule that sent the packet; all ones if no rule did.
    pub cookie: u64,
    /// The ingress port, tunnel id, metadata, registers and mark. Headers are ignored.
    pub metadata: Key,
    pub tlvs: Tlvs,
    pub userdata: Box<[u8]>,
    /// What the switch needs to take up a paused pipeline; empty if it did not pause.
    pub continuation: Box<[u8]>,
}

impl Default for PacketIn {
    fn default() -> Self {
        Self {
            packet: Vec::new(),
            total_len: 0,
            buffer_id: super::NO_BUFFER,
            reason: PacketInReason::NoMatch,
            table: 0,
            cookie: u64::MAX,
            metadata: Key::ZERO,
            tlvs: Tlvs::NONE,
            userdata: Box::default(),
            continuation: Box::default(),
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PacketOut {
    pub packet: Vec<u8>,
    pub buffer_id: u32,
    /// The ingress port and, in OpenFlow 1.5, other metadata. Headers are zero.
    pub metadata: Key,
    pub tlvs: Tlvs,
    pub actions: Box<[Action]>,
}

named_enum! {
    /// The message that carries packets to a connection.
    pub enum PacketInFormat: u32 {
        Standard = 0 => "standard",
        Nxt = 1 => "nxt_packet_in",
        Nxt2 = 2 => "nxt_packet_in2",
    }
}
