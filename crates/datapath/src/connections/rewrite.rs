//! All of a connection's edits as one.
//!
//! The packets of an entry come with the same addresses, ports, class and time to live, and so leave
//! with the same. The rewrite stores those, and what they add to each checksum.

use conntrack::PlainPacket;
use packet::layers::{ETH_TYPE_AT, IPV4_LEN, IPV6_LEN};
use packet::layout::{VLAN_HEADER, read16, write16};
use packet::{DropReason, Packet, checksum};
use zerocopy::{FromBytes, FromZeros};

const IS_IPV6: u8 = 1;
const IS_UDP: u8 = 1 << 1;
/// The addresses or the ports change.
const TRANSLATES: u8 = 1 << 2;
const POPS_TAG: u8 = 1 << 3;
const PUSHES_TAG: u8 = 1 << 4;

/// What becomes of a frame's outermost VLAN tag.
#[derive(Clone, Copy, Default)]
pub(super) struct Retag {
    pub pops: bool,
    pub pushes: Option<[u8; VLAN_HEADER]>,
}

impl Retag {
    pub fn growth(self) -> i8 {
        VLAN_HEADER as i8 * (i8::from(self.pushes.is_some()) - i8::from(self.pops))
    }
}

#[derive(Clone, Copy, FromBytes)]
#[repr(C)]
pub(super) struct Rewrite {
    ethernet: [u8; 12],
    ipv4_addresses: [u8; 8],
    ports: [u8; 4],
    tag: [u8; VLAN_HEADER],
    /// What the new values add to the sums of the IPv4 header, the pseudo-header and the ports.
    header_change: u16,
    pseudo_change: u16,
    ports_change: u16,
    tos: u8,
    ttl: u8,
    flags: u8,
}

#[derive(Clone, Copy, FromBytes)]
pub(super) struct Ipv6Rewrite {
    /// The header's first word. Its version is not written.
    class_and_label: [u8; 4],
    addresses: [u8; 32],
}

/// A TCP or UDP packet, from its IP header and from its transport header on.
#[derive(Clone, Copy)]
pub(super) struct Layers<'a> {
    pub ip: &'a [u8],
    pub transport: &'a [u8],
}

/// What putting `new` in place of `old` adds to a ones' complement sum.
fn change(old: &[u8], new: &[u8]) -> u16 {
    if old == new { 0 } else { checksum::add(!checksum::sum(old), checksum::sum(new)) }
}

/// A checksum after its sum has grown by `change` (RFC 1624).
#[inline(always)]
fn amended(checksum: u16, change: u16) -> u16 {
    !checksum::add(!checksum, change)
}

impl Rewrite {
    /// The one that turns the packet `old` into `new`, whose frame starts with `ethernet`.
    pub fn between(
        [old, new]: [Layers; 2],
        ethernet: [u8; 12],
        retag: Retag,
        (is_ipv6, is_udp): (bool, bool),
    ) -> Option<(Self, Ipv6Rewrite)> {
        let (mut rewrite, mut ipv6) = (Self::new_zeroed(), Ipv6Rewrite::new_zeroed());
        let addresses = if is_ipv6 { 8..IPV6_LEN } else { 12..IPV4_LEN };
        let [old_addresses, new_addresses] = [old, new].map(|it| &it.ip[addresses.clone()]);
        rewrite.ethernet = ethernet;
        rewrite.ports = *new.transport.first_chunk()?;
        rewrite.tag = retag.pushes.unwrap_or_default();
        rewrite.pseudo_change = change(old_addresses, new_addresses);
        rewrite.ports_change = change(&old.transport[..4], &rewrite.ports);
        if is_ipv6 {
            ipv6.class_and_label = *new.ip.first_chunk()?;
            ipv6.addresses = new_addresses.try_into().ok()?;
            rewrite.ttl = new.ip[7];
        } else {
            rewrite.ipv4_addresses = new_addresses.try_into().ok()?;
            (rewrite.tos, rewrite.ttl) = (new.ip[1], new.ip[8]);
            let [old_rest, new_rest] = [old, new].map(|it| [0, it.ip[1], it.ip[8], 0]);
            rewrite.header_change =
                checksum::add(change(&old_rest, &new_rest), rewrite.pseudo_change);
        }
        let flags = [
            (is_ipv6, IS_IPV6),
            (is_udp, IS_UDP),
            (old_addresses != new_addresses || old.transport[..4] != rewrite.ports, TRANSLATES),
            (retag.pops, POPS_TAG),
            (retag.pushes.is_some(), PUSHES_TAG),
        ];
        rewrite.flags = flags.into_iter().map(|(is_set, flag)| u8::from(is_set) * flag).sum();
        Some((rewrite, ipv6))
    }

