//! A subset of the packets in a batch.

/// One bit for each position in a batch. Iterating yields the positions in order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, zerocopy::FromBytes)]
pub struct Lanes(u64);

pub const LANES: usize = u64::BITS as usize;

impl Lanes {
    pub const NONE: Self = Self(0);

    #[inline(always)]
    pub fn first(count: usize) -> Self {
        Self(u64::MAX.unbounded_shr((LANES - count) as u32))
    }

    #[inline(always)]
    pub fn one(lane: usize) -> Self {
        Self(1 << lane)
    }

    #[inline(always)]
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    #[inline(always)]
    pub fn len(self) -> u64 {
        self.0.count_ones().into()
    }

    #[inline(always)]
    pub fn insert(&mut self, lane: usize) {
        self.0 |= 1 << lane;
    }

    #[inline(always)]
    pub fn remove(&mut self, lane: usize) {
        self.0 &= !(1 << lane);
    }

    #[inline(always)]
    pub fn contains(self, lane: usize) -> bool {
        self.0 >> lane & 1 == 1
    }

    #[inline(always)]
    pub fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    #[inline(always)]
    pub fn between(self, start: usize, end: usize) -> Self {
        Self(self.0 & Self::first(end).without(Self::first(start)).0)
    }

    /// The lanes that pass `test`.
    #[inline(always)]
    pub fn those(self, mut test: impl FnMut(usize) -> bool) -> Self {
        let mut passed = Self::NONE;
        for lane in self {
            passed.0 |= u64::from(test(lane)) << lane;
        }
        passed
    }
}

impl Iterator for Lanes {
    type Item = usize;

    #[inline(always)]
    fn next(&mut self) -> Option<usize> {
        let lane = std::num::NonZeroU64::new(self.0)?.trailing_zeros() as usize;
        self.0 &= self.0 - 1;
        Some(lane)
    }
}
