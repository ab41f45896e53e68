//! The frames that a ring has handed to the kernel.

use std::sync::Arc;
use std::{iter, mem};

use arrayvec::ArrayVec;
use packet::{BATCH, DropReason, FRAME_SIZE, Packet, Region};

use super::frame_set::FrameSet;
use super::umem::{Membership, offsets};

/// Owns the frames that are lent to the kernel through one ring. Whatever the kernel writes to the
/// opposite ring, only these are taken back, and each only once.
///
/// Dropping it abandons the frames, since the kernel may still use them.
pub struct KernelFrames {
    region: Region,
    lent: FrameSet,
    count: u32,
    /// During a takeover: what the old daemon had lent at its latest pause.
    expected: Option<FrameSet>,
    membership: Arc<Membership>,
}

impl Drop for KernelFrames {
    fn drop(&mut self) {
        let lent = mem::replace(&mut self.lent, FrameSet::empty(0));
        // SAFETY: the frames were lent from the region, and their owner ends here.
        unsafe { self.membership.abandon(lent) };
    }
}

impl KernelFrames {
    pub fn new(membership: Arc<Membership>) -> Self {
        // SAFETY: the region is kept beside the membership, and never leaves this type.
        let region = unsafe { membership.region() };
        Self {
            region,
            lent: FrameSet::empty(region.frames()),
            count: 0,
            expected: None,
            membership,
        }
    }

    #[inline]
    pub fn count(&self) -> u32 {
        self.count
    }

    #[inline]
    fn insert(&mut self, offset: u64) {
        self.lent.insert(self.region.locate(offset).0);
        self.count += 1;
    }

    #[inline]
    fn remove(&mut self, offset: u64) -> bool {
        let was_lent = self.lent.remove(self.region.locate(offset).0);
        self.count -= u32::from(was_lent);
        was_lent
    }

    pub fn as_bytes(&self) -> &[u8] {
        self.lent.as_bytes()
    }

    /// Notes the frames that the old daemon has lent through this ring, of `size` entries. They are not
    /// claimed yet, since it may forward again and pause anew, with its frames on other rings.
    pub fn expect(&mut self, bytes: &[u8], size: u32) -> Option<()> {
        let lent = FrameSet::from_bytes(self.region.frames(), bytes);
        self.expected = Some(lent.filter(|lent| lent.len() <= size as usize)?);
        Some(())
    }

    /// Becomes the owner of the [expected](Self::expect) frames. Their list comes from another process,
    /// so it can only claim frames that nothing here owns yet.
    pub fn inherit(&mut self) -> Option<()> {
        let lent = self.expected.take()?;
        let count = u32::try_from(lent.len()).ok()?;
        (self.count == 0 && self.membership.claim(&lent))
            .then(|| (self.lent, self.count) = (lent, count))
    }

    /// Frees all the frames.
    ///
    /// # Safety
    /// The kernel must be done with them.
    pub unsafe fn free_all(mut self) {
        let lent = mem::replace(&mut self.lent, FrameSet::empty(0));
        // SAFETY: the frames were lent from here, and the caller vouches for the rest.
        unsafe { self.region.release(offsets(self.region, &lent)) };
        packet::return_spare_buffers();
    }

    /// Lends up to `count` empty frames, and says how many.
    #[inline]
    pub fn lend_empty(&mut self, count: usize, mut to: impl FnMut(u64)) -> usize {
        self.region.lend_frames(count.min(BATCH), |offset| {
            self.insert(offset);
            to(offset);
        })
    }

    #[inline]
    pub fn lend(&mut self, packet: Packet) -> Result<u64, DropReason> {
        self.region.lend(packet).inspect(|offset| self.insert(*offset))
    }

    /// A copy of `frame` that can be lent without another.
    #[inline]
    pub fn copy(&self, frame: &[u8]) -> Result<Packet, DropReason> {
        self.region.copy(frame)
    }

    /// # Safety
    /// The kernel must have returned the frame.
    #[inline]
    pub unsafe fn take_packet(&mut self, offset: u64, len: usize) -> Option<Packet> {
        let (_, within) = self.region.locate(offset);
        let fits =
            (64..=FRAME_SIZE - 64).contains(&within) && within + len <= self.region.frame_size();
        // SAFETY: the frame was lent from here, is back, and holds the data.
        (fits && self.remove(offset)).then(|| unsafe { self.region.packet(offset, len) })
    }

    /// # Safety
    /// The kernel must have returned the frames.
    #[inline]
    pub unsafe fn free(&mut self, mut offsets: impl Iterator<Item = u64>) {
        loop {
            let returned = iter::from_fn(|| offsets.find(|offset| self.remove(*offset)));
            let frames: ArrayVec<u64, BATCH> = returned.take(BATCH).collect();
            // SAFETY: the frames were lent from here, and are back.
            unsafe { self.region.release(frames.iter().copied()) };
            if !frames.is_full() {
                return;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::afxdp::layout::{Demand, Share};
    use crate::afxdp::umem::Sharing;

    /// The two queues of a device that does not exist.
    fn join(port: &str, ifindex: u32) -> [KernelFrames; 2] {
        let (sharing, share) = (Sharing::Port(port.into(), 2), Share::new(2, None));
        let demand = Demand { queues: 2, share, frame_size: FRAME_SIZE, ports: None };
        let mut members = Membership::for_queues((ifindex, 0), &demand, &sharing, None).unwrap();
        [(); 2].map(|()| KernelFrames::new(Arc::new(members.remove(0))))
    }

    #[test]
    fn frames_left_with_a_driver_are_freed_when_their_queue_is_bound_again() {
        let [mut first, second] = join("rebinds", u32::MAX);
        let spare = second.membership.spare.get();
        first.lend_empty(BATCH, drop);
        let member = Arc::clone(&first.membership);
        drop(first);
        // SAFETY: no driver has had the frames.
        unsafe { second.membership.free_abandoned() };
        assert_eq!(member.spare.get(), spare - BATCH);
        // SAFETY: as above.
        unsafe { member.free_abandoned() };
        let mut again = KernelFrames::new(Arc::clone(&member));
        while again.lend_empty(BATCH, drop) > 0 {}
        assert_eq!((again.count() as usize, member.spare.get()), (again.region.frames(), spare));
    }

    #[test]
    fn frames_left_with_a_driver_are_not_lent_again_and_go_with_their_region() {
        let [mut closed, mut open] = join("abandons", u32::MAX - 1);
        let mut abandoned = Vec::new();
        closed.lend_empty(BATCH, |offset| abandoned.push(offset));
        drop(closed);
        while open.lend_empty(BATCH, |offset| assert!(!abandoned.contains(&offset))) > 0 {}
        assert_eq!(open.count() as usize, open.region.frames() - BATCH);
        drop(open);
        assert!(packet::pools().iter().all(|pool| pool.owner.as_deref() != Some("abandons")));
    }

    #[test]
    fn saved_state_cannot_claim_frames_that_have_an_owner() {
        let [mut owner, mut other] = join("claims", u32::MAX - 2);
        owner.lend_empty(BATCH, drop);
        assert_eq!((other.expect(owner.as_bytes(), 2048), other.inherit()), (Some(()), None));
        assert_eq!(other.count(), 0);
    }
}
