//! Packet-ins, and the cookie in a datapath action that they are made from.

use std::cell::Cell;
use std::sync::Arc;

use flow::{Key, PacketInReason, PacketType, Tlv, Tlvs, Wide};
use openflow::{NO_BUFFER, PacketIn};
use packet::DropReason;
use packet::layout::ETH_HEADER;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::bridge_id::BridgeId;

#[derive(Clone, Debug)]
pub struct PacketInEvent {
    /// With the whole packet.
    pub message: PacketIn,
    /// Only connections with this id want it.
    pub controller: u16,
    pub max_len: u16,
    pub miss: Miss,
    /// Why it has reached no connection so far. One that takes it clears this.
    pub loss: Cell<Option<DropReason>>,
}

/// Whether a packet went to the controller for want of a better rule.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Miss {
    No,
    /// The table-miss rule sent it. The reason is `Action`, which OpenFlow 1.3 calls `NoMatch`.
    Explicit,
    /// No rule matched, and the table's behaviour is not set: only for versions before 1.3.
    Implicit,
}

/// What a datapath action carries so that its packets can become packet-ins. Its user data,
/// continuation and tunnel options follow.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C, packed)]
pub struct Cookie {
    pub metadata: [u64; Key::WORDS],
    pub rule_cookie: u64,
    pub bridge: u32,
    pub controller: u16,
    pub max_len: u16,
    pub table: u8,
    pub reason: u8,
    pub miss: u8,
}

impl Cookie {
    pub fn encode(&self, userdata: &[u8], continuation: &[u8], tlvs: &Tlvs) -> Arc<[u8]> {
        let mut bytes = self.as_bytes().to_vec();
        for part in [userdata, continuation] {
            bytes.extend(part.len().to_ne_bytes().iter().chain(part));
        }
        tlvs.iter().for_each(|tlv| bytes.extend([tlv.index].iter().chain(&tlv.value.0)));
        bytes.into()
    }

    /// With its user data, continuation and tunnel options.
    pub fn decode(bytes: &[u8]) -> Option<(Self, [&[u8]; 3])> {
        let (cookie, mut rest) = Self::read_from_prefix(bytes).ok()?;
        let mut part = || {
            let (len, after) = usize::read_from_prefix(rest).ok()?;
            rest = after;
            rest.split_off(..len)
        };
        Some((cookie, [part()?, part()?, rest]))
    }
}

/// The packet-in for a frame that the datapath has handed up with `cookie`, and the bridge that sends it.
pub fn packet_in(mut frame: Vec<u8>, cookie: &[u8]) -> Option<(BridgeId, PacketInEvent)> {
    let (cookie, [userdata, continuation, options]) = Cookie::decode(cookie)?;
    let mut tlvs = Tlvs::NONE;
    for option in options.chunks_exact(1 + Wide::BYTES) {
        tlvs.write(&Tlv::exact(option[0], Wide::from_bytes(&option[1..])?));
    }
    let metadata = Key { words: cookie.metadata };
    if metadata.packet_type() != PacketType::ETHERNET {
        frame.drain(..ETH_HEADER.min(frame.len()));
    }
    let message = PacketIn {
        total_len: frame.len() as u32,
        packet: frame,
        buffer_id: NO_BUFFER,
        reason: PacketInReason::try_from(cookie.reason).ok()?,
        table: cookie.table,
        cookie: cookie.rule_cookie,
        metadata,
        userdata: userdata.into(),
        continuation: continuation.into(),
        tlvs,
    };
    let miss = [Miss::No, Miss::Explicit, Miss::Implicit]
        .into_iter()
        .find(|miss| *miss as u8 == cookie.miss)?;
    let (Cookie { controller, max_len, .. }, loss) =
        (cookie, Some(DropReason::NoController).into());
    let event = PacketInEvent { message, controller, max_len, miss, loss };
    Some((BridgeId(cookie.bridge), event))
}
