//! The packet as the tables see it, with a record of which bits of the original they looked at.

use flow::{Block, Field, Key, PortNo, Slot, SlotBits, Subfield, Tlvs, slot};

use crate::vlan::{VlanStack, VlanTag};

/// The slots outside the blocks that travel with a packet without being in it.
const METADATA: [Slot; 3] = [slot::IN_PORT, slot::PKT_MARK, slot::SKB_PRIORITY];
/// The part of a connection's state that is in the core of the key.
const CONNECTION: [Slot; 3] = [slot::CT_STATE, slot::CT_ZONE, slot::CT_NW_PROTO];

/// All that is known of a packet besides its headers.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Metadata {
    pub key: Key,
    pub tlvs: Tlvs,
}

/// A key, and which of its bits are the same for every packet of the megaflow because actions set them.
#[derive(Clone)]
pub struct Version {
    pub key: Key,
    pub written: Key,
    /// The same for every packet of the megaflow.
    pub tlvs: Tlvs,
}

impl Version {
    /// Makes one slot what it is in `other`.
    pub fn take(&mut self, other: &Self, slot: Slot) {
        self.key.set(slot, other.key.get(slot));
        self.written.set(slot, other.written.get(slot));
    }
}

pub struct Fields {
    pub now: Version,
    /// The packet as the datapath actions so far leave it.
    pub sent: Version,
    /// Whether `now` may differ from `sent`.
    pub dirty: bool,
    /// The megaflow's mask.
    pub mask: Key,
    /// The mark that the packet came with. The datapath keeps it on the packet through all passes,
    /// whatever the rules write to `pkt_mark`.
    received_mark: u32,
    /// Whether other packets from the same port may have come with other marks.
    pub marks_vary: bool,
    /// Whether a register can be unwritten, and so enter the mask.
    masks_registers: bool,
}

impl Fields {
    pub fn new(packet: &Key, in_port: PortNo) -> Self {
        let mut now = Version { key: *packet | Key::BLANK, written: Key::ZERO, tlvs: Tlvs::NONE };
        now.written.words[Key::PACKET_WORDS..].fill(u64::MAX);
        now.written.fill(slot::IN_PORT);
        now.key.set(slot::IN_PORT, in_port.0);
        let received_mark = packet.get(slot::PKT_MARK) as u32;
        Self {
            sent: now.clone(),
            now,
            dirty: false,
            mask: Key::ZERO,
            received_mark,
            marks_vary: false,
            masks_registers: false,
        }
    }

