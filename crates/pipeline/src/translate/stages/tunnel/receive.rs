//! A packet from a datapath port that tunnels share: finds its tunnel, and what the tables may know of its outer headers.

use std::net::IpAddr;

use flow::{Field, Key, PacketType, PortNo, Slot, Tlv, Wide, slot};
use megaflow::{Action, Translation};
use packet::DropReason;
use tunnel::{Choice, Listener, PacketMode, Protocol, flags};

use super::header::{CONGESTED, DESTINATION, ECN, ECT_0, ECT_1, NOT_ECT, SOURCE, address};
use crate::bridge_id::BridgeId;
use crate::snapshot::{BridgeView, Snapshot};
use crate::translate::context::Context;
use crate::translate::packet_state::Packet;
use crate::translate::packet_state::fields::Fields;
use crate::underlay::{Identity, Topic, TunnelView, UnderlayView};

/// The tunnel that a packet has come out of.
pub struct TunnelPort<'a> {
    pub bridge: &'a BridgeView,
    pub number: PortNo,
    pub tunnel: &'a TunnelView,
    /// The packet has no Ethernet header.
    pub is_bare: bool,
    /// The bits that finding it has read.
    pub mask: Key,
}

/// For a packet whose datapath port is that of `listener`. If it is not yet ready for a bridge, or is
/// for none, `out` gets the actions for that instead.
pub fn find_port<'a>(
    snapshot: &'a Snapshot,
    key: &Key,
    listener: Listener,
    out: &mut Translation,
) -> Option<TunnelPort<'a>> {
    out.tags.push(Topic::Listeners.tag());
    let Some(identity) = identity(key, listener, out) else {
        let port = key.get(slot::IN_PORT) as megaflow::Port;
        out.actions.push(Action::Decapsulate { port, protocol: listener.protocol });
        return None;
    };
    let is_kernel_tunnel = read(key, out, slot::TUN_FLAGS, flags::KERNEL_TUNNEL.into()) != 0;
    let found = find(&snapshot.underlay, identity, out).and_then(|(bridge, number)| {
        let bridge = snapshot.bridges.get(&bridge)?;
        let tunnel = bridge.ports.get(&number)?.tunnel.as_ref()?;
        (!is_kernel_tunnel || !tunnel.options.on_dummy_bridge).then_some((bridge, number, tunnel))
    });
    let Some((bridge, number, tunnel)) = found else {
        out.actions.push(Action::Drop(DropReason::NoTunnelPort));
        return None;
    };
    Some(TunnelPort {
        bridge,
        number,
        tunnel,
        is_bare: identity.mode == PacketMode::Bare,
        mask: out.mask,
    })
}

impl UnderlayView {
    /// The tunnel port of a packet that has come out of a tunnel. `None` if its port is not one
    /// that tunnels share.
    pub fn port_of(&self, key: &Key) -> Option<Option<(BridgeId, PortNo)>> {
        let (listener, out) =
            (self.shared.get(&(key.get(slot::IN_PORT) as u16))?, &mut Translation::default());
        Some(identity(key, *listener, out).and_then(|identity| find(self, identity, out)))
    }
}

/// The local address of the tunnel that the packet came out of.
pub fn outer_destination(fields: &mut Fields) -> Option<IpAddr> {
    fields.address(DESTINATION)
}

/// Turns what the datapath knows of the outer headers into what the tables may know.
pub fn map_outer_headers(
    cx: &mut Context,
    packet: &mut Packet,
    tunnel: &TunnelView,
) -> Result<(), DropReason> {
    let known = flags::OAM | flags::BARE | flags::LONG_OPTIONS;
    let bits = packet.fields.read_masked(slot::TUN_FLAGS, known.into()) as u16;
    if tunnel.config.listener.protocol == Protocol::Geneve {
        map_options(cx, &mut packet.fields, bits & flags::LONG_OPTIONS != 0)?;
    }
    if bits & flags::BARE != 0 && tunnel.config.mode == PacketMode::Any {
        let eth_type = packet.fields.read(slot::ETH_TYPE) as u16;
        packet.fields.write(slot::PACKET_TYPE, PacketType::bare(eth_type).0);
    }
    combine_ecn(packet)?;
    // What no rule can match must not split the megaflows of later passes.
    packet.fields.write(slot::TUN_FLAGS, bits & flags::OAM);
    let policy = [slot::TUN_GBP_ID, slot::TUN_GBP_FLAGS].into_iter().filter(|_| !tunnel.config.gbp);
    for unseen in policy.chain([slot::TUN_TOS, slot::TUN_TTL]).chain(slot::TUN_OPTIONS) {
        packet.fields.write(unseen, 0u8);
    }
    Ok(())
}

