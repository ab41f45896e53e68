//! Address translation: choosing a connection's new tuple, and rewriting its packets.

use std::net::IpAddr;
use std::ops::RangeInclusive;

use flow::Narrow;
use flow::action::{Nat, NatSide};
use flow::field::ct_state;
use packet::layout::{protocol, read16, write16};
use packet::{Packet, checksum};

use crate::dialect::Dialect;
use crate::headers::{self, Headers, ICMP_HEADER};
use crate::tuple::{Address, Hasher, Tuple, UDP_LITE};

/// The most tuples that one packet tries. A range of that many ports is searched in full.
const MAX_ATTEMPTS: usize = 1024;
/// How many ports are tried before the search moves on to the next address.
const PORTS_PER_ADDRESS: u32 = 128;
/// How many of the ports above its own a packet tries first, in the userspace dialect.
const NEIGHBOURS: u128 = 2;

/// The end that changes in a packet of a connection that translates `side`.
#[inline]
pub(crate) fn side_of_packet(side: NatSide, reply: bool) -> NatSide {
    if (side == NatSide::Source) != reply { NatSide::Source } else { NatSide::Destination }
}

#[inline]
pub(crate) fn state(side: NatSide) -> u8 {
    match side {
        NatSide::Source => ct_state::SOURCE_NAT,
        NatSide::Destination => ct_state::DESTINATION_NAT,
    }
}

/// A range of numbers, entered at some point and left where it wraps around to that point.
#[derive(Clone, Copy)]
struct CyclicRange {
    first: u128,
    len: u128,
    start: u128,
}

impl CyclicRange {
    fn new(range: RangeInclusive<u128>, start: u128) -> Self {
        let len = range.end().saturating_sub(*range.start()).saturating_add(1);
        Self { first: *range.start(), len, start: start % len }
    }

    /// Entered at `preferred` if that is in the range, and otherwise as `entropy` says.
    fn of_ports(range: &RangeInclusive<u16>, preferred: Option<u16>, entropy: u64) -> Self {
        let preferred = preferred.filter(|port| range.contains(port));
        let start = preferred.map_or(entropy, |port| (port - range.start()).into());
        Self::new((*range.start()).into()..=(*range.end()).into(), start.into())
    }

    fn at(&self, step: u128) -> u128 {
        self.first + (self.start + step) % self.len
    }
}

/// The ports that may replace `port`: as in Linux, a privileged port is replaced only by another.
fn ports_like(port: u16) -> RangeInclusive<u16> {
    match port {
        0..512 => 1..=511,
        512..1024 => 600..=1023,
        _ => 1024..=u16::MAX,
    }
}

/// Whether the action names addresses to translate to. If not, at most the packet's port changes.
fn has_addresses(nat: &Nat) -> bool {
    nat.addresses.is_some_and(|(low, _)| !low.is_unspecified())
}

fn address_ring(nat: &Nat, side: NatSide, original: &Tuple) -> CyclicRange {
    let number = |address: IpAddr| u128::from(Address::from(address));
    let usable = |(low, _): &(IpAddr, IpAddr)| has_addresses(nat) && low.is_ipv6() == original.ipv6;
    let own = u128::from(original.address(side));
    let range =
        nat.addresses.filter(usable).map_or(own..=own, |(low, high)| number(low)..=number(high));
    let destination = if nat.persistent { Address::default() } else { original.destination };
    let hosts = Tuple { source: original.source, destination, ..Tuple::default() };
    CyclicRange::new(range, Hasher::STABLE.hash(&hosts).into())
}

/// A step that is coprime to `len`, so that it visits each of `len` positions once before it
/// repeats.
fn stride(len: u64, entropy: u64) -> u64 {
    let gcd = |mut a: u64, mut b: u64| {
        while b != 0 {
            (a, b) = (b, a % b);
        }
        a
    };
    (entropy % len..).find(|step| gcd(*step, len) == 1).unwrap_or(1)
}

