//! The split virtqueue (Virtio 1.2, section 2.7).

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU16, AtomicU32, fence};

use flow::Narrow;

use super::memory::{Array, Memory, RawDescriptor};
use super::ring::{
    Chain, ChainWalker, Descriptor, Fault, INDIRECT, MAX_SIZE, NEXT, Ring, VringAddresses,
};

/// The available and the used ring both start with these words, and end with an event index.
const FLAGS: usize = 0;
const INDEX: usize = 1;
const ENTRIES: usize = 2;
/// The only flag of either ring: `NO_INTERRUPT` in the available one, `NO_NOTIFY` in the used one.
const QUIET: u16 = 1;
/// How many used buffers may be held back from a guest that polls. DPDK's driver frees its sent
/// buffers as it needs room, unless all but 32 have come back. Then it frees them all, and so goes
/// round its whole pool, which no cache holds.
const KEPT: u16 = 64;
/// Set in a bookmark, whose other bits are the low ones of a position.
const BOOKMARK: u16 = 1 << 15;

pub struct Split {
    descriptors: Array<RawDescriptor>,
    available: Array<AtomicU16>,
    /// Two views of the used ring: as words, and as its entries of a number and a length.
    used_words: Array<AtomicU16>,
    used: Array<[AtomicU32; 2]>,
    used_log: Option<u64>,
    has_event_index: bool,
    mask: u16,
    /// The next buffer to take, and the guest's index as last read.
    next: u16,
    offered: u16,
    /// The used ring's index, as last written.
    published: u16,
    /// Whether [`Self::bookmark`] has to be cleared.
    has_bookmark: bool,
}

impl Split {
    /// Without a `position`, carries on behind the last buffer that was given back or held back.
    /// That is right even after a crash, when the front end cannot know better.
    pub fn new(
        memory: &Memory,
        at: VringAddresses,
        has_event_index: bool,
        position: Option<u16>,
    ) -> Result<Self, Fault> {
        if !at.size.is_power_of_two() || at.size > MAX_SIZE {
            return Err(Fault::Size(at.size));
        }
        let size = at.size as usize;
        let place = || {
            let used_words: Array<AtomicU16> = memory.array(at.device, ENTRIES + 4 * size + 1)?;
            let next = position.unwrap_or_else(|| used_words[INDEX].load(Acquire));
            Some(Self {
                descriptors: memory.array(at.descriptors, size)?,
                available: memory.array(at.driver, ENTRIES + size + 1)?,
                used: memory.array(at.device.checked_add(2 * ENTRIES as u64)?, size)?,
                used_words,
                used_log: at.device_log,
                has_event_index,
                mask: (size - 1).narrow::<u16>(),
                next,
                offered: next,
                published: next,
                has_bookmark: false,
            })
        };
        let mut ring = place().ok_or(Fault::VringAddresses)?;
        ring.has_bookmark = !has_event_index && ring.bookmark().load(Relaxed) & BOOKMARK != 0;
        if ring.has_bookmark && position.is_none() {
            ring.next = ring.next.wrapping_add(ring.find_held().unwrap_or(0));
            ring.offered = ring.next;
        }
        Ok(ring)
    }

    /// While buffers are held back, this word says where they end, so that their frames are not
    /// sent again after a crash. It is the used ring's event index, which a guest must ignore unless
    /// it has agreed to that feature, and then nothing is held back.
    ///
    /// The protocol has inflight memory for this purpose, but neither QEMU nor DPDK keeps any for a
    /// network device.
    #[inline]
    fn bookmark(&self) -> &AtomicU16 {
        &self.used_words[self.used_words.len() - 1]
    }

    /// How many buffers the last daemon has held back. Another back end, or the front end itself,
    /// may have used the ring since. So the bookmark counts only if the used entries up to it are
    /// ready for exactly the buffers that wait.
    fn find_held(&self) -> Option<u16> {
        let held = self.bookmark().load(Acquire).wrapping_sub(self.published) & !BOOKMARK;
        let waiting = self.available[INDEX].load(Acquire).wrapping_sub(self.published);
        let is_ready = |step| {
            let position = self.published.wrapping_add(step);
            let [id, len] = &self.used[usize::from(position & self.mask)];
            (id.load(Relaxed), len.load(Relaxed)) == (self.head(position).into(), 0)
        };
        let most = waiting.min(KEPT + packet::BATCH.narrow::<u16>());
        (held <= most && (0..held).all(is_ready)).then_some(held)
    }

    #[inline]
    fn head(&self, position: u16) -> u16 {
        self.available[ENTRIES + usize::from(position & self.mask)].load(Relaxed)
    }

    #[inline]
    fn descriptor(&self, index: u16) -> Result<Descriptor, Fault> {
        self.descriptors.get(usize::from(index)).map(RawDescriptor::load).ok_or(Fault::Index(index))
    }

    fn read_index(&mut self) -> Result<(), Fault> {
        let offered = self.available[INDEX].load(Acquire);
        let waiting = offered.wrapping_sub(self.next);
        if usize::from(waiting) > self.descriptors.len() {
            return Err(Fault::Overrun(waiting));
        }
        self.offered = offered;
        Ok(())
    }

