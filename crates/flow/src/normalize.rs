//! Which slots of a key have a meaning, given its Ethernet type and IP protocol.

use crate::field::{Field, Prerequisite, ip_proto};
use crate::key::Key;
use crate::matching::{Match, PackedMatch};
use crate::narrow::Narrow;
use crate::packet_type::PacketType;
use crate::slot::*;

/// Some slots, and the test for whether a key has them.
type Layer = (&'static [Slot], fn(&Key) -> bool);

/// Everything above the link layer, but for [`Field::ADDED`]. The labels come first.
const LAYERS: &[Layer] = &[
    (&MPLS, |key| Prerequisite::Mpls.holds(key)),
    (&[NW_SRC, NW_DST], |key| Prerequisite::Ipv4.holds(key) || Prerequisite::Arp.holds(key)),
    (&[IPV6_SRC, IPV6_DST, IPV6_LABEL, IPV6_EXTHDR], |key| Prerequisite::Ipv6.holds(key)),
    (&[NW_PROTO], |key| Prerequisite::Ip.holds(key) || Prerequisite::Arp.holds(key)),
    (&[NW_TOS, NW_TTL, NW_FRAG], |key| Prerequisite::Ip.holds(key)),
    (&[TP_SRC, TP_DST], has_ports),
    (&[TCP_FLAGS], |key| Prerequisite::Tcp.holds(key)),
    (&[ND_TARGET, ND_RESERVED, ND_OPTION], |key| Prerequisite::Nd.holds(key)),
    (&[ARP_SHA], |key| Prerequisite::Arp.holds(key) || Prerequisite::NdSolicit.holds(key)),
    (&[ARP_THA], |key| Prerequisite::Arp.holds(key) || Prerequisite::NdAdvert.holds(key)),
    (&NSH, |key| Prerequisite::Nsh.holds(key)),
    (&[PBB_TAG], |key| Prerequisite::Pbb.holds(key)),
];

/// What a label hides: the slots of all the other layers.
pub const NETWORK: [Slot; NETWORK_LEN] = {
    let (mut all, mut count, mut layer) = ([NW_SRC; NETWORK_LEN], 0, 1);
    while layer < LAYERS.len() {
        let (slots, _) = LAYERS[layer];
        all.split_at_mut(count).1.split_at_mut(slots.len()).0.copy_from_slice(slots);
        (count, layer) = (count + slots.len(), layer + 1);
    }
    let mut added = Field::ADDED.as_slice();
    while let [field, rest @ ..] = added {
        all[count] = field.info().slot;
        (count, added) = (count + 1, rest);
    }
    all
};

const NETWORK_LEN: usize = {
    let (mut count, mut layer) = (Field::ADDED.len(), 1);
    while layer < LAYERS.len() {
        (count, layer) = (count + LAYERS[layer].0.len(), layer + 1);
    }
    count
};

const ETHERNET: [Slot; 4] = [ETH_SRC, ETH_DST, ETH_TYPE, VLAN_TCI];
const NSH: [Slot; 6] = [NSH_FLAGS, NSH_TTL, NSH_MD_TYPE, NSH_NEXT, NSH_PATH, NSH_CONTEXT];

fn has_ports(key: &Key) -> bool {
    let carries_ports =
        matches!(key.get(NW_PROTO).low::<u8>(), ip_proto::TCP | ip_proto::UDP | ip_proto::SCTP);
    key.get(NW_FRAG).low::<u8>() & FRAG_LATER == 0
        && (carries_ports && Prerequisite::Ip.holds(key)
            || Prerequisite::Icmpv4.holds(key)
            || Prerequisite::Icmpv6.holds(key))
}

impl Match {
    /// Drops the terms whose prerequisites the match lacks, and says whether there were any.
    /// Unless the match names another packet type, such a term still stands for Ethernet.
    pub fn normalize(&mut self) -> bool {
        let mut changed = false;
        for (slots, is_present) in LAYERS {
            if slots.iter().any(|slot| self.mask.get(*slot) != 0) && !is_present(&self.value) {
                changed = true;
                slots.iter().for_each(|slot| self.ignore(*slot));
            }
        }
        for field in Field::ADDED {
            if field.get_mask(&self.mask) != 0 && !field.is_present(&self.value) {
                changed = true;
                self.ignore(field.info().slot);
            }
        }
        if changed && self.mask.get(PACKET_TYPE) == 0 {
            self.require(PACKET_TYPE, PacketType::ETHERNET.0);
        }
        if !Prerequisite::Ethernet.holds(&self.value) {
            changed |= self.has_ethernet_terms();
            ETHERNET.into_iter().for_each(|slot| self.ignore(slot));
        }
        self.imply_ethernet();
        changed
    }

    /// Whether the match looks at an Ethernet header, so that no other type of packet satisfies it.
    pub fn has_ethernet_terms(&self) -> bool {
        ETHERNET.iter().any(|slot| self.mask.get(*slot) != 0)
    }

    /// Whether the match has a term for the Ethernet packet type.
    #[inline]
    pub fn names_ethernet(&self) -> bool {
        self.mask.get(PACKET_TYPE) != 0 && Prerequisite::Ethernet.holds(&self.value)
    }

    /// Drops a term for the Ethernet packet type that other terms imply, so that a match has one form.
    #[inline]
    pub fn imply_ethernet(&mut self) {
        if self.names_ethernet() && self.has_ethernet_terms() {
            self.mask.set(PACKET_TYPE, 0u8);
        }
    }

    /// A match on the ingress port of `key` and on the rest of its metadata that is not zero.
    pub fn of_metadata(key: &Key) -> Self {
        use Field::*;
        let mut matching = Self::default();
        let last = if key.has_high_registers() { Reg31 } else { Reg15 };
        let fields = Field::ALL[..=last as usize].iter().filter(|field| {
            !matches!(
                field,
                DpHash | RecircId | ConjId | ActsetOutput | SkbPriority | TunTtl | TunTos
            )
        });
        for field in fields.filter(|field| field.get(key) != 0) {
            field.require(&mut matching, field.get(key), field.exact_mask());
        }
        // It is the prerequisite of the original direction's addresses.
        if key.get(CT_STATE) != 0 && key.get(ETH_TYPE) != 0 {
            matching.require(ETH_TYPE, key.get(ETH_TYPE));
        }
        if key.get(CT_NW_PROTO) != 0 {
            let is_ipv6 = key.get(CT_IPV6_SRC) | key.get(CT_IPV6_DST) != 0;
            let addresses =
                if is_ipv6 { [CT_IPV6_SRC, CT_IPV6_DST] } else { [CT_NW_SRC, CT_NW_DST] };
            for slot in addresses.into_iter().chain([CT_TP_SRC, CT_TP_DST]) {
                matching.require(slot, key.get(slot));
            }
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
        for field in Field::ADDED.into_iter().filter(|field| field.is_present(key)) {
            matching.require_unless_zero(key, field.info().slot);
        }
        let mut mask = matching.mask;
        let layers = LAYERS.iter().filter(|(_, is_present)| is_present(key));
        layers.flat_map(|(slots, _)| *slots).for_each(|slot| mask.fill(*slot));
        if Prerequisite::Ethernet.holds(key) {
            ETHERNET.into_iter().for_each(|slot| mask.fill(slot));
        }
        if key.get(TUN_DST) | key.get(TUN_IPV6_DST) != 0 {
            mask.words[TUN_SRC.offset / 8..TUN_OPTIONS[0].offset / 8].fill(u64::MAX);
        }
        if Prerequisite::Vlan.holds(key) {
            mask.set(VLAN[1], u16::MAX);
        }
        if Prerequisite::Nd.holds(key) {
            mask.fill(ARP_SHA);
            mask.fill(ARP_THA);
        }
        let below_bottom = MPLS.iter().skip_while(|slot| key.get(**slot) & 0x100 == 0).skip(1);
        let unusual = [&IPV6_EXTHDR, &ND_RESERVED, &ND_OPTION];
        let no_context = [&NSH_CONTEXT].into_iter().filter(|_| key.get(NSH_MD_TYPE) != 1);
        below_bottom.chain(unusual).chain(no_context).for_each(|slot| mask.set(*slot, 0u8));
        Self::new(key, &mask)
    }

    fn ignore(&mut self, slot: Slot) {
        self.value.set(slot, 0u8);
        self.mask.set(slot, 0u8);
    }

    fn require_unless_zero(&mut self, key: &Key, slot: Slot) {
        if key.get(slot) != 0 {
            self.require(slot, key.get(slot));
        }
    }
}

impl PackedMatch {
    /// Whether a request with this filter is about `rule`: the filter must cover it. A rule that
    /// looks at an Ethernet header counts as having a term for that packet type.
    pub fn selects(&self, rule: &Self) -> bool {
        self.covers(rule) || self.has_terms_in(PACKET_TYPE) && self.covers_as_ethernet(rule)
    }

    fn covers_as_ethernet(&self, rule: &Self) -> bool {
        ETHERNET.into_iter().any(|slot| rule.has_terms_in(slot)) && {
            let mut spelt_out = rule.unpack();
            spelt_out.require(PACKET_TYPE, PacketType::ETHERNET.0);
            self.covers(&spelt_out.pack())
        }
    }

    fn has_terms_in(&self, slot: Slot) -> bool {
        let byte = |at: usize| self.term(at / 8).mask.to_ne_bytes()[at % 8];
        (slot.offset..slot.offset + slot.len).any(|at| byte(at) != 0)
    }
}