    #[inline(always)]
    fn has(&self, flags: u8) -> bool {
        self.flags & flags != 0
    }

    pub fn is_ipv6(&self) -> bool {
        self.has(IS_IPV6)
    }

    #[inline(always)]
    pub fn is_udp(&self) -> bool {
        self.has(IS_UDP)
    }

    /// `ipv6` is read only for an IPv6 packet.
    #[inline(always)]
    pub fn apply(
        &self,
        ipv6: &Ipv6Rewrite,
        packet: &mut Packet,
        plain: PlainPacket,
    ) -> Result<(), DropReason> {
        let is_partial = packet.offload().is_some_and(|offload| offload.start == plain.transport);
        self.set_headers(ipv6, packet.data_mut(), plain, is_partial).ok_or(DropReason::Runt)?;
        if self.has(POPS_TAG | PUSHES_TAG) { self.retag(packet) } else { Ok(()) }
    }

    #[inline(always)]
    fn set_headers(
        &self,
        ipv6: &Ipv6Rewrite,
        frame: &mut [u8],
        plain: PlainPacket,
        is_partial: bool,
    ) -> Option<()> {
        *frame.first_chunk_mut()? = self.ethernet;
        let ip = frame.get_mut(plain.network.into()..)?;
        if self.has(IS_IPV6) {
            let header: &mut [u8; IPV6_LEN] = ip.first_chunk_mut()?;
            let first = header[0] & 0xf0 | ipv6.class_and_label[0] & 0x0f;
            header[..4].copy_from_slice(&ipv6.class_and_label);
            (header[0], header[7]) = (first, self.ttl);
            header[8..].copy_from_slice(&ipv6.addresses);
        } else {
            let header: &mut [u8; IPV4_LEN] = ip.first_chunk_mut()?;
            let checksum = amended(read16(header, 10)?, self.header_change);
            (header[1], header[8]) = (self.tos, self.ttl);
            write16(header, 10, checksum);
            header[12..].copy_from_slice(&self.ipv4_addresses);
        }
        if self.has(TRANSLATES) {
            self.set_transport(frame.get_mut(plain.transport.into()..)?, is_partial)?;
        }
        Some(())
    }

    /// A partial checksum holds only the pseudo-header's sum so far.
    #[inline(always)]
    fn set_transport(&self, segment: &mut [u8], is_partial: bool) -> Option<()> {
        *segment.first_chunk_mut()? = self.ports;
        let at = if self.is_udp() { 6 } else { 16 };
        let old = read16(segment, at)?;
        let new = match amended(old, checksum::add(self.pseudo_change, self.ports_change)) {
            _ if is_partial => checksum::add(old, self.pseudo_change),
            // To UDP a zero means that there is no checksum.
            _ if self.is_udp() && old == 0 => 0,
            0 if self.is_udp() => 0xffff,
            new => new,
        };
        write16(segment, at, new);
        Some(())
    }

    fn retag(&self, packet: &mut Packet) -> Result<(), DropReason> {
        if !self.has(PUSHES_TAG) {
            return packet.remove(ETH_TYPE_AT, VLAN_HEADER);
        }
        if !self.has(POPS_TAG) {
            packet.insert(ETH_TYPE_AT, VLAN_HEADER)?;
        }
        packet.data_mut()[ETH_TYPE_AT..][..VLAN_HEADER].copy_from_slice(&self.tag);
        Ok(())
    }
}