/// The tuples that a new connection could be translated to, best first.
///
/// After the preferred ports, each connection goes through the others in an order of its own. Hosts
/// that all use the same port would otherwise all search the same crowded neighbourhood.
pub(crate) fn candidates(
    nat: &Nat,
    side: NatSide,
    original: Tuple,
    dialect: Dialect,
) -> impl Iterator<Item = Tuple> + use<> {
    let addresses = address_ring(nat, side, &original);
    let entropy = if nat.random { fastrand::u64(..) } else { Hasher::STABLE.hash(&original) };
    let keep = |port: u16| Some(port).filter(|_| !nat.random && !nat.hash);
    let only = |port: u16| CyclicRange::of_ports(&(port..=port), None, 0);
    let (own_source, own_destination) = (original.source_port, original.destination_port);
    let given = nat.ports.filter(|_| original.has_ports()).map(|(low, high)| low..=high);
    let (sources, destinations) = match (side, &given) {
        (NatSide::Source, Some(range)) => {
            (CyclicRange::of_ports(range, keep(own_source), entropy), only(own_destination))
        }
        (NatSide::Destination, Some(range)) => (
            CyclicRange::of_ports(&ports_like(own_source), Some(own_source), entropy),
            CyclicRange::of_ports(range, keep(own_destination), entropy),
        ),
        _ if original.is_icmp() => (
            CyclicRange::of_ports(&(0..=u16::MAX), Some(own_source), entropy),
            only(own_destination),
        ),
        _ if original.has_ports() => {
            let preferred =
                keep(own_source).or((side == NatSide::Destination).then_some(own_source));
            (
                CyclicRange::of_ports(&ports_like(own_source), preferred, entropy),
                only(own_destination),
            )
        }
        _ => (only(0), only(0)),
    };
    let keeps_port = keep(0).is_some();
    let pairs = sources.len * destinations.len;
    let all = pairs.saturating_mul(addresses.len).saturating_add(1);
    let turn = pairs.min(PORTS_PER_ADDRESS.into());
    let candidate = move |attempt: u128| {
        let step = attempt.saturating_sub(1);
        let round = step / turn;
        // With a range of destination ports, another of those comes before another source port.
        let (nth_source, nth_destination) = (step / destinations.len, step % destinations.len);
        let scatter = |cycle: &CyclicRange, nth: u128| match attempt {
            0 => cycle.at(0).narrow::<u16>(),
            _ => cycle
                .at(u128::from(entropy >> 8)
                    + nth * u128::from(stride(cycle.len.narrow::<u64>(), entropy >> 32)))
                .narrow::<u16>(),
        };
        // The packet's own source port is tried first, even if it is outside the range that
        // replacements come from.
        let keeps_source = match side {
            NatSide::Source => attempt == 0 && given.is_none() && keeps_port,
            NatSide::Destination => attempt == 0 || nth_source == 0,
        };
        let source_port = if keeps_source { own_source } else { scatter(&sources, nth_source) };
        let destination_port = scatter(&destinations, nth_destination);
        let ports = Tuple { source_port, destination_port, ..original };
        ports.with_address(side, addresses.at(round).into())
    };
    let best = candidate(0);
    let counts_up = dialect == Dialect::Userspace && keeps_port && destinations.len == 1;
    let neighbours = (1..=if counts_up { NEIGHBOURS } else { 0 })
        .map(move |step| Tuple { source_port: sources.at(step).narrow::<u16>(), ..best });
    [best].into_iter().chain(neighbours).chain((1..all).map(candidate)).take(MAX_ATTEMPTS)
}

