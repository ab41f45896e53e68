//! The frames that AF_XDP sockets share.
//!
//! Every socket registers a whole [`Region`] as its UMEM. A packet then passes between any two
//! sockets of that region without a copy, as with `XDP_SHARED_UMEM`, but the sockets need not be
//! of one mode and may close in any order. [`super::layout`] decides which sockets share a region.
//!
//! Each frame has one owner at a time: the pool, a packet, a ring's `KernelFrames`, or one of the two
//! sets in [`Umem`]. Frames move between owners and are never copied from one to another, so none
//! can be freed twice or used while the kernel has it.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use flow::Narrow;
use packet::Region;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use takeover::{Descriptors, SavedState};

use super::frame_set::FrameSet;
use super::layout::{Demand, Placement, SLACK, Share, Vacancy};
use super::quota::Spare;
use crate::linux::sys;
use crate::upgrade::malformed;

/// The part of the slack that busy rings may borrow.
const BORROWABLE: usize = SLACK / 2;

/// Which sockets may share a region.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Sharing {
    All,
    /// Those of one port, which has this name and this many queues.
    Port(String, usize),
}

impl Sharing {
    fn owner(&self) -> &str {
        match self {
            Self::All => "AF_XDP ports",
            Self::Port(name, _) => name,
        }
    }
}

/// A device's index, and the number of one of its queues.
pub type QueueId = (u32, u32);

struct Umem {
    region: Region,
    /// The region's memory, which the next daemon maps too.
    file: OwnedFd,
    /// During a takeover: the region's number in the old daemon, and the frames that no ring has
    /// claimed yet.
    inherited: Option<(u64, FrameSet)>,
    /// Frames that closed sockets have left with a driver, each with the queue if that is known. Linux
    /// takes a zero-copy queue from its driver some time after the close, and does not say when. So they
    /// are not used again unless another socket gets that queue. The kernel keeps their pages pinned
    /// for as long as it needs them, also once the region is gone.
    abandoned: Vec<(Option<QueueId>, FrameSet)>,
    sharing: Sharing,
    node: Option<u32>,
    sockets: usize,
    spare: Spare,
}

static UMEMS: Mutex<Vec<Umem>> = Mutex::new(Vec::new());

impl Umem {
    fn new(region: Region, file: OwnedFd, sharing: Sharing, node: Option<u32>) -> Self {
        let spare = Spare::new(region.frames().saturating_sub(SLACK - BORROWABLE));
        let (inherited, abandoned) = (None, Vec::new());
        Self { region, file, inherited, abandoned, sharing, node, sockets: 0, spare }
    }

    /// A device that is being reopened gets back what its queues have abandoned.
    fn vacancy_for(&self, ifindex: u32) -> Vacancy {
        let own =
            self.abandoned.iter().filter(|(queue, _)| queue.is_some_and(|it| it.0 == ifindex));
        let spare = self.spare.get() + own.map(|(_, frames)| frames.len()).sum::<usize>();
        let unbooked = spare.saturating_sub(BORROWABLE);
        Vacancy { frames: self.region.frames(), unbooked, sockets: self.sockets }
    }

    fn admit(&mut self, share: Share, queue: QueueId) -> Membership {
        self.sockets += 1;
        self.spare.take(share.rx + share.tx);
        Membership { region: self.region, share, queue, spare: self.spare.clone() }
    }

    fn abandon(&mut self, queue: Option<QueueId>, frames: FrameSet) {
        if frames.len() > 0 {
            self.spare.take(frames.len().narrow::<u32>());
            self.abandoned.push((queue, frames));
        }
    }
}

/// The offset of each of the frames, highest first, so that a pool hands out the lowest first.
pub fn offsets(region: Region, frames: &FrameSet) -> impl Iterator<Item = u64> + Clone {
    frames.iter().rev().map(move |frame| (frame * region.frame_size()) as u64)
}

/// One socket's place in a region. The region stays mapped until the last of these is dropped.
pub struct Membership {
    region: Region,
    pub share: Share,
    pub queue: QueueId,
    pub spare: Spare,
}

