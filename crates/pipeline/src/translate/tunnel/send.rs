//! Output to a tunnel port.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use datapath::{Action, Hosted, Native, Wait};
use flow::action::Parsed;
use flow::{Field, Key, NETWORK, PacketType, PortNo, Slot, slot};
use netdev::Mac;
use packet::DropReason;
use tunnel::{
    Choice, Config, Encapsulation, Erspan, Framing, GeneveOption, Inherited, Kind as TunnelKind,
    Metadata, PacketMode, PathLimit, ReturnPath, flags,
};

use super::{CONGESTED, DESTINATION, ECN, ECT_0, SOURCE};
use crate::translate::ledger::Entry;
use crate::translate::trace::Kind;
use crate::translate::walk::{Flow, Walk};
use crate::underlay::{Local, Topic, TunnelView};

/// How packets get to a tunnel's far end.
enum Way<'a> {
    /// Through the bridge of this port.
    Native { port: datapath::Port, local: &'a Local, next_hop: IpAddr, source: IpAddr },
    /// Through the host's stack, from this address if that has a route.
    Hosted(Option<IpAddr>),
}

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
        let flow = match self.way(tunnel, remote, wanted, mark)? {
            Way::Hosted(source) => {
                let any = if remote.is_ipv4() {
                    Ipv4Addr::UNSPECIFIED.into()
                } else {
                    Ipv6Addr::UNSPECIFIED.into()
                };
                let [a, b, c, d] = mark.to_be_bytes();
                let ends = [source.or(wanted).unwrap_or(any), remote];
                let headers =
                    self.headers(tunnel, ends, [[a, b, c, d, 0, 0], [0; 6]])?.truncating(longest);
                let (port, is_routed, has_source) =
                    (tunnel.options.shared_port, source.is_some(), wanted.is_some());
                self.ledger.entries.push(Entry::Crossing(tunnel.sent.clone()));
                self.note(Kind::Detail, |_| "output to kernel tunnel".into());
                self.emit(Action::Hosted(Box::new(Hosted {
                    headers,
                    port,
                    is_routed,
                    has_source,
                    mark,
                })));
                Ok(())
            }
            Way::Native { port, local, next_hop, source } => {
                let neighbour = local.neighbour(next_hop);
                self.out.tags.push(Topic::Neighbour(&neighbour).tag());
                let mac = self.snapshot.underlay.neighbours.resolve(&neighbour);
                let headers = self
                    .headers(tunnel, [source, remote], [mac.unwrap_or_default(), local.mac])?
                    .truncating(longest);
                let limit =
                    local.mtu.map(|mtu| self.path_limit(number, tunnel, &headers.metadata, mtu));
                let headers = headers.limited(limit);
                let native =
                    Box::new(Native { headers, ports: [tunnel.options.shared_port, port] });
                self.ledger.entries.push(Entry::Crossing(tunnel.sent.clone()));
                self.note(Kind::Detail, |_| "output to native tunnel".into());
                self.note(Kind::Detail, |_| format!("tunneling to {remote} via {}", local.name));
                if mac.is_some() {
                    return Ok(self.cross(local, native, mark));
                }
                self.note(Kind::Detail, |_| {
                    format!("waiting for neighbor {next_hop} on bridge {}", local.bridge_name)
                });
                let wait =
                    Wait { lobby: self.snapshot.underlay.lobby.clone(), neighbour, source, mark };
                self.emit(Action::Clone(
                    [Action::Encapsulate(native), Action::Wait(Box::new(wait))].into(),
                ));
                Ok(())
            }
        };
        Ok(flow)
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

    fn way(
        &mut self,
        tunnel: &TunnelView,
        remote: IpAddr,
        wanted: Option<IpAddr>,
        mark: u32,
    ) -> Result<Way<'a>, DropReason> {
        let underlay = &self.snapshot.underlay;
        let native = |device: &str, gateway: Option<IpAddr>, source: IpAddr| {
            let (&port, local) =
                underlay.locals.iter().find(|(_, local)| *local.name == *device)?;
            let way = Way::Native { port, local, next_hop: gateway.unwrap_or(remote), source };
            underlay.settings.native.then_some(way)
        };
        let own = underlay.routes.lookup(remote, mark);
        if let Some(way) = own
            .and_then(|route| native(&route.device, route.gateway, wanted.unwrap_or(route.source)))
        {
            return Ok(way);
        }
        if tunnel.options.on_dummy_bridge {
            return if underlay.settings.native {
                Err(DropReason::NoRoute)
            } else {
                Ok(Way::Hosted(None))
            };
        }
        self.out.tags.push(Topic::HostRoute(remote).tag());
        let route =
            underlay.host_routes.get((remote, wanted, mark), self.now, &mut self.out.changes);
        let route = route.ok_or(DropReason::NoRoute)?;
        let way = native(&route.device, route.gateway, route.source)
            .filter(|_| underlay.settings.follows_host);
        Ok(way.unwrap_or(Way::Hosted(Some(route.source))))
    }

    fn headers(
        &mut self,
        tunnel: &TunnelView,
        ends: [IpAddr; 2],
        macs: [Mac; 2],
    ) -> Result<Encapsulation, DropReason> {
        let config = &tunnel.config;
        let (bare, metadata) = (self.payload(config)?, self.outer_metadata(config, ends));
        let mut options = Vec::new();
        for tlv in self.fields.now.tlvs.iter().filter(|_| config.kind == TunnelKind::Geneve) {
            if let Some(mapping) =
                self.bridge.tlvs.iter().find(|mapping| mapping.index == tlv.index)
            {
                let data = tlv.value.low_bytes(mapping.len.into());
                GeneveOption { class: mapping.class, kind: mapping.kind, data }.write(&mut options);
            }
        }
        let (sequence, source_ports) =
            (&tunnel.sequence, self.snapshot.underlay.settings.source_ports);
        Encapsulation::new(
            config,
            metadata,
            Framing { macs, bare, options: &options, sequence, source_ports },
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

    fn outer_metadata(&mut self, config: &Config, [source, destination]: [IpAddr; 2]) -> Metadata {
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
    fn cross(&mut self, local: &Local, native: Box<Native>, mark: u32) -> Flow {
        let Some(bridge) = self.snapshot.bridges.get(&local.bridge) else {
            return self.dropped(DropReason::NoRoute);
        };
        let growth = native.headers.growth() as i16;
        self.ledger.entries.push(Entry::Growth(growth));
        let flow = self.with_own_steps(|walk| {
            walk.enter(bridge, local.number, |walk| walk.become_outer(native, mark))
        });
        self.ledger.entries.push(Entry::Growth(-growth));
        flow
    }

    #[inline(never)]
    fn become_outer(&mut self, native: Box<Native>, mark: u32) {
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
