//! NORMAL's admission of a packet, and its MAC learning.

use flow::field::eth_type;
use flow::{PortNo, slot};
use packet::DropReason;

use super::addresses::is_reserved;
use super::bonds;
use crate::mac::{STATIC_NOT_MOVED, Station};
use crate::translate::context::Context;
use crate::translate::packet_state::Packet;
use crate::translate::packet_state::fields::Fields;
use crate::translate::xlate_cache::Entry;
use crate::vlan::{VlanStack, VlanTag};

/// Why a packet is dropped, for its counter and for a trace.
type Refusal = (DropReason, &'static str);

/// A packet on its way through the bridge.
#[derive(Clone, Copy)]
pub struct Transit {
    /// The port that it came in on, or the lead of that bond.
    pub from: PortNo,
    /// Its tags inside the bridge.
    pub tags: VlanStack,
    /// The outer tag that it came with.
    pub received: VlanTag,
}

impl Transit {
    pub fn vlan(self) -> u16 {
        self.tags[0].vid()
    }
}

pub fn admit(
    cx: &mut Context,
    packet: &mut Packet,
    source: u64,
    destination: u64,
) -> Result<Transit, Refusal> {
    let (in_port, tags) =
        (packet.fields.in_port(), admit_to_vlan(cx, &mut packet.fields, destination)?);
    let from = match cx.bridge.ports.get(&in_port).and_then(|port| port.bond) {
        Some(bond) => (bonds::admit_to_bond(cx, packet, bond, Station::new(source, tags[0].vid())))
            .ok_or((DropReason::BondIntake, "bonding refused admissibility, dropping"))?,
        None => in_port,
    };
    Ok(Transit { from, tags, received: packet.fields.vlans()[0] })
}

/// The packet's tags inside the bridge.
fn admit_to_vlan(
    cx: &mut Context,
    fields: &mut Fields,
    destination: u64,
) -> Result<VlanStack, Refusal> {
    let (in_port, tags) = (fields.in_port(), fields.vlans());
    if !fields.has(flow::Field::EthType) {
        return Err((DropReason::PacketType, "dropping non-Ethernet packet"));
    }
    if matches!(fields.read(slot::ETH_TYPE) as u16, eth_type::VLAN | eth_type::QINQ)
        && !tags[0].is_present()
    {
        return Err((DropReason::Runt, "dropping packet with partial VLAN tag"));
    }
    if cx.is_mirror_target(in_port) {
        return Err((DropReason::MirrorPort, "input port is mirror port, dropping"));
    }
    if is_reserved(destination) && !cx.bridge.behaviour.forward_bpdu {
        return Err((DropReason::ReservedAddress, "packet has reserved destination MAC, dropping"));
    }
    match cx.port(in_port) {
        Some(port) => port
            .vlans
            .ingress(tags)
            .ok_or((DropReason::Vlan, "disallowed VLAN VID for this input port, dropping")),
        None if matches!(in_port, PortNo::NONE | PortNo::CONTROLLER) => Ok(tags),
        None => Err((DropReason::NoSuchPort, "no input bundle, dropping")),
    }
}

pub fn learn_station(cx: &mut Context, packet: &mut Packet, station: Station, port: PortNo) {
    if !cx.has_effects() {
        return;
    }
    cx.depend(station.subject());
    let macs = &cx.bridge.macs;
    let known = macs.get(station).filter(|entry| entry.port == port || entry.is_static);
    let is_as_known = known.as_ref().is_some_and(|entry| entry.port == port);
    if !is_as_known && !cx.may_learn() {
        return;
    }
    let entry = known.or_else(|| {
        macs.edit(&mut cx.out.changes, |macs| macs.learn(station, port, false, cx.now))
    });
    let Some(entry) = entry else { return };
    if entry.port != port {
        STATIC_NOT_MOVED.fetch_add(1, std::sync::atomic::Ordering::Relaxed);
    } else if bonds::may_echo_as_a_move(cx, packet, port) && cx.may_learn() {
        entry.note_announcement(cx.now);
    }
    // This decides nothing, so the key is read without narrowing the megaflow.
    let key = &packet.fields.now.key;
    if entry.port == port && key.get(slot::ETH_TYPE) == eth_type::ARP.into() {
        entry.note_address(key.get(slot::NW_SRC) as u32);
    }
    cx.credit(Entry::Sender(entry));
}

pub fn find_station(cx: &mut Context, station: Station) -> Option<PortNo> {
    cx.depend(station.subject());
    cx.bridge.macs.get(station).map(|entry| entry.port)
}
