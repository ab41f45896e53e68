//! Gathers what a packet's passes have read into one match on the packet as it came in.
//!
//! A later pass reads a field that is either as it came, or was set to a constant. So the union of
//! the passes' masks is enough, and at worst narrower than it need be.

use flow::{Key, Slot, slot};
use packet::layers::{self, Fragment, IPV6_LEN, Ip, Link};
use packet::layout::{ETH_HEADER, VLAN_HEADER, eth_type, protocol};

use crate::key::{self, KernelKey, KernelMatch};
use crate::program::{FOREIGN_TYPES, NEIGHBOUR_DISCOVERY};
use crate::refusal::Refusal;

/// With the protocol and the fragment bits, these tell one connection from another.
const CONNECTION: [Slot; 8] = [
    slot::NW_PROTO,
    slot::NW_FRAG,
    slot::NW_SRC,
    slot::NW_DST,
    slot::IPV6_SRC,
    slot::IPV6_DST,
    slot::TP_SRC,
    slot::TP_DST,
];

/// One packet: the one that came in, or the one that was inside it.
#[derive(Clone)]
pub struct Layer {
    pub key: Key,
    pub mask: Key,
}

impl Layer {
    /// Refuses a frame that the kernel's program would not parse. Edits pass a malformed one by, so its
    /// later passes would not be those of the sound frames that match its flow.
    pub fn of(frame: &[u8], mark: u32) -> Result<Self, Refusal> {
        if is_parsed(frame) != Some(true) {
            return Err(Refusal::Packet);
        }
        let (mut key, mut mask) = (Key::ZERO, Key::ZERO);
        packet::extract(frame, 0, slot::VLAN.len(), &mut key);
        key.set(slot::PKT_MARK, mark);
        // Every flow knows its packets' type and which tags they have, since its edits depend on those.
        mask.fill(slot::ETH_TYPE);
        slot::VLAN
            .into_iter()
            .for_each(|tag| mask.set(tag, 0xffff_0000 | u32::from(slot::VLAN_PRESENT)));
        Ok(Self { key, mask })
    }

    pub fn eth_type(&self) -> u16 {
        self.key.get(slot::ETH_TYPE) as u16
    }

    pub fn is_ip(&self) -> bool {
        matches!(self.eth_type(), eth_type::IPV4 | eth_type::IPV6)
    }

    pub fn tags(&self) -> usize {
        slot::VLAN.into_iter().filter(|tag| self.key.get(*tag) != 0).count()
    }

    /// Matches on the whole slot, and returns its value.
    pub fn read(&mut self, slot: Slot) -> u128 {
        self.mask.fill(slot);
        self.key.get(slot)
    }

    pub fn read_connection(&mut self) {
        CONNECTION.into_iter().for_each(|slot| self.mask.fill(slot));
    }

    /// Matches on all that any hash of the flow is made from.
    pub fn read_hashed(&mut self) {
        self.read_connection();
        [slot::ETH_SRC, slot::ETH_DST]
            .into_iter()
            .chain(slot::VLAN)
            .for_each(|slot| self.mask.fill(slot));
    }

    fn lower(&self) -> Result<[KernelKey; 2], Refusal> {
        if self.eth_type() == eth_type::IPV6 && self.mask.get(slot::IPV6_EXTHDR) != 0 {
            return Err(Refusal::Packet);
        }
        Ok([&self.key, &self.mask].map(|it| KernelKey::of(it, self.eth_type())))
    }
}

/// Whether the program takes such a frame. None if a header is malformed.
fn is_parsed(frame: &[u8]) -> Option<bool> {
    use protocol::{FRAGMENT, ICMP, ICMPV6, IGMP, SCTP, TCP, UDP};
    let link = Link::parse(frame, slot::VLAN.len())?;
    let (kind, packet) = (link.eth_type?, &frame[link.end..]);
    let ip = match kind {
        _ if link.end != ETH_HEADER + link.tags * VLAN_HEADER => return Some(false),
        eth_type::IPV4 => Ip::parse_v4(packet)?,
        eth_type::IPV6 => Ip::parse_v6(packet).filter(|ip| match ip.fragment {
            Fragment::No => ip.payload.start == IPV6_LEN,
            _ => packet[6] == FRAGMENT && ip.payload.start == IPV6_LEN + 8,
        })?,
        eth_type::ARP | eth_type::RARP => return Some(layers::arp(packet).is_some()),
        _ => return Some(!FOREIGN_TYPES.contains(&kind)),
    };
    Some(match ip.proto {
        _ if ip.fragment == Fragment::Later => true,
        ICMPV6 if NEIGHBOUR_DISCOVERY.contains(packet.get(ip.payload.start)?) => false,
        TCP | UDP | SCTP | ICMP | ICMPV6 | IGMP => ip.has_transport(packet),
        _ => true,
    })
}

/// The headers that a packet was inside.
pub struct Outer {
    pub layer: Layer,
    /// What followed the IP and UDP headers.
    pub tunnel_header: Vec<u8>,
}

pub struct Matching {
    pub layer: Layer,
    pub outer: Option<Outer>,
}

impl Matching {
    /// Adds a pass's mask.
    pub fn add(&mut self, mask: &Key) {
        self.layer.mask |= *mask;
        if let Some(Outer { layer, .. }) = &mut self.outer {
            for (read, outer) in [(slot::TUN_TOS, slot::NW_TOS), (slot::TUN_TTL, slot::NW_TTL)] {
                layer.mask.set_masked(outer, u128::MAX, mask.get(read));
            }
        }
    }

    /// Goes on with the packet that was inside. The tunnel's header is matched as it is.
    pub fn enter_tunnel(&mut self, inner: Layer, tunnel_header: Vec<u8>) {
        let mut layer = std::mem::replace(&mut self.layer, inner);
        for slot in [slot::NW_SRC, slot::NW_DST, slot::NW_PROTO, slot::TP_DST, slot::PKT_MARK] {
            layer.mask.fill(slot);
        }
        self.outer = Some(Outer { layer, tunnel_header });
    }

    /// For packets from the device with this index.
    pub fn lower(&self, ifindex: u32) -> Result<KernelMatch, Refusal> {
        let [mut key, mut mask] = self.layer.lower()?;
        key.put(key::IFINDEX, &ifindex.to_ne_bytes());
        key.put(key::MASK_NUMBER, &[0xff; 4]);
        mask.put(key::IFINDEX, &[0xff; 4]);
        if let Some(Outer { layer, tunnel_header }) = &self.outer {
            let [outer_key, outer_mask] = layer.lower()?;
            key.put(key::OUTER.start, &outer_key.0[..key::OUTER.len()]);
            mask.put(key::OUTER.start, &outer_mask.0[..key::OUTER.len()]);
            // The program copies these with the rest of the outer key.
            key.put(key::OUTER.start + key::IFINDEX, &ifindex.to_ne_bytes());
            key.put(key::OUTER.start + key::MASK_NUMBER, &[0xff; 4]);
            key.put(key::TUNNEL_HEADER.start, tunnel_header);
            mask.0[key::TUNNEL_HEADER].fill(0xff);
        }
        Ok(KernelMatch { key, mask, is_tunnelled: self.outer.is_some() })
    }
}
