//! Pushing and popping VLAN tags and MPLS labels.

use flow::action::Parsed;
use flow::field::eth_type;
use flow::{Field, NETWORK, slot};
use packet::rewrite::Edit;

use super::{Packet, Undo};
use crate::translate::stop::{Freeze, Outcome, Stop};
use crate::vlan::VlanTag;

pub const BOTTOM_OF_STACK: u32 = 1 << 8;

const IPV6_EXPLICIT_NULL: u32 = 2;

pub const DEFAULT_TTL: u32 = 64;

impl Packet {
    pub fn push_vlan(&mut self, tpid: u16) {
        if !self.fields.has(Field::EthType) {
            return;
        }
        let [outer, inner] = self.fields.vlans();
        let tags =
            [VlanTag::new(tpid, 0), if outer.is_present() { outer } else { VlanTag::default() }];
        if inner.is_present() {
            self.progress.hidden_tags += 1;
            self.edit_at_once(Edit::PushVlan { tpid, tci: 0 }, |this| this.fields.set_vlans(tags));
        } else {
            self.fields.set_vlans(tags);
        }
    }

    pub fn pop_vlan(&mut self) -> Outcome {
        let tags = [self.fields.vlans()[1], VlanTag::default()];
        if self.progress.hidden_tags == 0 {
            self.fields.set_vlans(tags);
            return Ok(());
        }
        // A tag that the key had no room for comes back into view.
        self.edit_at_once(Edit::PopVlan, |this| this.fields.set_vlans(tags));
        Err(Stop::Freeze(Freeze::Reparse))
    }

    pub fn push_mpls(&mut self, eth_type: u16) {
        let labels = self.labels();
        let entry =
            labels.map_or_else(|| self.first_label(), |labels| labels[0] & !BOTTOM_OF_STACK);
        let [below, bottom, _] = labels.unwrap_or_default();
        self.fields.commit(&mut self.actions);
        let (before, irreversible) = (&self.fields.sent, self.progress.irreversible);
        let undo = (self.progress.undo).get_or_insert_with(|| {
            Box::new(Undo { eth_types: Vec::new(), before: before.clone() })
        });
        let replaced = self.fields.read(slot::ETH_TYPE) as u16;
        undo.eth_types.push(replaced);
        self.edit_at_once(Edit::PushMpls { eth_type, entry }, |this| {
            NETWORK.into_iter().for_each(|slot| this.fields.write(slot, 0u8));
            this.set_labels(eth_type, [entry, below, bottom]);
        });
        // The length of an 802.3 frame is not in the key.
        self.progress.irreversible = irreversible || replaced == slot::ETH_TYPE_NONE;
    }

    /// The entry for a packet without one takes after its IP header.
    fn first_label(&mut self) -> u32 {
        if !self.fields.has(Field::NwTtl) {
            return BOTTOM_OF_STACK | DEFAULT_TTL;
        }
        let label = if self.fields.read(slot::ETH_TYPE) == eth_type::IPV6.into() {
            IPV6_EXPLICIT_NULL
        } else {
            0
        };
        let class = self.fields.read_masked(slot::NW_TOS, 0x1c) as u32 >> 2;
        let ttl = Some(self.fields.read(slot::NW_TTL) as u32)
            .filter(|&ttl| ttl > 0)
            .unwrap_or(DEFAULT_TTL);
        label << 12 | class << 9 | BOTTOM_OF_STACK | ttl
    }

    pub fn pop_mpls(&mut self, eth_type: u16) {
        let Some([top, next, bottom]) = self.labels() else { return };
        self.edit_at_once(Edit::PopMpls { eth_type }, |this| {
            this.set_labels(eth_type, [next, bottom, 0])
        });
        let next_is_known =
            top & BOTTOM_OF_STACK == 0 && next != 0 && self.fields.has(Field::MplsLabel);
        if !next_is_known {
            self.progress.parsed = Parsed::Link;
        }
    }

    pub fn copy_ttl_in(&mut self) {
        let next = self.labels().filter(|labels| labels[0] & BOTTOM_OF_STACK == 0);
        self.edit_at_once(Edit::CopyTtl { inwards: true }, |this| {
            if let Some([top, next, _]) = next {
                this.fields.write(slot::MPLS[1], next & !0xff | top & 0xff);
            }
        });
    }

    pub fn copy_ttl_out(&mut self) {
        match self.labels() {
            Some([top, next @ 1..=u32::MAX, _]) if top & BOTTOM_OF_STACK == 0 => {
                self.set(Field::MplsTtl, (next & 0xff).into());
            }
            _ => {
                self.edit_at_once(Edit::CopyTtl { inwards: false }, |_| ());
                self.progress.parsed = Parsed::Link;
            }
        }
    }

    pub fn labels(&mut self) -> Option<[u32; 3]> {
        self.fields
            .has(Field::MplsLabel)
            .then(|| slot::MPLS.map(|slot| self.fields.read(slot) as u32))
    }

    fn set_labels(&mut self, eth_type: u16, labels: [u32; 3]) {
        self.fields.write(slot::ETH_TYPE, eth_type);
        slot::MPLS.into_iter().zip(labels).for_each(|(slot, entry)| self.fields.write(slot, entry));
    }
}
