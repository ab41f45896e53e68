//! What earlier `ct` actions have done with a packet.

use conntrack::Request;
use flow::action::NatSide;
use flow::field::{ct_state, eth_type};
use flow::{Block, Key, slot};
use megaflow::Action;

use crate::translate::packet_state::Packet;

/// The zone of the latest `ct` that the packet has been through.
pub fn tracked_in(packet: &mut Packet) -> Option<u16> {
    // Only edits and outputs come between two lookups that are meant as one.
    const NEAR: usize = 16;
    let earlier = packet.actions.iter().rev().take(NEAR).find_map(|action| match action {
        Action::Track(track) => Some(track.request.zone),
        _ => None,
    });
    earlier.or_else(|| {
        let judged = ct_state::TRACKED | ct_state::INVALID;
        let state = packet.fields.read_masked(slot::CT_STATE, judged.into());
        (state == ct_state::TRACKED.into()).then(|| packet.fields.read(slot::CT_ZONE) as u16)
    })
}

/// The zone in which an earlier `ct` may have translated the packet.
pub fn translated_in(packet: &mut Packet) -> Option<u16> {
    let translations = ct_state::SOURCE_NAT | ct_state::DESTINATION_NAT;
    if packet.fields.read_masked(slot::CT_STATE, translations.into()) != 0 {
        return Some(packet.fields.read(slot::CT_ZONE) as u16);
    }
    packet.progress.translated_in
}

/// Makes the key of a trace what it would be for the first packet of a connection.
pub fn as_first_packet(request: &Request, key: &mut Key) {
    let is_ipv4 = key.get(slot::ETH_TYPE) == eth_type::IPV4.into();
    let addresses = match is_ipv4 {
        true => [(slot::CT_NW_SRC, slot::NW_SRC), (slot::CT_NW_DST, slot::NW_DST)],
        false => [(slot::CT_IPV6_SRC, slot::IPV6_SRC), (slot::CT_IPV6_DST, slot::IPV6_DST)],
    };
    let ports = [(slot::CT_TP_SRC, slot::TP_SRC), (slot::CT_TP_DST, slot::TP_DST)];
    for (original, own) in
        addresses.into_iter().chain(ports).chain([(slot::CT_NW_PROTO, slot::NW_PROTO)])
    {
        key.set(original, key.get(own));
    }
    key.set(slot::CT_ZONE, request.zone);
    key.set(slot::CT_MARK, request.mark.value);
    key.set(slot::CT_LABEL, request.label.value);
    key.use_block(Block::Conntrack);
    if let Some(nat) = &request.nat
        && let (Some(side), Some((address, _))) = (nat.side, nat.addresses)
        && address.is_ipv4() == is_ipv4
        && !address.is_unspecified()
    {
        let end = usize::from(side == NatSide::Destination);
        key.set(addresses[end].1, conntrack::Address::from(address));
        nat.ports.into_iter().for_each(|(port, _)| key.set(ports[end].1, port));
    }
}