    /// Fields of which every bit that is read enters the mask, even a register's.
    pub fn unwritten(key: &Key) -> Self {
        let now = Version { key: *key, written: Key::ZERO, tlvs: Tlvs::NONE };
        let (sent, mask) = (now.clone(), Key::ZERO);
        Self {
            now,
            sent,
            dirty: false,
            mask,
            received_mark: 0,
            marks_vary: false,
            masks_registers: true,
        }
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

    /// Reads no further than the first bit that differs.
    pub fn equals(&mut self, slot: Slot, value: u128) -> bool {
        let difference = self.now.key.get(slot) ^ value;
        self.read_masked(slot, u128::MAX << difference.checked_ilog2().unwrap_or(0));
        difference == 0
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

    /// Whether an action has cleared the outer of two tags. [`Self::vlans`] then does not read the inner
    /// one, which is right only while that counts as written.
    #[inline]
    pub fn has_only_inner_tag(&self) -> bool {
        self.now.key.get(slot::VLAN[0]) == 0 && self.now.key.get(slot::VLAN[1]) != 0
    }

    pub fn set_vlans(&mut self, tags: VlanStack) {
        for (slot, tag) in slot::VLAN.into_iter().zip(tags) {
            self.write(slot, u32::from(tag.tpid) << 16 | u32::from(tag.tci));
        }
    }

    /// The mark that the packet must be given, unless it has that already.
    pub fn changed_mark(&mut self) -> Option<u32> {
        if self.now.written.get(slot::PKT_MARK) == 0 {
            return None;
        }
        self.depend_on_received_mark();
        Some(self.now.key.get(slot::PKT_MARK) as u32).filter(|mark| *mark != self.received_mark)
    }

    /// Where no mark can come in, the megaflow is spared a match outside the core of the key.
    fn depend_on_received_mark(&mut self) {
        if self.marks_vary {
            self.mask.fill(slot::PKT_MARK);
        }
    }

    /// Goes back to an earlier version. The datapath undoes its edits if the packet goes on.
    pub fn restore(&mut self, version: Version) {
        self.now = version;
        self.dirty = true;
    }

    /// Whether the block may hold anything. If not, that is so for the whole megaflow.
    fn uses(&mut self, block: Block) -> bool {
        let is_written = self.now.written.words[block.words()].iter().any(|word| *word != 0);
        self.read_masked(slot::EXTENDED, block as u128) != 0 || is_written
    }

    /// Gives the block, and the slots that belong with it, the values that they have in `from`.
    fn set_block(&mut self, block: Block, from: &Key) {
        if self.uses(block) || from.words[block.words()].iter().any(|word| *word != 0) {
            self.now.key.words[block.words()].copy_from_slice(&from.words[block.words()]);
            self.now.written.words[block.words()].fill(u64::MAX);
        }
        match block {
            Block::Conntrack => CONNECTION.into_iter().for_each(|slot| self.set_slot(slot, from)),
            _ => self.now.tlvs = Tlvs::NONE,
        }
    }

    /// As [`Self::write`], but a value that does not change is only read.
    fn set_slot(&mut self, slot: Slot, from: &Key) {
        match (from.get(slot), self.now.key.get(slot)) {
            (0, 0) => _ = self.read(slot),
            (value, _) => self.write(slot, value),
        }
    }

    pub fn clear_block(&mut self, block: Block) {
        self.set_block(block, &Key::ZERO);
    }

    /// Takes from `from` all that exists only in the tables.
    pub fn set_registers(&mut self, from: &Key) {
        self.now.key.words[Key::PACKET_WORDS..].copy_from_slice(&from.words[Key::PACKET_WORDS..]);
    }

    /// Reads all but the packet's headers; the state of its connection only if asked.
    pub fn metadata(&mut self, with_connection: bool) -> Metadata {
        if self.marks_vary {
            self.read(slot::PKT_MARK);
        }
        let mut key = self.now.key;
        key.words[..Key::PACKET_WORDS].fill(0);
        let connection = CONNECTION.into_iter().filter(|_| with_connection);
        METADATA.into_iter().for_each(|slot| key.set(slot, self.now.key.get(slot)));
        connection.for_each(|slot| key.set(slot, self.read(slot)));
        for block in [Block::Tunnel, Block::Conntrack] {
            if (with_connection || block == Block::Tunnel) && self.uses(block) {
                for word in block.words() {
                    self.mask.words[word] |= !self.now.written.words[word];
                    key.words[word] = self.now.key.words[word];
                }
            }
        }
        Metadata { key, tlvs: self.now.tlvs.clone() }
    }

    pub fn set_metadata(&mut self, Metadata { key, tlvs }: &Metadata, with_connection: bool) {
        self.set_registers(key);
        self.depend_on_received_mark();
        for slot in METADATA {
            if key.get(slot) != self.now.key.get(slot) {
                self.write(slot, key.get(slot));
            }
        }
        self.set_block(Block::Tunnel, key);
        self.now.tlvs.clone_from(tlvs);
        if with_connection {
            CONNECTION.into_iter().for_each(|slot| self.write(slot, key.get(slot)));
            self.set_block(Block::Conntrack, key);
        }
    }

    /// Runs a table lookup, which adds the bits that it needs to those already known.
    #[inline]
    pub fn search<R>(&mut self, lookup: impl FnOnce(&Key, &mut Key) -> R) -> R {
        let mut known = self.mask | self.now.written;
        let found = lookup(&self.now.key, &mut known);
        let mut merge = |at: usize| {
            self.mask.words[at] |= known.words[at] & !self.now.written.words[at];
        };
        (0..Key::PACKET_WORDS).for_each(&mut merge);
        if self.masks_registers {
            (Key::PACKET_WORDS..Key::WORDS).for_each(merge);
        }
        found
    }
}

pub fn vlans(key: &Key) -> VlanStack {
    slot::VLAN.map(|slot| VlanTag { tpid: (key.get(slot) >> 16) as u16, tci: key.get(slot) as u16 })
}
