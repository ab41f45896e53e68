//! The packed virtqueue (Virtio 1.2, section 2.8).

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU16, fence};

use flow::Narrow;

use super::memory::{Array, Memory, RawDescriptor};
use super::ring::{
    Chain, ChainWalker, Descriptor, Fault, INDIRECT, MAX_SIZE, NEXT, Ring, VringAddresses, WRITE,
};

/// The last two words of a descriptor.
const ID: usize = 0;
const FLAGS: usize = 1;
const AVAILABLE: u16 = 1 << 7;
const USED: u16 = 1 << 15;
/// The two words by which either side asks for notifications, and the values of the second.
const EVENT_POSITION: usize = 0;
const EVENT_MODE: usize = 1;
const ALWAYS: u16 = 0;
const NEVER: u16 = 1;
const AT_POSITION: u16 = 2;
/// In a position, the wrap counter. It is set in the first lap.
const WRAP: u16 = 1 << 15;
const DESCRIPTORS_PER_LINE: usize = 4;

pub struct Packed {
    descriptors: Array<RawDescriptor>,
    driver: Array<AtomicU16>,
    device: Array<AtomicU16>,
    has_event_index: bool,
    /// The next entry to take and the next to give back, counted through two laps.
    next: usize,
    next_used: usize,
}

impl Packed {
    /// Without a `position`, carries on where the ring shows that its last user stopped, or else at
    /// the front end's `base`, which is stale after a crash.
    pub fn new(
        memory: &Memory,
        at: VringAddresses,
        has_event_index: bool,
        position: Option<u16>,
        base: u16,
    ) -> Result<Self, Fault> {
        if !(1..=MAX_SIZE).contains(&at.size) {
            return Err(Fault::Size(at.size));
        }
        let events = |address| memory.array(address, 2).ok_or(Fault::VringAddresses);
        let mut ring = Self {
            descriptors: memory
                .array(at.descriptors, at.size as usize)
                .ok_or(Fault::VringAddresses)?,
            driver: events(at.driver)?,
            device: events(at.device)?,
            has_event_index,
            next: 0,
            next_used: 0,
        };
        let given = position.unwrap_or(base);
        let find = || ring.find_position().or_else(|| ring.finish_frame());
        let found = position.is_none().then(find).flatten();
        ring.next = found.or(ring.decode(given)).ok_or(Fault::Index(given & !WRAP))?;
        ring.next_used = ring.next;
        Ok(ring)
    }

    /// Only the device changes an entry's used flag, and this one changes it in every entry that
    /// it passes. So the flag has one value up to the position, and the other from there on.
    fn find_position(&self) -> Option<usize> {
        let is_used = |entry: &RawDescriptor| entry.words[FLAGS].load(Acquire) & USED != 0;
        let first = is_used(&self.descriptors[0]);
        let passed = self.descriptors.iter().take_while(|entry| is_used(entry) == first).count();
        let is_clean = self.descriptors[passed..].iter().all(|entry| is_used(entry) != first);
        is_clean.then(|| self.after(if first { 0 } else { self.size() }, passed))
    }

    /// Finishes the giving back of a frame that a crash has cut short, and returns the position
    /// behind it. Its entries are marked from last to first, so some that look offered come before
    /// one that is used, which happens in no other way.
    fn finish_frame(&self) -> Option<usize> {
        let (size, laps) = (self.size(), 2 * self.size());
        // Whether the entry's available and used flags are those of the position's lap.
        let state = |position| {
            let (entry, wrap) = self.entry(position);
            let flags = entry.words[FLAGS].load(Acquire);
            [AVAILABLE, USED].map(|flag| (flags & flag != 0) == wrap)
        };
        let is_offered = |position| state(position) == [true, false];
        let is_used = |position| state(position) == [true, true];
        let back = |position, steps| self.after(position, laps - steps);
        let marked = (0..laps).find(|&at| is_used(at) && is_offered(back(at, 1)))?;
        let unmarked = (1..size).take_while(|&steps| is_offered(back(marked, steps))).count();
        let rest = (0..size - unmarked).take_while(|&steps| is_used(self.after(marked, steps)));
        let end = self.after(marked, rest.count());
        self.mark_frame(back(marked, unmarked), unmarked);
        Some(end)
    }

    #[inline]
    fn size(&self) -> usize {
        self.descriptors.len()
    }

    fn decode(&self, position: u16) -> Option<usize> {
        let index = Some(usize::from(position & !WRAP)).filter(|index| *index < self.size())?;
        Some(if position & WRAP != 0 { index } else { index + self.size() })
    }

    /// `steps` must be at most two laps.
    #[inline]
    fn after(&self, position: usize, steps: usize) -> usize {
        (position + steps).checked_sub(2 * self.size()).unwrap_or(position + steps)
    }

    #[inline]
    fn distance(&self, from: usize, to: usize) -> usize {
        self.after(to, 2 * self.size() - from)
    }