impl Membership {
    /// Makes room for a device's queues from `first` on, in memory of the NUMA `node`.
    pub fn for_queues(
        (ifindex, first): QueueId,
        demand: &Demand,
        sharing: &Sharing,
        node: Option<u32>,
    ) -> io::Result<Vec<Self>> {
        // After an error the members are dropped, which takes the lock, so they must outlast it.
        let mut members = Vec::new();
        let mut umems = UMEMS.lock();
        let suits = |umem: &Umem| {
            (&umem.sharing, umem.node, umem.region.frame_size())
                == (sharing, node, demand.frame_size)
                && umem.inherited.is_none()
        };
        let suited = Vec::from_iter((0..umems.len()).filter(|index| suits(&umems[*index])));
        let vacancies = Vec::from_iter(suited.iter().map(|it| umems[*it].vacancy_for(ifindex)));
        let (placement, known) = (demand.place(&vacancies), umems.len());
        for (turn, queue) in (0..demand.queues).zip(first..) {
            let index = match placement {
                Placement::Join(ref places) => suited[places[turn]],
                Placement::Create { count, frames } if turn < count => {
                    let (region, file) =
                        Region::shareable(sharing.owner(), frames, demand.frame_size, node)?;
                    umems.push(Umem::new(region, file, sharing.clone(), node));
                    known + turn
                }
                Placement::Create { count, .. } => known + turn % count,
            };
            members.push(umems[index].admit(demand.share, (ifindex, queue)));
        }
        Ok(members)
    }

    /// For an inherited socket. No frame of its region is free until [`free_inherited_frames`].
    pub fn inherit(
        number: u64,
        queue: QueueId,
        demand: &Demand,
        node: Option<u32>,
        descriptors: &Descriptors,
    ) -> io::Result<Self> {
        let mut umems = UMEMS.lock();
        let is_meant = |umem: &&mut Umem| umem.inherited.as_ref().is_some_and(|it| it.0 == number);
        if let Some(umem) = umems.iter_mut().find(is_meant) {
            return Ok(umem.admit(demand.share, queue));
        }
        let claimed = descriptors.claim_section::<Sharing>(&format!("umem/{number}"))?;
        let (sharing, mut fds) = claimed.ok_or_else(malformed)?;
        let file = fds.pop().ok_or_else(malformed)?;
        let listed =
            descriptors.claim_section::<Vec<usize>>(&format!("umem/{number}/abandoned"))?;
        let region = Region::inherit(sharing.owner(), demand.frame_size, node, file.as_fd())?;
        let mut unclaimed = FrameSet::full(region.frames());
        let mut abandoned = FrameSet::empty(region.frames());
        let listed = listed.into_iter().flat_map(|(frames, _)| frames);
        listed.filter(|frame| unclaimed.remove(*frame)).for_each(|frame| abandoned.insert(frame));
        let mut umem = Umem::new(region, file, sharing, node);
        umem.inherited = Some((number, unclaimed));
        umem.abandon(None, abandoned);
        let member = umem.admit(demand.share, queue);
        umems.push(umem);
        Ok(member)
    }

    /// Saves the region for the next daemon, once, and returns the number by which its sockets name it.
    pub fn save(&self, state: &mut SavedState) -> io::Result<u64> {
        let umems = UMEMS.lock();
        let (number, umem) = (0..)
            .zip(&*umems)
            .find(|(_, umem)| umem.region == self.region)
            .ok_or_else(malformed)?;
        let name = format!("umem/{number}");
        if !state.contains(&name) {
            if !umem.abandoned.is_empty() {
                let frames = umem.abandoned.iter().flat_map(|(_, frames)| frames.iter());
                state.put(format!("{name}/abandoned"), &Vec::from_iter(frames))?;
            }
            state.put_with(name, &umem.sharing, [umem.file.as_fd()])?;
        }
        Ok(number)
    }

    /// The [home](packet::Packet::home) of the packets that it receives.
    pub fn home(&self) -> usize {
        self.region.home()
    }

