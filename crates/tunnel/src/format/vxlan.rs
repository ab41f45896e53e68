//! VXLAN (RFC 7348), with its group policy and generic protocol extensions.

use flow::Narrow;
use packet::layout::eth_type;

use super::{ETHERNET, Payload, read32};
use crate::metadata::{Metadata, flags};

const LEN: usize = 8;
const HAS_POLICY: u8 = 0x80;
const HAS_ID: u8 = 0x08;
const HAS_PROTOCOL: u8 = 0x04;
const GPE_OAM: u8 = 0x01;
const GPE_VERSION: u8 = 0x30;
/// "Don't learn" and "policy applied".
const POLICY_FLAGS: u8 = 0x48;
const NSH: u16 = 0x894f;
const PROTOCOLS: [(u8, u16); 5] =
    [(1, eth_type::IPV4), (2, eth_type::IPV6), (3, ETHERNET), (4, NSH), (5, eth_type::MPLS)];

pub(crate) fn write(out: &mut Vec<u8>, metadata: &Metadata, gpe: bool, payload: u16) -> Option<()> {
    let [id_high, id_low] = metadata.gbp_id.to_be_bytes();
    let policy = [metadata.gbp_flags & POLICY_FLAGS, id_high, id_low];
    if gpe {
        let (protocol, _) = PROTOCOLS.into_iter().find(|(_, kind)| *kind == payload)?;
        let oam = if metadata.has(flags::OAM) { GPE_OAM } else { 0 };
        out.extend([HAS_ID | HAS_PROTOCOL | oam, 0, 0, protocol]);
    } else {
        out.push(if policy == [0; 3] { HAS_ID } else { HAS_ID | HAS_POLICY });
        out.extend(policy);
    }
    out.extend((metadata.id.low::<u32>() << 8).to_be_bytes());
    (gpe || payload == ETHERNET).then_some(())
}

#[inline]
pub(crate) fn read(bytes: &[u8], metadata: &mut Metadata) -> Option<Payload> {
    let [bits, policy, high, low] =
        *bytes.first_chunk::<4>().filter(|[bits, ..]| bits & HAS_ID != 0)?;
    metadata.id = (read32(bytes, 4)? >> 8).into();
    metadata.flags |= flags::KEY;
    if bits & HAS_PROTOCOL != 0 {
        let (_, kind) = PROTOCOLS.into_iter().find(|(protocol, _)| *protocol == low)?;
        metadata.set(flags::OAM, bits & GPE_OAM != 0);
        return (bits & GPE_VERSION == 0).then(|| Payload::new(LEN, kind));
    }
    if bits & HAS_POLICY != 0 {
        (metadata.gbp_flags, metadata.gbp_id) =
            (policy & POLICY_FLAGS, u16::from_be_bytes([high, low]));
    }
    Some(Payload::new(LEN, ETHERNET))
}
