//! The megaflow classifier: a few hash tables for each input port.
//!
//! A megaflow may live in any subtable whose mask is a subset of its own, so similar masks share
//! one. When a port has used up its subtables, new megaflows are narrowed until they fit.

use std::cmp::Reverse;

use flow::{Key, slot};
use megaflow::{FlowId, LANES, Lanes};
use smallvec::SmallVec;
use zerocopy::IntoBytes;

use super::signatures::{ShortHash, Signatures};
use super::store::{Store, exact_mask};
use crate::compare::Compare;
use crate::key::{Core, ExtensionMask, Hasher, PacketKey};

/// The most subtables that a lookup probes.
pub const MAX_SUBTABLES: usize = 16;
/// The most megaflows that one probe compares.
pub const MAX_CANDIDATES: u32 = 4;

struct Subtable {
    core: Core,
    extension: Box<ExtensionMask>,
    /// No other subtable of the port has it.
    number: u8,
    /// Keeps its hashes apart from those of the other subtables.
    salt: u64,
    bits: u32,
    len: u32,
    /// The members' ids XORed together, which is the member's id when there is only one.
    members: u32,
    hits: u64,
}

impl Subtable {
    fn new(mask: &Key, number: u8, salt: u64) -> Self {
        let extension = Box::new(ExtensionMask::of(mask));
        let bits = mask.words.iter().map(|word| word.count_ones()).sum();
        Self { core: *mask.core(), extension, number, salt, bits, len: 0, members: 0, hits: 0 }
    }

    fn mask(&self) -> Key {
        Key::from_parts(&self.core, &self.extension.words)
    }

    #[inline(always)]
    fn hash(&self, hasher: &Hasher, key: &Key) -> u64 {
        hasher.hash(key, &self.core, &self.extension, self.salt)
    }

    /// How many bits `mask` would have to gain to live here.
    fn missing(&self, mask: &Key) -> u32 {
        let core = self.core.iter().zip(mask.core());
        let extension =
            self.extension.used.map(|at| (&self.extension.words[at], &mask.extension()[at]));
        core.chain(extension).map(|(ours, theirs)| (ours & !theirs).count_ones()).sum()
    }
}

/// Where a megaflow was put.
#[derive(Clone, Copy, Default)]
pub(super) struct Place {
    pub port: u16,
    subtable: u8,
    hash: ShortHash,
}

pub(super) struct Subtables {
    /// By input port, the most used first.
    ports: Vec<Vec<Subtable>>,
    table: Signatures,
    hasher: Hasher,
    salts: fastrand::Rng,
}

impl Subtables {
    pub fn new(flow_limit: usize) -> Self {
        Self {
            ports: Vec::new(),
            table: Signatures::new(4 * flow_limit.max(256)),
            hasher: Hasher::random(),
            salts: fastrand::Rng::new(),
        }
    }

    pub fn warm(&mut self) -> bool {
        self.table.warm()
    }

    pub fn count(&self, port: u16) -> usize {
        self.ports.get(usize::from(port)).map_or(0, Vec::len)
    }

    pub fn counts(&self) -> impl Iterator<Item = usize> {
        self.ports.iter().map(Vec::len).filter(|&count| count > 0)
    }

    /// Looks up the keys in `lanes`, all from `port`. Returns the misses, and the number of probes
    /// that the hits took.
    ///
    /// Each subtable is tried for all the lanes that are left, in three loops, so that the cache
    /// misses of different packets overlap: hash and prefetch the buckets, read the buckets and
    /// prefetch their flows, compare the flows. A subtable of one flow needs no hash.
    #[inline(always)]
    pub fn lookup(
        &mut self,
        compare: impl Compare,
        store: &Store,
        port: u16,
        keys: &[Key; LANES],
        mut lanes: Lanes,
        found: &mut [FlowId; LANES],
    ) -> (Lanes, u64) {
        let Some(subtables) = self.ports.get_mut(usize::from(port)) else { return (lanes, 0) };
        let (mut hashes, mut probes) = ([0; LANES], 0);
        for place in 0..subtables.len() {
            let subtable = &mut subtables[place];
            let mut hits = Lanes::NONE;
            if subtable.len == 1 {
                let only = FlowId(subtable.members);
                for lane in lanes {
                    if store.matches(compare, only, &keys[lane]) {
                        found[lane] = only;
                        hits.insert(lane);
                    }
                }
            } else {
                for lane in lanes {
                    hashes[lane] = subtable.hash(&self.hasher, &keys[lane]);
                    self.table.prefetch(hashes[lane]);
                }
                let mut hopeful = Lanes::NONE;
                for lane in lanes {
                    for id in self.table.candidates(compare, hashes[lane]) {
                        packet::prefetch(store.flow(id));
                        hopeful.insert(lane);
                    }
                }
                for lane in hopeful {
                    for id in self.table.candidates(compare, hashes[lane]) {
                        if store.matches(compare, id, &keys[lane]) {
                            found[lane] = id;
                            hits.insert(lane);
                            break;
                        }
                    }
                }
            }
            subtable.hits += hits.len();
            probes += hits.len() * (place as u64 + 1);
            promote(subtables, place);
            lanes = lanes.without(hits);
            if lanes.is_empty() {
                break;
            }
        }
        (lanes, probes)
    }