/// Gives a packet the tuple `to`, in which the address of `side` is new. In an ICMP error, the
/// quoted packet changes to match.
pub(crate) fn rewrite(packet: &mut Packet, headers: &Headers, side: NatSide, to: &Tuple) {
    let partial =
        packet.offload().is_some_and(|offload| usize::from(offload.start) == headers.transport);
    let datagram = &mut packet.data_mut()[headers.network..headers.end];
    let (header, segment) = datagram.split_at_mut(headers.transport - headers.network);
    if !headers.is_error {
        set_tuple(header, segment, to, partial);
        if to.protocol == protocol::SCTP {
            let crc = checksum::sctp(segment);
            segment[8..12].copy_from_slice(&crc);
        }
        return;
    }
    let quote = &mut segment[ICMP_HEADER..];
    if let Some((_, transport)) = headers::quoted(quote, to.ipv6, to.zone) {
        let (header, segment) = quote.split_at_mut(transport);
        set_tuple(header, segment, &to.reversed(), false);
    }
    if let Some(outer) = headers::endpoints(header, 0, to.ipv6, to.zone) {
        set_addresses(header, &outer.with_address(side, to.address(side)));
    }
    let pseudo = match to.ipv6 {
        true => checksum::pseudo_header(&header[8..40], protocol::ICMPV6, segment.len()),
        false => 0,
    };
    write16(segment, 2, 0);
    write16(segment, 2, !checksum::add(pseudo, checksum::sum(segment)));
    packet.set_offload(None);
}

/// Overwrites `place`, and returns what that adds to a ones' complement sum.
#[inline(always)]
pub(crate) fn replace(place: &mut [u8], new: &[u8]) -> u16 {
    let change = checksum::add(!checksum::sum(place), checksum::sum(new));
    place.copy_from_slice(new);
    change
}

/// Updates the checksum at `at`, if the bytes reach that far.
#[inline(always)]
pub(crate) fn amend(bytes: &mut [u8], at: usize, change: u16) {
    if let Some(old) = read16(bytes, at) {
        write16(bytes, at, !checksum::add(!old, change));
    }
}

#[inline(always)]
fn set_addresses(header: &mut [u8], to: &Tuple) -> u16 {
    let [source, destination] = [to.source, to.destination].map(u128::from);
    if to.ipv6 {
        let first = replace(&mut header[8..24], &source.to_be_bytes());
        return checksum::add(first, replace(&mut header[24..40], &destination.to_be_bytes()));
    }
    let change =
        replace(&mut header[12..20], &(source << 32 | destination).low::<u64>().to_be_bytes());
    amend(header, 10, change);
    change
}

/// A `partial` checksum holds only the pseudo-header's sum so far.
#[inline(always)]
fn set_tuple(header: &mut [u8], segment: &mut [u8], to: &Tuple, partial: bool) {
    let pseudo = set_addresses(header, to);
    let ports = if to.has_ports() {
        let both = u32::from(to.source_port) << 16 | u32::from(to.destination_port);
        replace(&mut segment[..4], &both.to_be_bytes())
    } else if to.is_icmp() {
        replace(&mut segment[4..6], &to.source_port.to_be_bytes())
    } else {
        return;
    };
    let (at, pseudo) = match to.protocol {
        protocol::TCP => (16, pseudo),
        protocol::UDP | UDP_LITE => (6, pseudo),
        protocol::ICMPV6 => (2, pseudo),
        protocol::ICMP => (2, 0),
        _ => return,
    };
    // To UDP a zero means that there is no checksum.
    let is_udp_zero = |segment: &[u8]| at == 6 && read16(segment, at) == Some(0);
    if let Some(sum) = read16(segment, at).filter(|_| partial) {
        write16(segment, at, checksum::add(sum, pseudo));
    } else if !is_udp_zero(segment) {
        amend(segment, at, checksum::add(pseudo, ports));
        if is_udp_zero(segment) {
            write16(segment, at, 0xffff);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn hosts_with_the_same_port_find_another_in_few_attempts() {
        let public = IpAddr::from([192, 0, 2, 1]);
        let nat = Nat { addresses: Some((public, public)), ..Nat::default() };
        let (mut taken, mut attempts) = (HashSet::new(), 0);
        for host in 0..30_000u128 {
            let original = Tuple {
                source: host.into(),
                source_port: 4500,
                protocol: protocol::UDP,
                ..Tuple::default()
            };
            let mut search = candidates(&nat, NatSide::Source, original, Dialect::Kernel)
                .inspect(|_| attempts += 1);
            assert!(search.any(|to| taken.insert(to.source_port)));
        }
        assert!(attempts < 4 * taken.len(), "{attempts}");
    }
}
