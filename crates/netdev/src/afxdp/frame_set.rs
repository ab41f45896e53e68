//! A set of a region's frames, by number.

use zerocopy::IntoBytes;

/// A bit for each frame. Its bytes are part of the saved state of a takeover.
pub struct FrameSet(Box<[u64]>);

impl FrameSet {
    pub fn empty(frames: usize) -> Self {
        Self(vec![0; frames.div_ceil(64)].into())
    }

    pub fn full(frames: usize) -> Self {
        let mut all = Self::empty(frames);
        (0..frames).for_each(|frame| all.insert(frame));
        all
    }

    /// `None` unless `bytes` has the length of a set for so many frames.
    pub fn from_bytes(frames: usize, bytes: &[u8]) -> Option<Self> {
        let mut set = Self::empty(frames);
        Some(set.0.as_mut_bytes()).filter(|own| own.len() == bytes.len())?.copy_from_slice(bytes);
        Some(set)
    }

    pub fn as_bytes(&self) -> &[u8] {
        self.0.as_bytes()
    }

    pub fn len(&self) -> usize {
        self.0.iter().map(|word| word.count_ones() as usize).sum()
    }

    #[inline]
    pub fn insert(&mut self, frame: usize) {
        self.0[frame / 64] |= 1 << (frame % 64);
    }

    /// Whether the frame was in the set.
    #[inline]
    pub fn remove(&mut self, frame: usize) -> bool {
        let bit = 1 << (frame % 64);
        self.0
            .get_mut(frame / 64)
            .filter(|word| **word & bit != 0)
            .map(|word| *word &= !bit)
            .is_some()
    }

    /// Removes all of `part`, or nothing and returns false if any of it is missing.
    pub fn remove_all(&mut self, part: &Self) -> bool {
        let is_subset = self.0.len() == part.0.len()
            && self.0.iter().zip(&part.0).all(|(all, some)| some & !all == 0);
        if is_subset {
            self.0.iter_mut().zip(&part.0).for_each(|(all, some)| *all &= !some);
        }
        is_subset
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = usize> + Clone {
        (0..64 * self.0.len()).filter(|frame| self.0[frame / 64] >> (frame % 64) & 1 != 0)
    }
}