    /// Finds a place for a megaflow, adding bits to `mask` if it must. None if every fitting bucket
    /// is full.
    ///
    /// The best place is the most specific subtable that the mask covers as it is. Failing that, the
    /// port gets a new subtable while it may have more. After that, the flow is narrowed to the
    /// subtable that takes the fewest extra bits, or to an exact match.
    pub fn insert(&mut self, id: FlowId, key: &Key, mask: &mut Key) -> Option<Place> {
        let port = key.get(slot::IN_PORT) as u16;
        if self.ports.len() <= usize::from(port) {
            self.ports.resize_with(usize::from(port) + 1, Vec::new);
        }
        let subtables = &self.ports[usize::from(port)];
        let mut choices: SmallVec<[_; MAX_SUBTABLES]> = (subtables.iter().enumerate())
            .map(|(at, s)| (s.missing(mask), Reverse(s.bits), at))
            .collect();
        choices.sort_unstable();
        let has_room =
            |at: usize| self.table.has_room(subtables[at].hash(&self.hasher, key), MAX_CANDIDATES);
        // The last subtable is kept for exact flows, which anything can be narrowed to.
        let may_add = subtables.len() < MAX_SUBTABLES - 1;
        let chosen = choices
            .iter()
            .take_while(|choice| choice.0 == 0 || !may_add)
            .find(|choice| has_room(choice.2));
        let at = match chosen {
            Some(choice) => choice.2,
            None if may_add => self.add(port, key, &[whole_bytes(mask), *mask])?,
            None => self.add(port, key, &[exact_mask()])?,
        };
        let subtable = &mut self.ports[usize::from(port)][at];
        *mask |= subtable.mask();
        let hash = subtable.hash(&self.hasher, key);
        subtable.len += 1;
        subtable.members ^= id.0;
        self.table.add(hash, id);
        Some(Place { port, subtable: subtable.number, hash: ShortHash::new(hash) })
    }

    /// Adds a subtable with the first of `masks` that the port does not have yet.
    fn add(&mut self, port: u16, key: &Key, masks: &[Key]) -> Option<usize> {
        let subtables = &mut self.ports[usize::from(port)];
        let mask =
            masks.iter().find(|mask| subtables.iter().all(|subtable| subtable.mask() != **mask))?;
        let number = (0..u8::MAX).find(|number| subtables.iter().all(|it| it.number != *number))?;
        let subtable = Subtable::new(mask, number, self.salts.u64(..));
        let fits = self.table.has_room(subtable.hash(&self.hasher, key), MAX_CANDIDATES);
        (fits && subtables.len() < MAX_SUBTABLES).then(|| {
            subtables.push(subtable);
            subtables.len() - 1
        })
    }

    pub fn remove(&mut self, id: FlowId, place: Place) {
        self.table.remove(place.hash.widen(), id);
        self.ports[usize::from(place.port)].retain_mut(|subtable| {
            if subtable.number == place.subtable {
                subtable.len -= 1;
                subtable.members ^= id.0;
            }
            subtable.len > 0
        });
    }
}

/// Moves a subtable ahead of a less used neighbour. Halving the counts lets old traffic fade.
#[inline(always)]
fn promote(subtables: &mut [Subtable], place: usize) {
    if subtables[place].hits >= 1 << 16 {
        subtables.iter_mut().for_each(|subtable| subtable.hits /= 2);
    }
    if place > 0 && subtables[place].hits > subtables[place - 1].hits + 256 {
        subtables.swap(place, place - 1);
    }
}

/// The bytes that `mask` keeps whole, which is what it has in common with masks like it.
fn whole_bytes(mask: &Key) -> Key {
    let mut coarse = *mask;
    coarse.as_mut_bytes().iter_mut().filter(|byte| **byte != 0xff).for_each(|byte| *byte = 0);
    coarse
}
