//! The packet as the tables see it, with a record of which bits of the original they looked at.

use datapath::Search;
use flow::{Field, Key, PortNo, Slot, SlotBits, Subfield, Term, slot};

use crate::vlan::{VlanStack, VlanTag};

/// The slots that travel with a packet without being in it.
const METADATA: [Slot; 4] = [slot::TUN_ID, slot::IN_PORT, slot::PKT_MARK, slot::SKB_PRIORITY];

/// A key, and which of its bits are the same for every packet of the megaflow because actions set them.
#[derive(Clone)]
pub(super) struct Version {
    pub key: Key,
    pub written: Key,
}

pub(super) struct Fields {
    pub now: Version,
    /// The packet as the datapath actions so far leave it.
    pub sent: Version,
    /// Whether `now` may differ from `sent`.
    pub dirty: bool,
    /// The megaflow's mask.
    pub mask: Key,
}

impl Fields {
    pub fn new(packet: &Key, in_port: PortNo) -> Self {
        let mut now = Version { key: *packet | Key::BLANK, written: Key::ZERO };
        now.written.words[Key::PACKET_WORDS..].fill(u64::MAX);
        now.written.fill(slot::IN_PORT);
        now.key.set(slot::IN_PORT, in_port.0);
        Self { sent: now.clone(), now, dirty: false, mask: Key::ZERO }
    }

    #[inline]
    pub fn read_masked(&mut self, slot: Slot, bits: u128) -> u128 {
        self.mask.set_masked(slot, u128::MAX, bits & !self.now.written.get(slot));
        self.now.key.get(slot) & bits
    }

    #[inline]
    pub fn read(&mut self, slot: Slot) -> u128 {
        self.read_masked(slot, u128::MAX)
    }

    #[inline]
    pub fn write(&mut self, slot: Slot, value: impl Into<u128>) {
        self.now.key.set(slot, value);
        self.now.written.fill(slot);
        self.dirty = true;
    }

    pub fn in_port(&self) -> PortNo {
        PortNo(self.now.key.get(slot::IN_PORT) as u16)
    }

    pub fn has(&mut self, field: Field) -> bool {
        field.info().prerequisite.slots().iter().for_each(|&slot| _ = self.read(slot));
        field.is_present(&self.now.key)
    }

    pub fn read_subfield(&mut self, source: Subfield) -> u128 {
        self.read_masked(source.field.info().slot, source.field.slot_mask(source.mask()));
        source.get(&self.now.key)
    }

    /// Writes to `field` if the packet has it.
    pub fn write_field(&mut self, field: Field, bits: SlotBits) {
        if !self.has(field) {
            return;
        }
        if bits.slot == slot::VLAN_TCI {
            let [outer, inner] = self.vlans();
            let tci = outer.tci & !(bits.mask as u16) | bits.value as u16;
            let outer = if tci & slot::VLAN_PRESENT == 0 {
                VlanTag { tpid: 0, tci }
            } else {
                VlanTag::new(outer.tpid, tci)
            };
            return self.set_vlans([outer, inner]);
        }
        self.now.key.set_masked(bits.slot, bits.value, bits.mask);
        self.now.written.set_masked(bits.slot, u128::MAX, bits.mask);
        self.dirty = true;
    }

    /// Tags are changed by popping and pushing them whole, so they are always read whole.
    pub fn vlans(&mut self) -> VlanStack {
        self.read(slot::VLAN[0]);
        if self.now.key.get(slot::VLAN[0]) != 0 {
            self.read(slot::VLAN[1]);
        }
        vlans(&self.now.key)
    }

    pub fn set_vlans(&mut self, tags: VlanStack) {
        for (slot, tag) in slot::VLAN.into_iter().zip(tags) {
            self.write(slot, u32::from(tag.tpid) << 16 | u32::from(tag.tci));
        }
    }

    /// Goes back to an earlier version. The datapath undoes its edits if the packet goes on.
    pub fn restore(&mut self, version: Version) {
        self.now = version;
        self.dirty = true;
    }

    /// The key without the packet's headers.
    pub fn metadata(&self) -> Key {
        let mut metadata = self.now.key;
        metadata.words[..Key::PACKET_WORDS].fill(0);
        METADATA.into_iter().for_each(|slot| metadata.set(slot, self.now.key.get(slot)));
        metadata
    }

    pub fn set_metadata(&mut self, metadata: &Key) {
        self.now.key.words[Key::PACKET_WORDS..]
            .copy_from_slice(&metadata.words[Key::PACKET_WORDS..]);
        for slot in METADATA {
            if metadata.get(slot) != self.now.key.get(slot) {
                self.write(slot, metadata.get(slot));
            }
        }
    }

    /// Runs a table lookup, which adds the bits that it needs to those already known.
    #[inline]
    pub fn search<R>(&mut self, lookup: impl FnOnce(&Key, &mut Key) -> R) -> R {
        let mut known = self.mask | self.now.written;
        let found = lookup(&self.now.key, &mut known);
        self.mask |= known & !self.now.written;
        found
    }

    /// Records for invalidation how the key differs from the packet's.
    pub fn describe(&self, search: &mut Search) {
        let Version { key, written } = &self.now;
        for (word, (&value, &mask)) in key.words.iter().zip(&written.words).enumerate() {
            if if word < Key::PACKET_WORDS { mask != 0 } else { value != Key::BLANK.words[word] } {
                search.rewritten.push((word as u8, Term { value: value & mask, mask }));
            }
        }
    }
}

pub(super) fn vlans(key: &Key) -> VlanStack {
    slot::VLAN.map(|slot| VlanTag { tpid: (key.get(slot) >> 16) as u16, tci: key.get(slot) as u16 })
}
