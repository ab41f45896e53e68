//! Turns the changes that actions made to the key into edits of the packet.
//!
//! This happens only when the packet is about to leave, so changes that cancel out cost nothing.

use flow::field::eth_type;
use flow::{Block, Key, Slot, slot};
use megaflow::Action;
use packet::rewrite::places::Places;
use packet::rewrite::{Edit, Masked, places};

use super::fields::{Fields, vlans};

/// The bits that the datapath must write, and their values.
struct Pending<'a> {
    key: &'a Key,
    needed: Key,
    /// An edit covers all bits of a slot that were ever written, which reads better.
    touched: Key,
}

impl Pending<'_> {
    fn bits(&self, slot: Slot) -> (u128, u128) {
        let mask = if self.needed.get(slot) == 0 { 0 } else { self.touched.get(slot) };
        (self.key.get(slot) & mask, mask)
    }

    fn header<const N: usize>(&self, places: &Places) -> Masked<N> {
        let mut edit = Masked::NOTHING;
        for (slot, place) in places {
            let (value, mask) = self.bits(*slot);
            edit.value[place.clone()].copy_from_slice(&value.to_be_bytes()[16 - place.len()..]);
            edit.mask[place.clone()].copy_from_slice(&mask.to_be_bytes()[16 - place.len()..]);
        }
        edit
    }

    fn ethernet(&self) -> Option<Edit> {
        some(self.header(places::ETHERNET)).map(Edit::Ethernet)
    }

    fn network(&self) -> Option<Edit> {
        match self.key.get(slot::ETH_TYPE) as u16 {
            eth_type::IPV4 => some(self.header(places::IPV4)).map(Edit::Ipv4),
            eth_type::IPV6 => {
                let mut edit = self.header(places::IPV6);
                let (class, label) = (self.bits(slot::NW_TOS), self.bits(slot::IPV6_LABEL));
                edit.value[..4]
                    .copy_from_slice(&((class.0 << 20 | label.0 & 0xf_ffff) as u32).to_be_bytes());
                edit.mask[..4]
                    .copy_from_slice(&((class.1 << 20 | label.1 & 0xf_ffff) as u32).to_be_bytes());
                some(edit).map(Edit::Ipv6)
            }
            eth_type::ARP | eth_type::RARP => {
                let mut edit = self.header(places::ARP);
                // The key holds only the low byte of the opcode.
                edit.mask[6] = edit.mask[7];
                some(edit).map(Edit::Arp)
            }
            eth_type::MPLS | eth_type::MPLS_MULTICAST => {
                some(self.header(places::LABEL)).map(Edit::Mpls)
            }
            eth_type::PBB => some(self.header(places::PBB)).map(Edit::Pbb),
            eth_type::NSH => {
                let (mut base, context) =
                    (self.header(places::NSH), self.header(places::NSH_METADATA));
                let (flags, ttl) = (self.bits(slot::NSH_FLAGS), self.bits(slot::NSH_TTL));
                let first = |flags: u128, ttl: u128| ((flags & 3) << 12 | (ttl & 0x3f) << 6) as u16;
                base.value[..2].copy_from_slice(&first(flags.0, ttl.0).to_be_bytes());
                base.mask[..2].copy_from_slice(&first(flags.1, ttl.1).to_be_bytes());
                (some(base).is_some() || some(context).is_some())
                    .then_some(Edit::Nsh { base, context })
            }
            _ => None,
        }
    }

    fn neighbour_extras(&self) -> Option<Edit> {
        let (reserved, option) =
            (self.header(places::ND_EXTRAS[0]), self.header(places::ND_EXTRAS[1]));
        (some(reserved).is_some() || some(option).is_some())
            .then_some(Edit::NeighbourExtras { reserved, option })
    }

    fn neighbour_discovery(&self) -> Option<Edit> {
        let target = self.header(places::ND[0]);
        let [source_mac, target_mac] =
            [places::ND[1], places::ND[2]].map(|places| self.header(places));
        let changes = some(target).is_some() || some(source_mac).or(some(target_mac)).is_some();
        let is_ipv6 = self.key.get(slot::ETH_TYPE) == eth_type::IPV6.into();
        (changes && is_ipv6).then_some(Edit::NeighbourDiscovery { target, source_mac, target_mac })
    }

    fn transport(&self) -> Option<Edit> {
        let proto = self.key.get(slot::NW_PROTO) as u8;
        some(self.header(places::transport(proto))).map(|start| Edit::Transport { proto, start })
    }
}

fn some<const N: usize>(edit: Masked<N>) -> Option<Masked<N>> {
    (edit != Masked::NOTHING).then_some(edit)
}

impl Fields {
    /// Appends the edits that make the packet what the key says.
    #[inline]
    pub fn commit(&mut self, actions: &mut Vec<Action>) {
        if std::mem::take(&mut self.dirty) {
            self.commit_headers(actions);
        }
    }

    fn commit_headers(&mut self, actions: &mut Vec<Action>) {
        let (now, sent) = (&self.now, &self.sent);
        // Putting the packet's own bits back takes knowing them.
        let headers = ..Block::Headers.words().end;
        let restored = sent.written & !now.written;
        (self.mask.words[headers].iter_mut().zip(restored.words))
            .for_each(|(mask, bits)| *mask |= bits);
        // A write of the value that this packet happens to have still matters to the others.
        let unseen = now.written & !sent.written & !self.mask;
        let pending = Pending {
            key: &now.key,
            needed: (now.key ^ sent.key) | unseen,
            touched: now.written | sent.written,
        };
        let mut network = pending.network();
        let mut left_out = None;
        if let Some(Edit::Arp(_)) = network {
            // Opcode 0 is reserved, so no host takes such a packet for ARP.
            self.mask.set_masked(slot::NW_PROTO, u128::MAX, !now.written.get(slot::NW_PROTO));
            if now.key.get(slot::NW_PROTO) == 0 {
                (network, left_out) = (None, Some(sent.clone()));
            }
        }
        let edits = [
            pending.ethernet(),
            network,
            pending.neighbour_extras(),
            pending.neighbour_discovery(),
            pending.transport(),
        ];
        actions.extend(edits.into_iter().flatten().map(Action::Edit));
        retag(&sent.key, &now.key, actions);
        self.sent = self.now.clone();
        if let Some(mut unedited) = left_out {
            for slot in [slot::ETH_DST, slot::ETH_SRC, slot::VLAN[0], slot::VLAN[1]] {
                unedited.take(&self.now, slot);
            }
            self.sent = unedited;
        }
    }
}

/// Pops the tags that differ, and pushes the new ones.
fn retag(old: &Key, new: &Key, actions: &mut Vec<Action>) {
    let (old, new) = (vlans(old), vlans(new));
    let [mut old, mut new] =
        [&old, &new].map(|tags| &tags[..tags.iter().take_while(|tag| tag.is_present()).count()]);
    while let ([old_rest @ .., a], [new_rest @ .., b]) = (old, new)
        && a == b
    {
        (old, new) = (old_rest, new_rest);
    }
    actions.extend(old.iter().map(|_| Action::Edit(Edit::PopVlan)));
    let push = new
        .iter()
        .rev()
        .map(|tag| Edit::PushVlan { tpid: tag.tpid, tci: tag.tci & !slot::VLAN_PRESENT });
    actions.extend(push.map(Action::Edit));
}
