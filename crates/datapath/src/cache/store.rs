//! The part of each megaflow that packets touch: one cache line.

use std::collections::hash_map::Entry;
use std::hash::{Hash, Hasher};

use ahash::AHashMap;
use flow::{Key, Match, slot};
use megaflow::{FlowId, Interner, Lanes, MAX_FLOWS, significant_words};
use zerocopy::FromBytes;

use crate::compare::Compare;
use crate::key::{Core, EXTENSION_WORDS, Extension, ExtensionMask, PacketKey, masked};
use crate::memory::FixedArray;

const MAX_MASKS: usize = 1 << 16;
/// So that one port cannot use up the masks of all.
const MAX_MASKS_PER_PORT: usize = MAX_MASKS / 4;

/// The mask of a slot that holds no flow. It keeps no bit, so a key of ones never matches.
const VACANT: u16 = 0;
/// The mask that keeps every bit.
const EXACT: u16 = 1;

#[derive(Clone, Copy, FromBytes)]
#[repr(C, align(64))]
pub(crate) struct Flow {
    key: Core,
    /// The packets and bytes that the flow table has yet to take, packed.
    pub counts: u64,
    /// The word of its [action list](crate::action_list).
    pub list: u32,
    mask: u16,
    /// Tells this flow from the slot's earlier ones.
    pub generation: u16,
}

#[derive(Clone, Copy, FromBytes)]
#[repr(C, align(64))]
struct Mask {
    core: Core,
    /// The words of the extension that the mask uses.
    extension: Lanes,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct WholeMask(Key);

impl Hash for WholeMask {
    fn hash<H: Hasher>(&self, state: &mut H) {
        significant_words(&self.0).hash(state);
    }
}

pub(crate) struct Store {
    flows: FixedArray<Flow, MAX_FLOWS>,
    /// Only the words that a flow's mask uses, one after another.
    extensions: FixedArray<Extension, MAX_FLOWS>,
    masks: FixedArray<Mask, MAX_MASKS>,
    interned: Interner<WholeMask>,
    /// By input port, how many of its flows have each mask.
    port_masks: Vec<AHashMap<u16, u32>>,
}

/// Every bit that the datapath extracts.
pub(crate) fn exact_mask() -> Key {
    Key::from_parts(&[u64::MAX; _], &[u64::MAX; _])
}

impl Store {
    pub fn new() -> Self {
        let mut store = Self {
            flows: FixedArray::sparse(),
            extensions: FixedArray::sparse(),
            masks: FixedArray::sparse(),
            interned: Interner::default(),
            port_masks: Vec::new(),
        };
        let permanent = [store.intern(&Key::ZERO), store.intern(&exact_mask())];
        debug_assert_eq!(permanent, [VACANT, EXACT]);
        store.flows[FlowId::NONE.index()].key = [u64::MAX; _];
        store.flows[FlowId::NONE.index()].generation = 1;
        store
    }

    /// The arrays fill from the start, so their first pages are enough.
    pub fn warm(&mut self) -> bool {
        self.flows.warm(1) || self.masks.warm(1) || self.extensions.warm(1)
    }

    #[inline(always)]
    pub fn flow(&self, id: FlowId) -> &Flow {
        &self.flows[id.index()]
    }

    #[inline(always)]
    pub fn flow_mut(&mut self, id: FlowId) -> &mut Flow {
        &mut self.flows[id.index()]
    }

    pub fn holds(&self, id: FlowId) -> bool {
        self.flow(id).mask != VACANT
    }

    #[inline(always)]
    pub fn matches(&self, compare: impl Compare, id: FlowId, key: &Key) -> bool {
        let flow = self.flow(id);
        compare.masked_equal(key.core(), &self.masks[usize::from(flow.mask)].core, &flow.key)
            && self.matches_extension(id, key)
    }

    #[inline(always)]
    pub fn matches_extension(&self, id: FlowId, key: &Key) -> bool {
        let mask = self.flow(id).mask;
        let used = self.masks[usize::from(mask)].extension;
        used.is_empty() || {
            let (mask, values) =
                (self.interned[mask.into()].0.extension(), &self.extensions[id.index()]);
            let words = used.map(|index| index % EXTENSION_WORDS).zip(values);
            words.fold(0, |wrong, (at, value)| wrong | key.extension()[at] & mask[at] ^ value) == 0
        }
    }

    /// The value and the mask of one word of the flow's key.
    fn word(&self, id: FlowId, index: usize) -> (u64, u64) {
        let flow = self.flow(id);
        match index.checked_sub(Key::CORE_WORDS) {
            None => (flow.key[index], self.masks[usize::from(flow.mask)].core[index]),
            Some(index) => match self.interned[flow.mask.into()].0.extension()[index] {
                0 => (0, 0),
                mask => {
                    let before = self.masks[usize::from(flow.mask)].extension.between(0, index);
                    (self.extensions[id.index()][before.len() as usize], mask)
                }
            },
        }
    }

    pub fn matching(&self, id: FlowId) -> Match {
        let mut matching = Match::default();
        for word in 0..Key::PACKET_WORDS {
            (matching.value.words[word], matching.mask.words[word]) = self.word(id, word);
        }
        matching
    }

    pub fn mask_count(&self) -> usize {
        self.interned.len() - 2
    }

    #[inline]
    pub fn masks_of(&self, port: u16) -> usize {
        self.port_masks.get(usize::from(port)).map_or(0, |masks| masks.len())
    }

    /// Puts a flow in a vacant slot. If there is no room for another mask, `mask` is made exact.
    pub fn fill(&mut self, id: FlowId, key: &Key, mask: &mut Key) {
        let port = key.get(slot::IN_PORT) as u16;
        let has_room = self.interned.len() < MAX_MASKS && self.masks_of(port) < MAX_MASKS_PER_PORT;
        if !has_room {
            *mask = exact_mask();
        }
        let number = self.intern(mask);
        self.port_masks
            .resize_with(self.port_masks.len().max(usize::from(port) + 1), AHashMap::new);
        *self.port_masks[usize::from(port)].entry(number).or_default() += 1;
        let flow = self.flow_mut(id);
        (flow.key, flow.mask) = (masked(key.core(), mask.core()), number);
        for (place, index) in self.masks[usize::from(number)].extension.enumerate() {
            self.extensions[id.index()][place] = key.extension()[index] & mask.extension()[index];
        }
    }

    /// Makes the slot match nothing, but leaves its counts and actions.
    /// Returns whether its generation wrapped around.
    pub fn vacate(&mut self, id: FlowId, port: u16) -> bool {
        let flow = &mut self.flows[id.index()];
        if let Entry::Occupied(mut users) = self.port_masks[usize::from(port)].entry(flow.mask) {
            *users.get_mut() -= 1;
            if *users.get() == 0 {
                users.remove();
            }
        }
        self.interned.release(flow.mask.into());
        (flow.key, flow.mask) = ([u64::MAX; _], VACANT);
        flow.generation = flow.generation.wrapping_add(1);
        flow.generation == 0
    }

    fn intern(&mut self, mask: &Key) -> u16 {
        let number = self
            .interned
            .acquire(&WholeMask(Key::from_parts(mask.core(), mask.extension())), |it| *it);
        self.masks[number as usize] =
            Mask { core: *mask.core(), extension: ExtensionMask::of(mask).used };
        number as u16
    }
}