    /// # Safety
    /// The region must not be used after `self` has been dropped.
    pub unsafe fn region(&self) -> Region {
        self.region
    }

    /// Makes the region a new socket's UMEM.
    pub fn register(&self, socket: BorrowedFd) -> io::Result<()> {
        /// Linux's `xdp_umem_reg`: the address and length; the frame size, headroom and flags.
        #[repr(C)]
        struct Registration([u64; 2], [u32; 4]);
        let memory = [
            self.region.address() as u64,
            (self.region.frames() * self.region.frame_size()) as u64,
        ];
        let frame_size = u32::try_from(self.region.frame_size()).map_err(io::Error::other)?;
        let umem = Registration(memory, [frame_size, 0, 0, 0]);
        let (value, len) = ((&raw const umem).cast(), sys::socklen::<Registration>());
        // SAFETY: the region is mapped. The kernel pins its pages, so it never follows the address
        // again, and it touches only the frames that are put on the socket's rings.
        let result = unsafe {
            libc::setsockopt(socket.as_raw_fd(), libc::SOL_XDP, libc::XDP_UMEM_REG, value, len)
        };
        sys::check(result).map(drop)
    }

    fn with_umem<T>(&self, work: impl FnOnce(&mut Umem) -> T) -> Option<T> {
        UMEMS.lock().iter_mut().find(|umem| umem.region == self.region).map(work)
    }

    /// Takes frames out of an inherited region's unclaimed ones. Fails if any has another owner.
    pub fn claim(&self, frames: &FrameSet) -> bool {
        let claim =
            |umem: &mut Umem| umem.inherited.as_mut().is_some_and(|it| it.1.remove_all(frames));
        self.with_umem(claim) == Some(true)
    }

    /// Keeps frames out of use until the queue is [bound again](Self::free_abandoned).
    ///
    /// # Safety
    /// The frames must have been lent from this region, and have no other owner.
    pub unsafe fn abandon(&self, frames: FrameSet) {
        self.with_umem(|umem| umem.abandon(Some(self.queue), frames));
    }

    /// Frees the frames that earlier sockets of the queue have abandoned, in whichever region.
    ///
    /// # Safety
    /// This member's socket must have been bound. Linux allows that only once the driver has let go.
    pub unsafe fn free_abandoned(&self) {
        for Umem { region, abandoned, spare, .. } in UMEMS.lock().iter_mut() {
            for (_, frames) in abandoned.extract_if(.., |(queue, _)| *queue == Some(self.queue)) {
                // SAFETY: the frames were lent from the region, and the caller vouches for the rest.
                unsafe { region.release(offsets(*region, &frames)) };
                spare.give(frames.len().narrow::<u32>());
            }
        }
    }
}

impl Drop for Membership {
    fn drop(&mut self) {
        self.spare.give(self.share.rx + self.share.tx);
        let mut umems = UMEMS.lock();
        let Some(index) = umems.iter().position(|umem| umem.region == self.region) else { return };
        umems[index].sockets -= 1;
        if umems[index].sockets == 0 {
            let Umem { region, abandoned, inherited, .. } = umems.remove(index);
            let unclaimed = inherited.as_ref().map(|(_, frames)| frames);
            let lent = abandoned.iter().map(|(_, frames)| frames).chain(unclaimed);
            // SAFETY: this was the last member, so nothing takes a frame from the region again.
            // Releasing these only completes the pool's count, and does not touch them.
            unsafe {
                lent.for_each(|frames| region.release(offsets(region, frames)));
                region.close();
            }
        }
    }
}

/// Frees the frames of the inherited regions that no ring has claimed. It ends a takeover, and is
/// for when the old daemon has stopped for good.
pub fn free_inherited_frames() {
    for umem in UMEMS.lock().iter_mut() {
        if let Some((_, unclaimed)) = umem.inherited.take() {
            // SAFETY: the region began with all frames lent, and these have found no other owner.
            unsafe { umem.region.release(offsets(umem.region, &unclaimed)) };
        }
    }
    packet::return_spare_buffers();
}