    /// The entry at a position, and the wrap counter there.
    #[inline]
    fn entry(&self, position: usize) -> (&RawDescriptor, bool) {
        let wrap = position < self.size();
        (&self.descriptors[if wrap { position } else { position - self.size() }], wrap)
    }

    /// The flags of the next entry, if the guest has offered it.
    #[inline]
    fn offered(&self) -> Option<u16> {
        let (entry, wrap) = self.entry(self.next);
        let flags = entry.words[FLAGS].load(Acquire);
        (flags & (AVAILABLE | USED) == if wrap { AVAILABLE } else { USED }).then_some(flags)
    }

    #[inline]
    fn mark_used(&self, position: usize, written: bool) {
        let (entry, wrap) = self.entry(position);
        let flags = if wrap { AVAILABLE | USED } else { 0 } | if written { WRITE } else { 0 };
        entry.words[FLAGS].store(flags, Release);
    }

    /// Marks entries whose lengths have been written, from last to first. The guest sees a frame
    /// once its first entry is marked, and [`Self::finish_frame`] relies on the order of the rest.
    fn mark_frame(&self, start: usize, entries: usize) {
        for position in (0..entries).rev().map(|steps| self.after(start, steps)) {
            self.mark_used(position, self.entry(position).0.len.load(Relaxed) > 0);
        }
    }
}

#[inline(never)]
fn walk_table(walker: &mut ChainWalker, table: Descriptor, flags: u16) -> Result<(), Fault> {
    (0..ChainWalker::table_len(table, flags)?).try_for_each(|index| {
        let entry = walker.table_entry(table, index)?;
        walker.add(entry, entry.words[FLAGS])
    })
}

impl Ring for Packed {
    #[inline]
    fn poll(&mut self, wanted: usize) -> Result<bool, Fault> {
        if self.offered().is_none() {
            return Ok(false);
        }
        for step in (0..wanted.min(self.size())).step_by(DESCRIPTORS_PER_LINE) {
            packet::prefetch(self.entry(self.after(self.next, step)).0);
        }
        Ok(true)
    }

    #[inline(always)]
    fn take(&mut self, mut walker: ChainWalker) -> Result<Option<Chain>, Fault> {
        let free = self.size() - self.distance(self.next_used, self.next);
        let Some(head_flags) = self.offered().filter(|_| free > 0) else { return Ok(None) };
        for step in 0..free {
            let descriptor = self.entry(self.after(self.next, step)).0.load();
            let flags = if step == 0 { head_flags } else { descriptor.words[FLAGS] };
            if flags & INDIRECT != 0 {
                walk_table(&mut walker, descriptor, flags)?;
            } else {
                walker.add(descriptor, flags)?;
            }
            if flags & NEXT == 0 {
                self.next = self.after(self.next, step + 1);
                return Ok(Some(walker.finish(descriptor.words[ID], step.narrow::<u16>() + 1)));
            }
        }
        Err(Fault::Chain)
    }

    fn unpop(&mut self, chains: &[Chain]) {
        let entries: usize = chains.iter().map(|chain| usize::from(chain.entries)).sum();
        self.next = self.after(self.next, 2 * self.size() - entries);
    }

    #[inline]
    fn push_used(&mut self, chains: &[Chain]) -> bool {
        let first = std::mem::replace(&mut self.next_used, self.next);
        let mut position = first;
        // Frames are published in order, so that a crash leaves no gap between them.
        for frame in chains.chunk_by(|_, next| next.continues) {
            let (start, mut entries) = (position, 0);
            for chain in frame {
                let (entry, _) = self.entry(position);
                entry.len.store(chain.len, Relaxed);
                entry.words[ID].store(chain.id, Relaxed);
                entries += usize::from(chain.entries);
                position = self.after(position, chain.entries.into());
            }
            if entries == 1 {
                self.mark_used(start, frame[0].len > 0);
            } else {
                self.mark_frame(start, entries);
            }
        }
        // The guest enables interrupts and then checks the ring; we write the flags and then read
        // whether it wants one. The fence makes sure that one side sees the other's write, so that
        // no interrupt is lost.
        fence(SeqCst);
        match self.driver[EVENT_MODE].load(Acquire) {
            NEVER => false,
            AT_POSITION if self.has_event_index => (self
                .decode(self.driver[EVENT_POSITION].load(Relaxed)))
            .is_none_or(|event| self.distance(first, event) < self.distance(first, position)),
            _ => true,
        }
    }

    fn enable_kick(&mut self, wanted: bool) {
        self.device[EVENT_MODE].store(if wanted { ALWAYS } else { NEVER }, Relaxed);
    }

    fn position(&self) -> u16 {
        self.next_used
            .checked_sub(self.size())
            .map_or(self.next_used.narrow::<u16>() | WRAP, |index| index.narrow::<u16>())
    }

    fn written_parts(&self, memory: &Memory) -> Option<Vec<(u64, usize)>> {
        let parts = [self.descriptors.span(), self.device.span()];
        parts.into_iter().map(|part| Some((memory.guest_address(part)?, part.len()))).collect()
    }
}
