//! The packets that travel through the switch together.

use std::ops::{Deref, DerefMut};
use std::ptr;

use arrayvec::ArrayVec;

use crate::buffer::{Packet, SMALL_ROOM};
use crate::drops::{DropReason, Drops};
use crate::pool::{BATCH, Buffers};

/// Up to [`BATCH`] packets, in order.
#[derive(Debug, Default)]
pub struct Batch(ArrayVec<Packet, BATCH>, Buffers);

impl Batch {
    #[inline]
    pub const fn new() -> Self {
        Self(ArrayVec::new_const(), Buffers::SHARED)
    }

    /// Where a port that receives into this batch takes its buffers from.
    #[inline]
    pub fn buffers(&self) -> Buffers {
        self.1
    }

    #[inline]
    pub fn draw_from(&mut self, buffers: Buffers) {
        self.1 = buffers;
    }

    /// How many more packets fit.
    #[inline]
    pub fn room(&self) -> usize {
        self.0.remaining_capacity()
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.0.is_full()
    }

    /// The length of all packets together.
    #[inline]
    pub fn bytes(&self) -> u64 {
        self.iter().map(|packet| packet.len() as u64).sum()
    }

    /// # Panics
    /// If the batch is full.
    #[inline]
    pub fn push(&mut self, packet: Packet) {
        self.0.push(packet);
    }

    #[inline]
    pub fn pop(&mut self) -> Option<Packet> {
        self.0.pop()
    }

    #[inline]
    pub fn drain(&mut self) -> impl ExactSizeIterator<Item = Packet> {
        self.0.drain(..)
    }

    #[inline]
    pub fn retain(&mut self, keep: impl FnMut(&mut Packet) -> bool) {
        self.0.retain(keep);
    }

    /// Moves all of `other`'s packets to the end of this batch.
    ///
    /// # Panics
    /// If they do not fit.
    #[inline]
    pub fn append(&mut self, other: &mut Self) {
        let (len, count) = (self.len(), other.len());
        assert!(count <= self.room());
        // SAFETY: the packets fit, and `other` forgets them.
        unsafe {
            ptr::copy_nonoverlapping(other.0.as_ptr(), self.0.as_mut_ptr().add(len), count);
            other.0.set_len(0);
            self.0.set_len(len + count);
        }
    }

    /// Frees all packets, much faster than dropping them one by one.
    #[inline]
    pub fn clear(&mut self) {
        let Some(pool) = self.first().map(Packet::pool) else { return };
        if self.iter().fold(false, |mixed, packet| mixed | (packet.pool() != pool)) {
            return self.0.clear();
        }
        // SAFETY: all buffers are of this pool, and their packets are forgotten.
        unsafe {
            pool.give(self.iter().map(Packet::buffer));
            self.0.set_len(0);
        }
    }

    /// Copies as many of `frames` as fit into new packets.
    #[inline]
    pub fn extend_from_frames<'a>(
        &mut self,
        frames: impl Iterator<Item = &'a [u8]>,
        drops: &mut Drops,
    ) {
        let (room, buffers) = (self.room(), self.buffers());
        buffers.0.with_cache(room, |cache| {
            let (slots, mut len) = (self.0.as_mut_ptr(), self.len());
            let mut spare = &cache[..];
            let mut push = |packet| {
                // SAFETY: at most `room` packets are written.
                unsafe { slots.add(len).write(packet) };
                len += 1;
            };
            // The arms share no `Result`: built on the stack field by field and then copied whole,
            // it would stall the processor for half of a small packet's time.
            for frame in frames.take(room) {
                match spare.split_last() {
                    _ if frame.len() > SMALL_ROOM => match buffers.copy(frame) {
                        Ok(packet) => push(packet),
                        Err(reason) => drops.add(reason, 1),
                    },
                    Some((&buffer, rest)) => {
                        spare = rest;
                        // SAFETY: the frame fits, and the buffer leaves the cache below.
                        push(unsafe { Packet::copy_small(buffers.0, buffer, frame) });
                    }
                    None => drops.add(DropReason::NoBuffer, 1),
                }
            }
            cache.truncate(spare.len());
            // SAFETY: the slots up to `len` have been written.
            unsafe { self.0.set_len(len) };
        });
    }
}

impl Drop for Batch {
    #[inline]
    fn drop(&mut self) {
        self.clear();
    }
}

impl Deref for Batch {
    type Target = [Packet];

    #[inline]
    fn deref(&self) -> &[Packet] {
        &self.0
    }
}

impl DerefMut for Batch {
    #[inline]
    fn deref_mut(&mut self) -> &mut [Packet] {
        &mut self.0
    }
}

/// Panics if the packets do not fit.
impl Extend<Packet> for Batch {
    #[inline]
    fn extend<I: IntoIterator<Item = Packet>>(&mut self, packets: I) {
        self.0.extend(packets);
    }
}

impl FromIterator<Packet> for Batch {
    #[inline]
    fn from_iter<I: IntoIterator<Item = Packet>>(packets: I) -> Self {
        Self(packets.into_iter().collect(), Buffers::SHARED)
    }
}