/// Passes the outer header's ECN mark on to the inner one (RFC 6040, section 4.2).
fn combine_ecn(packet: &mut Packet) -> Result<(), DropReason> {
    let outer = packet.fields.read_masked(slot::TUN_TOS, ECN.into()) as u8;
    if matches!(outer, ECT_1 | CONGESTED) && packet.fields.has(Field::NwEcn) {
        match (packet.fields.read_masked(slot::NW_TOS, ECN.into()) as u8, outer) {
            // Only a packet that can show congestion may survive it.
            (NOT_ECT, CONGESTED) => return Err(DropReason::TunnelEcn),
            (_, CONGESTED) | (ECT_0, ECT_1) => packet.set(Field::NwEcn, outer.into()),
            _ => {}
        }
    }
    Ok(())
}

/// Fills the `tun_metadata` fields.
fn map_options(cx: &mut Context, fields: &mut Fields, are_long: bool) -> Result<(), DropReason> {
    let short = slot::TUN_OPTIONS.map(|half| fields.read(half).to_be_bytes());
    let raw = if are_long { &cx.out.long_options } else { short.as_flattened() };
    for option in tunnel::options(raw) {
        let mapping =
            cx.bridge.tlvs.iter().find(|it| (it.class, it.kind) == (option.class, option.kind));
        match mapping.zip(Wide::from_bytes(option.data)) {
            // The zeros after the options look like options without data.
            _ if (option.class, option.kind) == (0, 0) && option.data.is_empty() => {}
            None if option.is_critical() => return Err(DropReason::CriticalOption),
            None => {}
            Some((mapping, _)) if usize::from(mapping.len) != option.data.len() => {
                return Err(DropReason::BadTunnel);
            }
            Some((mapping, value)) => fields.now.tlvs.write(&Tlv::exact(mapping.index, value)),
        }
    }
    Ok(())
}

fn read(key: &Key, out: &mut Translation, slot: Slot, bits: u128) -> u128 {
    out.mask.set_masked(slot, u128::MAX, bits);
    key.get(slot) & bits
}

/// None if the packet still has its outer headers, as one from the host's stack does.
fn identity(key: &Key, listener: Listener, out: &mut Translation) -> Option<Identity> {
    let mut whole = |slot| read(key, out, slot, u128::MAX);
    let local = address(DESTINATION, &mut whole)?;
    let remote = address(SOURCE, &mut whole).map_or(Choice::Flow, Choice::Fixed);
    let is_erspan = listener.protocol == Protocol::Gre && whole(slot::TUN_ERSPAN_VERSION) != 0;
    let id = Choice::Fixed(whole(slot::TUN_ID) as u64);
    let is_bare = read(key, out, slot::TUN_FLAGS, flags::BARE.into()) != 0;
    let mode = if is_bare { PacketMode::Bare } else { PacketMode::Ethernet };
    Some(Identity { listener, is_erspan, key: id, remote, local: Some(Choice::Fixed(local)), mode })
}

fn find(
    underlay: &UnderlayView,
    exact: Identity,
    out: &mut Translation,
) -> Option<(BridgeId, PortNo)> {
    out.tags.extend([exact.remote, Choice::Flow].map(|remote| Topic::Remote(remote).tag()));
    exact.and_looser().find_map(|identity| underlay.tunnels.get(&identity).copied())
}
