//! Output to a tunnel port.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use flow::action::Parsed;
use flow::{Field, PacketType, PortNo, Slot, slot};
use megaflow::{Action, AwaitNeighbour, KernelTunnel, NativeTunnel};
use packet::DropReason;
use tunnel::RouteQuery;
use tunnel::{
    Choice, Config, Encapsulation, Erspan, Framing, GeneveOption, Inherited, Kind as TunnelKind,
    Metadata, PacketMode, PathLimit, ReturnPath, flags,
};
use tunnel::{Mac, SendOptions};

use super::header::{CONGESTED, DESTINATION, ECN, ECT_0, SOURCE};
use super::route::{NextHop, TunnelRoute};
use super::{bypass, route};
use crate::translate::context::Context;
use crate::translate::event::Event;
use crate::translate::packet_state::Packet;
use crate::translate::packet_state::fields::Fields;
use crate::translate::xlate_cache::Entry;
use crate::underlay::{Local, Topic, TunnelView};

/// An encapsulated packet, and the port by which it enters its underlay bridge.
pub struct OuterPacket<'a> {
    pub local: &'a Local,
    pub native: Box<NativeTunnel>,
    pub mark: u32,
}

/// Chooses a tunnel's outer headers and their route. The actions for the host's stack, or for a next hop
/// that is still unknown, are emitted here. A packet for an underlay bridge is returned, to be translated there.
pub fn encapsulate<'a>(
    cx: &mut Context<'a>,
    packet: &mut Packet,
    number: PortNo,
    tunnel: &TunnelView,
    longest: Option<u32>,
    is_flood: bool,
) -> Result<Option<OuterPacket<'a>>, DropReason> {
    let config = &tunnel.config;
    let remote =
        endpoint(&mut packet.fields, config.remote, DESTINATION).ok_or(DropReason::NoRoute)?;
    let wanted = config.local.and_then(|local| endpoint(&mut packet.fields, local, SOURCE));
    let wanted = wanted.filter(|source| source.is_ipv4() == remote.is_ipv4());
    let mark = config.mark.unwrap_or_else(|| packet.fields.read(slot::PKT_MARK) as u32);
    // The routes' topic also covers the addresses of the local ports.
    cx.out.tags.push(Topic::Routes.tag());
    // A packet that came out of a tunnel has our own address as its destination.
    if config.remote == Choice::Flow && is_own(cx, packet, remote) {
        cx.refuse(DropReason::NoRoute, "Not tunneling to our own address");
        return Ok(None);
    }
    let mut outer = outer_metadata(packet, config, remote);
    let (protocol, port) = (config.listener.ip_protocol(), config.listener.port);
    let query = RouteQuery { remote, local: wanted, protocol, port, mark, tos: outer.tos & !ECN };
    let TunnelRoute { native, source, mtu } = route::choose_route(cx, tunnel, query, &outer)?;
    outer.source = source.unwrap_or(outer.source);
    let limit = mtu.map(|mtu| path_limit(cx, number, tunnel, &outer, mtu, is_flood));
    let mut headers = |cx: &mut Context, macs| {
        let headers =
            outer_headers(cx, packet, tunnel, outer, macs)?.truncating(longest).limited(limit);
        cx.credit(Entry::VirtualPort(tunnel.sent.clone()));
        Ok(headers)
    };
    let sequence = |cx: &mut Context, headers: &Encapsulation| {
        headers.is_numbered.then(|| cx.out.objects.sequences.add(&tunnel.sequence))
    };
    let Some(NextHop { port, local, address }) = native else {
        let has_source = wanted.is_some();
        let headers = headers(cx, [SendOptions { mark, has_source }.encode(), [0; 6]])?.for_host();
        let (port, is_routed) = (tunnel.options.shared_port, !tunnel.options.on_dummy_bridge);
        cx.note(|| Event::KernelTunnel);
        if cx.is_prediction && limit.is_some() {
            cx.out.to_host = bypass::host_path(cx, tunnel, query);
        }
        let sequence = sequence(cx, &headers);
        packet.emit(Action::KernelTunnel(Box::new(KernelTunnel {
            sequence,
            headers,
            port,
            is_routed,
            has_source,
            mark,
        })));
        return Ok(None);
    };
    let neighbour = local.neighbour(address);
    cx.out.tags.push(Topic::Neighbour(&neighbour).tag());
    let mac = cx.snapshot.underlay.resolve(local, &neighbour);
    let headers = headers(cx, [mac.unwrap_or_default(), local.mac])?;
    let (sequence, ports) = (sequence(cx, &headers), [tunnel.options.shared_port, port]);
    let native = Box::new(NativeTunnel { headers, sequence, ports });
    cx.note(|| Event::NativeTunnel);
    cx.note(|| Event::TunnelRoute { remote, port: local.name.clone() });
    if mac.is_some() {
        return Ok(Some(OuterPacket { local, native, mark }));
    }
    cx.note(|| Event::AwaitingNeighbour { address, bridge: local.bridge_name.clone() });
    let queue = cx.out.objects.neighbour_queues.add(&cx.snapshot.underlay.unresolved);
    let wait = Box::new(AwaitNeighbour { queue, neighbour, source: outer.source, mark });
    packet.emit(Action::Clone([Action::Encapsulate(native), Action::AwaitNeighbour(wait)].into()));
    Ok(None)
}

