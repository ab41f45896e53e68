//! How many frames a ring may hand to the kernel. A busy ring borrows beyond its share, from the frames
//! of its UMEM that no queue has been promised, and gives them back when it has calmed down.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

/// After this many batches without pressure, a ring gives one [`STEP`] of frames back.
const CALM_BATCHES: u32 = 1024;
const STEP: u32 = 128;

/// The frames of a UMEM that may still be promised or borrowed. Below zero, inherited rings or a driver
/// hold more than they would have been given.
#[derive(Clone)]
pub struct Spare(Arc<AtomicI64>);

impl Spare {
    pub fn new(frames: usize) -> Self {
        Self(Arc::new(i64::try_from(frames).unwrap_or(i64::MAX).into()))
    }

    pub fn get(&self) -> usize {
        usize::try_from(self.0.load(Relaxed)).unwrap_or(0)
    }

    /// Takes them whether or not there are so many.
    pub fn take(&self, frames: u32) {
        self.0.fetch_sub(frames.into(), Relaxed);
    }

    fn try_take(&self, frames: u32) -> bool {
        let less = |spare: i64| Some(spare - i64::from(frames)).filter(|left| *left >= 0);
        self.0.fetch_update(Relaxed, Relaxed, less).is_ok()
    }

    pub fn give(&self, frames: u32) {
        self.0.fetch_add(frames.into(), Relaxed);
    }
}

pub struct Quota {
    frames: u32,
    share: u32,
    /// The length of the ring.
    most: u32,
    calm: u32,
    spare: Spare,
}

impl Quota {
    /// `share` must have been booked in `spare` by the socket's membership.
    pub fn new(share: u32, most: u32, spare: Spare) -> Self {
        let share = share.min(most);
        Self { frames: share, share, most, calm: 0, spare }
    }

    #[inline]
    pub fn frames(&self) -> u32 {
        self.frames
    }

    /// Notes a batch, and whether the ring has come close to its quota.
    #[inline]
    pub fn note(&mut self, is_pressed: bool) {
        if is_pressed {
            self.calm = 0;
            self.borrow();
        } else if self.frames > self.share {
            self.calm += 1;
            if self.calm == CALM_BATCHES {
                let step = STEP.min(self.frames - self.share);
                (self.frames, self.calm) = (self.frames - step, 0);
                self.spare.give(step);
            }
        }
    }

    /// Doubles the quota, or else adds one step.
    #[inline]
    fn borrow(&mut self) {
        let missing = self.most - self.frames;
        if missing > 0 {
            let steps = [self.frames.min(missing), STEP.min(missing)];
            self.frames += steps.into_iter().find(|it| self.spare.try_take(*it)).unwrap_or(0);
        }
    }

    /// Counts as borrowed what an inherited ring holds beyond the quota.
    pub fn cover(&mut self, held: u32) {
        let excess = held.min(self.most).saturating_sub(self.frames);
        self.spare.take(excess);
        self.frames += excess;
    }
}

impl Drop for Quota {
    fn drop(&mut self) {
        self.spare.give(self.frames - self.share);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pressed_ring_borrows_what_is_spare_and_gives_it_back() {
        let spare = Spare::new(2048);
        let [mut first, mut second] = [(); 2].map(|()| Quota::new(256, 2048, spare.clone()));
        (0..9).for_each(|_| first.note(true));
        (0..9).for_each(|_| second.note(true));
        assert_eq!((first.frames(), second.frames(), spare.get()), (2048, 512, 0));
        (0..20 * CALM_BATCHES).for_each(|_| first.note(false));
        assert_eq!((first.frames(), spare.get()), (256, 1792));
        first.cover(2048);
        assert_eq!((first.frames(), spare.get()), (2048, 0));
        drop((first, second));
        assert_eq!(spare.get(), 2048);
    }
}