    #[inline]
    fn fill_used(&self, chains: &[Chain]) {
        let first = self.next.wrapping_sub(chains.len().narrow::<u16>());
        for (step, chain) in (0..).zip(chains) {
            let [id, len] = &self.used[usize::from(first.wrapping_add(step) & self.mask)];
            // In steady traffic an entry often equals the one from a lap ago. Not writing it again
            // lets the guest keep the cache line.
            if (id.load(Relaxed), len.load(Relaxed)) != (chain.id.into(), chain.len) {
                id.store(chain.id.into(), Relaxed);
                len.store(chain.len, Relaxed);
            }
        }
    }

    /// Says whether the guest wants an interrupt.
    #[inline]
    fn publish(&mut self, index: u16) -> bool {
        let first = std::mem::replace(&mut self.published, index);
        self.used_words[INDEX].store(index, Release);
        if self.has_bookmark && index == self.next {
            self.has_bookmark = false;
            self.bookmark().store(0, Release);
        }
        // The guest enables interrupts and then checks the ring; we write the index and then read
        // whether it wants one. The fence makes sure that one side sees the other's write, so that
        // no interrupt is lost.
        fence(SeqCst);
        if self.has_event_index {
            let event = self.available[self.available.len() - 1].load(Relaxed);
            event.wrapping_sub(first) < index.wrapping_sub(first)
        } else {
            !self.is_quiet()
        }
    }

    #[inline]
    fn is_quiet(&self) -> bool {
        self.available[FLAGS].load(Relaxed) & QUIET != 0
    }
}

#[inline(never)]
fn walk_table(walker: &mut ChainWalker, table: Descriptor) -> Result<(), Fault> {
    let (len, mut index) = (ChainWalker::table_len(table, table.words[0])?, 0);
    loop {
        if u32::from(index) >= len {
            return Err(Fault::Index(index));
        }
        let entry @ Descriptor { words: [flags, next], .. } =
            walker.table_entry(table, index.into())?;
        walker.add(entry, flags)?;
        if flags & NEXT == 0 {
            return Ok(());
        }
        index = next;
    }
}

impl Ring for Split {
    #[inline]
    fn poll(&mut self, wanted: usize) -> Result<bool, Fault> {
        // The index is on a line that the guest keeps writing, so it is read only when needed.
        if usize::from(self.offered.wrapping_sub(self.next)) < wanted {
            self.read_index()?;
        }
        let waiting = self.offered.wrapping_sub(self.next);
        for step in 0..waiting.min(wanted.saturate::<u16>()) {
            let head = self.head(self.next.wrapping_add(step));
            packet::prefetch(&self.descriptors[usize::from(head & self.mask)]);
        }
        Ok(waiting > 0)
    }

    #[inline(always)]
    fn take(&mut self, mut walker: ChainWalker) -> Result<Option<Chain>, Fault> {
        if self.next == self.offered {
            return Ok(None);
        }
        let head = self.head(self.next);
        let mut index = head;
        loop {
            let descriptor @ Descriptor { words: [flags, next], .. } = self.descriptor(index)?;
            if flags & INDIRECT != 0 {
                walk_table(&mut walker, descriptor)?;
            } else {
                walker.add(descriptor, flags)?;
            }
            if flags & NEXT == 0 {
                self.next = self.next.wrapping_add(1);
                return Ok(Some(walker.finish(head, 1)));
            }
            index = next;
        }
    }

    fn unpop(&mut self, chains: &[Chain]) {
        self.next = self.next.wrapping_sub(chains.len().narrow::<u16>());
    }

    #[inline]
    fn push_used(&mut self, chains: &[Chain]) -> bool {
        self.fill_used(chains);
        self.publish(self.next)
    }

    #[inline]
    fn push_used_lazily(&mut self, chains: &[Chain]) -> bool {
        if self.has_event_index || !self.is_quiet() {
            return self.push_used(chains);
        }
        self.fill_used(chains);
        self.has_bookmark = true;
        self.bookmark().store(self.next | BOOKMARK, Release);
        let kept = KEPT.min((self.descriptors.len() / 4).narrow::<u16>());
        self.next.wrapping_sub(self.published) > kept && self.publish(self.next.wrapping_sub(kept))
    }

    fn flush_used(&mut self) -> bool {
        (self.published != self.next || self.has_bookmark) && self.publish(self.next)
    }

    fn enable_kick(&mut self, wanted: bool) {
        if self.has_event_index {
            let event = self.next.wrapping_sub((!wanted).into());
            self.used_words[self.used_words.len() - 1].store(event, Relaxed);
        } else {
            self.used_words[FLAGS].store(if wanted { 0 } else { QUIET }, Relaxed);
        }
    }

    fn position(&self) -> u16 {
        self.next
    }

    fn written_parts(&self, memory: &Memory) -> Option<Vec<(u64, usize)>> {
        let used = self.used_words.span();
        Some(vec![(self.used_log.or_else(|| memory.guest_address(used))?, used.len())])
    }
}
