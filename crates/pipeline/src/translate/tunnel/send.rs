//! Output to a tunnel port.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use flow::action::Parsed;
use flow::{Field, Key, NETWORK, PacketType, PortNo, Slot, slot};
use megaflow::{Action, AwaitNeighbour, KernelTunnel, NativeTunnel};
use netdev::host::RouteQuery;
use netdev::{Mac, SendOptions};
use packet::DropReason;
use tunnel::{
    Choice, Config, Encapsulation, Erspan, Framing, GeneveOption, Inherited, Kind as TunnelKind,
    Metadata, PacketMode, PathLimit, ReturnPath, flags,
};

use super::route::{NextHop, Way};
use super::{CONGESTED, DESTINATION, ECN, ECT_0, SOURCE};
use crate::translate::trace::Kind;
use crate::translate::walk::{Flow, Walk};
use crate::translate::xlate_cache::Entry;
use crate::underlay::{Local, Topic, TunnelView};

impl<'a> Walk<'a> {
    /// Sends the packet, or its first `longest` bytes.
    #[inline(never)]
    pub fn send_to_tunnel(
        &mut self,
        number: PortNo,
        tunnel: &TunnelView,
        longest: Option<u32>,
    ) -> Flow {
        self.try_tunnel(number, tunnel, longest).unwrap_or_else(|reason| self.dropped(reason))
    }

    fn try_tunnel(
        &mut self,
        number: PortNo,
        tunnel: &TunnelView,
        longest: Option<u32>,
    ) -> Result<Flow, DropReason> {
        let config = &tunnel.config;
        let remote = self.endpoint(config.remote, DESTINATION).ok_or(DropReason::NoRoute)?;
        let wanted = config.local.and_then(|local| self.endpoint(local, SOURCE));
        let wanted = wanted.filter(|source| source.is_ipv4() == remote.is_ipv4());
        let mark = config.mark.unwrap_or_else(|| self.fields.read(slot::PKT_MARK) as u32);
        // The routes' topic also covers the addresses of the local ports.
        self.out.tags.push(Topic::Routes.tag());
        // A packet that came out of a tunnel has our own address as its destination.
        if config.remote == Choice::Flow && self.is_own(remote) {
            self.refuse(DropReason::NoRoute, "Not tunneling to our own address");
            return Ok(Ok(()));
        }
        let mut outer = self.outer_metadata(config, remote);
        let (protocol, port) = (config.listener.ip_protocol(), config.listener.port);
        let query =
            RouteQuery { remote, local: wanted, protocol, port, mark, tos: outer.tos & !ECN };
        let Way { native, source, mtu } = self.choose_way(tunnel, query, &outer)?;
        outer.source = source.unwrap_or(outer.source);
        let limit = mtu.map(|mtu| self.path_limit(number, tunnel, &outer, mtu));
        let headers = |walk: &mut Self, macs| {
            let headers = walk.headers(tunnel, outer, macs)?.truncating(longest).limited(limit);
            walk.xlate_cache.entries.push(Entry::Crossing(tunnel.sent.clone()));
            Ok(headers)
        };
        let sequence = |walk: &mut Self, headers: &Encapsulation| {
            headers.is_numbered.then(|| walk.out.objects.sequences.add(&tunnel.sequence))
        };
        let Some(NextHop { port, local, address }) = native else {
            let has_source = wanted.is_some();
            let headers =
                headers(self, [SendOptions { mark, has_source }.encode(), [0; 6]])?.for_host();
            let (port, is_routed) = (tunnel.options.shared_port, !tunnel.options.on_dummy_bridge);
            self.note(Kind::Detail, |_| "output to kernel tunnel".into());
            let sequence = sequence(self, &headers);
            self.emit(Action::KernelTunnel(Box::new(KernelTunnel {
                sequence,
                headers,
                port,
                is_routed,
                has_source,
                mark,
            })));
            return Ok(Ok(()));
        };
        let neighbour = local.neighbour(address);
        self.out.tags.push(Topic::Neighbour(&neighbour).tag());
        let mac = self.snapshot.underlay.resolve(local, &neighbour);
        let headers = headers(self, [mac.unwrap_or_default(), local.mac])?;
        let (sequence, ports) = (sequence(self, &headers), [tunnel.options.shared_port, port]);
        let native = Box::new(NativeTunnel { headers, sequence, ports });
        self.note(Kind::Detail, |_| "output to native tunnel".into());
        self.note(Kind::Detail, |_| format!("tunneling to {remote} via {}", local.name));
        if mac.is_some() {
            return Ok(self.cross(local, native, mark));
        }
        self.note(Kind::Detail, |_| {
            format!("waiting for neighbor {address} on bridge {}", local.bridge_name)
        });
        let queue = self.out.objects.neighbour_queues.add(&self.snapshot.underlay.lobby);
        let wait = Box::new(AwaitNeighbour { queue, neighbour, source: outer.source, mark });
        self.emit(Action::Clone(
            [Action::Encapsulate(native), Action::AwaitNeighbour(wait)].into(),
        ));
        Ok(Ok(()))
    }

