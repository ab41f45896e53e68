//! Which slots of a key have a meaning, given its Ethernet type and IP protocol.

use crate::field::{Prerequisite, ip_proto};
use crate::slot::*;
use crate::{Key, Match};

/// Some slots, and the test for whether a key has them.
type Layer = (&'static [Slot], fn(&Key) -> bool);

/// Everything above the link layer.
const LAYERS: &[Layer] = &[
    (&MPLS, |key| Prerequisite::Mpls.holds(key)),
    (&[NW_SRC, NW_DST], |key| Prerequisite::Ipv4.holds(key) || Prerequisite::Arp.holds(key)),
    (&[IPV6_SRC, IPV6_DST, IPV6_LABEL], |key| Prerequisite::Ipv6.holds(key)),
    (&[NW_PROTO], |key| Prerequisite::Ip.holds(key) || Prerequisite::Arp.holds(key)),
    (&[NW_TOS, NW_TTL, NW_FRAG], |key| Prerequisite::Ip.holds(key)),
    (&[TP_SRC, TP_DST], has_ports),
    (&[TCP_FLAGS], |key| Prerequisite::Tcp.holds(key)),
    (&[ND_TARGET], |key| Prerequisite::Nd.holds(key)),
    (&[ARP_SHA], |key| Prerequisite::Arp.holds(key) || Prerequisite::NdSolicit.holds(key)),
    (&[ARP_THA], |key| Prerequisite::Arp.holds(key) || Prerequisite::NdAdvert.holds(key)),
];

fn has_ports(key: &Key) -> bool {
    let carries_ports =
        matches!(key.get(NW_PROTO) as u8, ip_proto::TCP | ip_proto::UDP | ip_proto::SCTP);
    key.get(NW_FRAG) as u8 & FRAG_LATER == 0
        && (carries_ports && Prerequisite::Ip.holds(key)
            || Prerequisite::Icmpv4.holds(key)
            || Prerequisite::Icmpv6.holds(key))
}

impl Match {
    /// Drops the terms whose prerequisites the match lacks, and says whether there were any.
    pub fn normalize(&mut self) -> bool {
        let mut changed = false;
        for (slots, is_present) in LAYERS {
            if slots.iter().any(|slot| self.mask.get(*slot) != 0) && !is_present(&self.value) {
                changed = true;
                for slot in *slots {
                    self.value.set(*slot, 0u8);
                    self.mask.set(*slot, 0u8);
                }
            }
        }
        changed
    }

    /// A match on the ingress port of `key` and on the rest of its metadata that is not zero.
    pub fn of_metadata(key: &Key) -> Self {
        let registers = (0..REGISTERS).map(|index| Slot::new(REG0.offset + 4 * index, 4));
        let mut matching = Self::default();
        for slot in [TUN_ID, METADATA, PKT_MARK].into_iter().chain(registers) {
            matching.require_unless_zero(key, slot);
        }
        matching.require(IN_PORT, key.get(IN_PORT));
        matching
    }

    /// A match on every header that a packet with `key` has, and on its metadata.
    pub fn of_packet(key: &Key) -> Self {
        let mut matching = Self::of_metadata(key);
        for slot in [RECIRC_ID, DP_HASH, SKB_PRIORITY] {
            matching.require_unless_zero(key, slot);
        }
        let mut mask = matching.mask;
        let layers = LAYERS.iter().filter(|(_, is_present)| is_present(key));
        let slots = layers.flat_map(|(slots, _)| *slots);
        slots.chain(&[ETH_SRC, ETH_DST, ETH_TYPE, VLAN_TCI]).for_each(|slot| mask.fill(*slot));
        if Prerequisite::Vlan.holds(key) {
            mask.set(VLAN[1], u16::MAX);
        }
        if Prerequisite::Nd.holds(key) {
            mask.fill(ARP_SHA);
            mask.fill(ARP_THA);
        }
        let below_bottom = MPLS.iter().skip_while(|slot| key.get(**slot) & 0x100 == 0).skip(1);
        below_bottom.for_each(|slot| mask.set(*slot, 0u8));
        Self::new(key, &mask)
    }

    fn require_unless_zero(&mut self, key: &Key, slot: Slot) {
        if key.get(slot) != 0 {
            self.require(slot, key.get(slot));
        }
    }
}