fn path_limit(
    cx: &Context,
    number: PortNo,
    tunnel: &TunnelView,
    outer: &Metadata,
    mtu: u16,
    is_flood: bool,
) -> PathLimit {
    let key = tunnel.config.in_key.map_or(0, |key| key.or_else(|| outer.id));
    // An error from each tunnel of a flood would make the bridge learn the receiver's address on each.
    let errors = (!is_flood).then_some(ReturnPath { port: tunnel.options.shared_port, key });
    let keeps_frames = tunnel.config.kind.is_erspan() || cx.is_mirror_target(number);
    PathLimit { mtu, keeps_frames, errors }
}

fn endpoint(fields: &mut Fields, choice: Choice<IpAddr>, slots: [Slot; 2]) -> Option<IpAddr> {
    match choice {
        Choice::Fixed(address) => Some(address),
        Choice::Flow => fields.address(slots),
    }
}

/// Whether `address` is the local end of the tunnel that the packet came out of, or a port's.
fn is_own(cx: &Context, packet: &Packet, address: IpAddr) -> bool {
    let from_tunnel =
        cx.bridge.ports.get(&packet.fields.in_port()).is_some_and(|port| port.tunnel.is_some());
    let place = DESTINATION[usize::from(address.is_ipv6())];
    packet.progress.tunnel_end == Some(address)
        || from_tunnel && packet.fields.now.written.get(place) == 0
        || cx.snapshot.underlay.locals.values().any(|local| local.has(address))
}

fn outer_headers(
    cx: &mut Context,
    packet: &mut Packet,
    tunnel: &TunnelView,
    metadata: Metadata,
    macs: [Mac; 2],
) -> Result<Encapsulation, DropReason> {
    let config = &tunnel.config;
    let bare = payload(packet, config)?;
    let mut options = Vec::new();
    for tlv in packet.fields.now.tlvs.iter().filter(|_| config.kind == TunnelKind::Geneve) {
        if let Some(mapping) = cx.bridge.tlvs.iter().find(|mapping| mapping.index == tlv.index) {
            let data = tlv.value.low_bytes(mapping.len.into());
            GeneveOption { class: mapping.class, kind: mapping.kind, data }.write(&mut options);
        }
    }
    let source_ports = cx.snapshot.underlay.settings.source_ports;
    Encapsulation::new(config, metadata, Framing { macs, bare, options: &options, source_ports })
}

/// The Ethernet type of the packet, if it is to go without an Ethernet header.
fn payload(packet: &mut Packet, config: &Config) -> Result<Option<u16>, DropReason> {
    match (packet.fields.now.key.packet_type(), config.mode) {
        (PacketType::ETHERNET, PacketMode::Bare) => {
            let is_plain =
                packet.progress.parsed > Parsed::Nothing && !packet.fields.vlans()[0].is_present();
            let eth_type = Some(packet.fields.read(slot::ETH_TYPE) as u16);
            eth_type.filter(|kind| is_plain && *kind != slot::ETH_TYPE_NONE).map(Some)
        }
        (PacketType::ETHERNET, _) => Some(None),
        (_, PacketMode::Ethernet) => None,
        (other, _) => other.eth_type().map(Some),
    }
    .ok_or(DropReason::TunnelPayload)
}

/// The outer headers' fields, from the tunnel's options and the packet. The source address is left
/// unspecified, for the route to choose.
fn outer_metadata(packet: &mut Packet, config: &Config, destination: IpAddr) -> Metadata {
    let source = match destination {
        IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
        IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    };
    let is_ip = packet.progress.parsed == Parsed::All && packet.fields.has(Field::NwTtl);
    let mut read = |slot, bits: u128| packet.fields.read_masked(slot, bits);
    let mut inherit = |setting, slot, bits: u8, default| match setting {
        Inherited::No(value) => value,
        Inherited::Yes if is_ip => read(slot, bits.into()) as u8,
        Inherited::Yes => default,
    };
    let ecn = match inherit(Inherited::Yes, slot::NW_TOS, ECN, 0) {
        CONGESTED => ECT_0,
        ecn => ecn,
    };
    let tos = inherit(config.tos, slot::NW_TOS, !ECN, 0) | ecn;
    let ttl = inherit(config.ttl, slot::NW_TTL, u8::MAX, Config::DEFAULT_TTL);
    let mut metadata = Metadata { source, destination, tos, ttl, ..Metadata::default() };
    metadata.flags = read(slot::TUN_FLAGS, flags::OAM.into()) as u16;
    metadata.set(flags::DONT_FRAGMENT, config.dont_fragment);
    metadata.set(flags::CHECKSUM, config.checksum);
    metadata.set(flags::KEY, config.out_key.is_some());
    let mut whole = |slot| read(slot, u128::MAX);
    metadata.id = config.out_key.map_or(0, |key| key.or_else(|| whole(slot::TUN_ID) as u64));
    if config.gbp {
        (metadata.gbp_id, metadata.gbp_flags) =
            (whole(slot::TUN_GBP_ID) as u16, whole(slot::TUN_GBP_FLAGS) as u8);
    }
    if let Some(erspan) = config.erspan {
        metadata.erspan = Erspan {
            version: erspan.version.or_else(|| whole(slot::TUN_ERSPAN_VERSION) as u8),
            index: erspan.index.or_else(|| whole(slot::TUN_ERSPAN_INDEX) as u32),
            direction: erspan.direction.or_else(|| whole(slot::TUN_ERSPAN_DIRECTION) as u8),
            hardware: erspan.hardware.or_else(|| whole(slot::TUN_ERSPAN_HARDWARE) as u8),
        };
    }
    metadata
}