    fn path_limit(
        &self,
        number: PortNo,
        tunnel: &TunnelView,
        outer: &Metadata,
        mtu: u16,
    ) -> PathLimit {
        let key = tunnel.config.in_key.map_or(0, |key| key.or_else(|| outer.id));
        // An error from each tunnel of a flood would teach the bridge that the receiver is there.
        let errors =
            (!self.exits.is_flood).then_some(ReturnPath { port: tunnel.options.shared_port, key });
        let keeps_frames = tunnel.config.kind.is_erspan() || self.is_mirror_target(number);
        PathLimit { mtu, keeps_frames, errors }
    }

    fn endpoint(&mut self, choice: Choice<IpAddr>, slots: [Slot; 2]) -> Option<IpAddr> {
        match choice {
            Choice::Fixed(address) => Some(address),
            Choice::Flow => self.fields.address(slots),
        }
    }

    /// Whether `address` is the local end of the tunnel that the packet came out of, or a port's.
    fn is_own(&self, address: IpAddr) -> bool {
        let from_tunnel =
            self.bridge.ports.get(&self.fields.in_port()).is_some_and(|port| port.tunnel.is_some());
        let place = DESTINATION[usize::from(address.is_ipv6())];
        self.progress.tunnel_end == Some(address)
            || from_tunnel && self.fields.now.written.get(place) == 0
            || self.snapshot.underlay.locals.values().any(|local| local.has(address))
    }

    fn headers(
        &mut self,
        tunnel: &TunnelView,
        metadata: Metadata,
        macs: [Mac; 2],
    ) -> Result<Encapsulation, DropReason> {
        let config = &tunnel.config;
        let bare = self.payload(config)?;
        let mut options = Vec::new();
        for tlv in self.fields.now.tlvs.iter().filter(|_| config.kind == TunnelKind::Geneve) {
            if let Some(mapping) =
                self.bridge.tlvs.iter().find(|mapping| mapping.index == tlv.index)
            {
                let data = tlv.value.low_bytes(mapping.len.into());
                GeneveOption { class: mapping.class, kind: mapping.kind, data }.write(&mut options);
            }
        }
        let source_ports = self.snapshot.underlay.settings.source_ports;
        Encapsulation::new(
            config,
            metadata,
            Framing { macs, bare, options: &options, source_ports },
        )
    }

    /// The Ethernet type of the packet, if it is to go without an Ethernet header.
    fn payload(&mut self, config: &Config) -> Result<Option<u16>, DropReason> {
        match (self.fields.now.key.packet_type(), config.mode) {
            (PacketType::ETHERNET, PacketMode::Bare) => {
                let is_plain =
                    self.progress.parsed > Parsed::Nothing && !self.fields.vlans()[0].is_present();
                let eth_type = Some(self.fields.read(slot::ETH_TYPE) as u16);
                eth_type.filter(|kind| is_plain && *kind != slot::ETH_TYPE_NONE).map(Some)
            }
            (PacketType::ETHERNET, _) => Some(None),
            (_, PacketMode::Ethernet) => None,
            (other, _) => other.eth_type().map(Some),
        }
        .ok_or(DropReason::TunnelPayload)
    }

    /// The source is left unspecified.
    fn outer_metadata(&mut self, config: &Config, destination: IpAddr) -> Metadata {
        let source = match destination {
            IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
            IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
        };
        let is_ip = self.progress.parsed == Parsed::All && self.fields.has(Field::NwTtl);
        let mut read = |slot, bits: u128| self.fields.read_masked(slot, bits);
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

    /// Gives the outer packet to the underlay bridge, as if the host had sent it.
    fn cross(&mut self, local: &Local, native: Box<NativeTunnel>, mark: u32) -> Flow {
        let Some(bridge) = self.snapshot.bridges.get(&local.bridge) else {
            return self.dropped(DropReason::NoRoute);
        };
        let growth = native.headers.growth() as i16;
        self.xlate_cache.entries.push(Entry::Growth(growth));
        let flow = self.with_own_steps(|walk| {
            walk.enter(bridge, local.number, |walk| walk.become_outer(native, mark))
        });
        self.xlate_cache.entries.push(Entry::Growth(-growth));
        flow
    }

    #[inline(never)]
    fn become_outer(&mut self, native: Box<NativeTunnel>, mark: u32) {
        let mut outer = Key::ZERO;
        packet::extract(&native.headers.sample(), 0, 0, &mut outer);
        // The underlay's rules can count the bytes of a truncated packet only in a pass of its own.
        let parsed = if native.headers.longest.is_some() { Parsed::Nothing } else { Parsed::All };
        self.emit(Action::Encapsulate(native));
        let link = [slot::ETH_DST, slot::ETH_SRC, slot::ETH_TYPE, slot::PACKET_TYPE]
            .into_iter()
            .chain(slot::VLAN);
        link.chain(slot::MPLS)
            .chain(NETWORK)
            .for_each(|slot| self.fields.write(slot, outer.get(slot)));
        self.fields.write(slot::PKT_MARK, mark);
        self.fields.sent = self.fields.now.clone();
        (self.progress.parsed, self.progress.hidden_tags, self.progress.irreversible) =
            (parsed, 0, true);
    }
}
