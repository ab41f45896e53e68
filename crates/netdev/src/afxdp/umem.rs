//! The frames that AF_XDP sockets share.
//!
//! Every socket registers a whole [`Region`] as its UMEM. A packet then passes between any two
//! sockets of that region without a copy, as with `XDP_SHARED_UMEM`, but the sockets need not be
//! of one mode and may close in any order.
//!
//! Each frame has one owner at a time: the pool, a packet, a ring's `KernelFrames`, or one of the two
//! sets in [`Umem`]. Frames move between owners and are never copied from one to another, so none
//! can be freed twice or used while the kernel has it.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use packet::{FRAME_SIZE, Region};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use takeover::{Descriptors, SavedState};

use super::frame_set::FrameSet;
use super::ring::{RX_FRAMES, TX_FRAMES};
use crate::linux::sys;
use crate::upgrade::malformed;

/// Frames that are left for packets in flight and for the threads' caches.
const SLACK: usize = 4096;
const FRAMES_PER_SOCKET: usize = (RX_FRAMES + TX_FRAMES) as usize;
const SOCKETS_PER_REGION: usize = 9;
/// The kernel counts a whole region against the limit for every socket that registers it. In
/// zero-copy mode it is twice this.
pub const LOCKED_PER_SOCKET: usize = (SOCKETS_PER_REGION * FRAMES_PER_SOCKET + SLACK) * FRAME_SIZE;

/// Which sockets may share a region.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Sharing {
    All,
    /// Those of one port, which has this name and this many queues.
    Port(String, usize),
}

impl Sharing {
    /// Whose the region is, and how many sockets it has room for.
    fn owner_and_room(&self) -> (&str, usize) {
        match self {
            Self::All => ("AF_XDP ports", SOCKETS_PER_REGION),
            Self::Port(name, queues) => (name, SOCKETS_PER_REGION.min(*queues)),
        }
    }
}

struct Umem {
    region: Region,
    /// The region's memory, which the next daemon maps too.
    file: OwnedFd,
    /// During a takeover: the region's number in the old daemon, and the frames that no ring has
    /// claimed yet.
    inherited: Option<(u64, FrameSet)>,
    /// Frames that a closed socket has left with a driver. Linux takes a zero-copy queue from its
    /// driver some time after the close, and does not say when, so they are never used again. The
    /// kernel keeps their pages pinned for as long as it needs them, also once the region is gone.
    abandoned: FrameSet,
    sharing: Sharing,
    sockets: usize,
}

static UMEMS: Mutex<Vec<Umem>> = Mutex::new(Vec::new());

impl Umem {
    fn has_room(&self) -> bool {
        let needed = (self.sockets + 1) * FRAMES_PER_SOCKET + SLACK + self.abandoned.len();
        self.inherited.is_none() && needed <= self.region.frames()
    }

    fn admit(&mut self) -> Membership {
        self.sockets += 1;
        Membership(self.region)
    }
}

/// The offset of each of the frames, highest first, so that a pool hands out the lowest first.
pub fn offsets(region: Region, frames: &FrameSet) -> impl Iterator<Item = u64> + Clone {
    frames.iter().rev().map(move |frame| (frame * region.frame_size()) as u64)
}

/// One socket's place in a region. The region stays mapped until the last of these is dropped.
pub struct Membership(Region);

impl Membership {
    /// Makes room for one socket, in the fullest region that has some.
    pub fn new(sharing: &Sharing, frame_size: usize) -> io::Result<Self> {
        let mut umems = UMEMS.lock();
        let fits = |umem: &&mut Umem| {
            umem.sharing == *sharing && umem.region.frame_size() == frame_size && umem.has_room()
        };
        if let Some(umem) = umems.iter_mut().filter(fits).max_by_key(|umem| umem.sockets) {
            return Ok(umem.admit());
        }
        let (owner, room) = sharing.owner_and_room();
        let frames = room * FRAMES_PER_SOCKET + SLACK;
        let (region, file) = Region::shareable(owner, frames, frame_size)?;
        let (abandoned, sharing) = (FrameSet::empty(frames), sharing.clone());
        umems.push(Umem { region, file, inherited: None, abandoned, sharing, sockets: 1 });
        Ok(Self(region))
    }

    /// For an inherited socket. No frame of its region is free until [`free_inherited_frames`].
    pub fn inherit(number: u64, frame_size: usize, descriptors: &Descriptors) -> io::Result<Self> {
        let mut umems = UMEMS.lock();
        let is_meant = |umem: &&mut Umem| umem.inherited.as_ref().is_some_and(|it| it.0 == number);
        if let Some(umem) = umems.iter_mut().find(is_meant) {
            return Ok(umem.admit());
        }
        let claimed = descriptors.claim_section::<Sharing>(&format!("umem/{number}"))?;
        let (sharing, mut fds) = claimed.ok_or_else(malformed)?;
        let file = fds.pop().ok_or_else(malformed)?;
        let listed =
            descriptors.claim_section::<Vec<usize>>(&format!("umem/{number}/abandoned"))?;
        let region = Region::inherit(sharing.owner_and_room().0, frame_size, file.as_fd())?;
        let mut unclaimed = FrameSet::full(region.frames());
        let mut abandoned = FrameSet::empty(region.frames());
        let listed = listed.into_iter().flat_map(|(frames, _)| frames);
        listed.filter(|frame| unclaimed.remove(*frame)).for_each(|frame| abandoned.insert(frame));
        let inherited = Some((number, unclaimed));
        umems.push(Umem { region, file, inherited, abandoned, sharing, sockets: 1 });
        Ok(Self(region))
    }

    /// Saves the region for the next daemon, once, and returns the number by which its sockets name it.
    pub fn save(&self, state: &mut SavedState) -> io::Result<u64> {
        let umems = UMEMS.lock();
        let (number, umem) =
            (0..).zip(&*umems).find(|(_, umem)| umem.region == self.0).ok_or_else(malformed)?;
        let name = format!("umem/{number}");
        if !state.contains(&name) {
            if umem.abandoned.len() > 0 {
                state.put(format!("{name}/abandoned"), &Vec::from_iter(umem.abandoned.iter()))?;
            }
            state.put_with(name, &umem.sharing, [umem.file.as_fd()])?;
        }
        Ok(number)
    }

    /// # Safety
    /// The region must not be used after `self` has been dropped.
    pub unsafe fn region(&self) -> Region {
        self.0
    }

    /// Makes the region a new socket's UMEM.
    pub fn register(&self, socket: BorrowedFd) -> io::Result<()> {
        /// Linux's `xdp_umem_reg`: the address and length; the frame size, headroom and flags.
        #[repr(C)]
        struct Registration([u64; 2], [u32; 4]);
        let memory = [self.0.address() as u64, (self.0.frames() * self.0.frame_size()) as u64];
        let frame_size = u32::try_from(self.0.frame_size()).map_err(io::Error::other)?;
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
        UMEMS.lock().iter_mut().find(|umem| umem.region == self.0).map(work)
    }

    /// Takes frames out of an inherited region's unclaimed ones. Fails if any has another owner.
    pub fn claim(&self, frames: &FrameSet) -> bool {
        let claim =
            |umem: &mut Umem| umem.inherited.as_mut().is_some_and(|it| it.1.remove_all(frames));
        self.with_umem(claim) == Some(true)
    }

    /// Keeps frames out of use for as long as the region lives.
    ///
    /// # Safety
    /// The frames must have been lent from this region, and have no other owner.
    pub unsafe fn abandon(&self, frames: &FrameSet) {
        self.with_umem(|umem| frames.iter().for_each(|frame| umem.abandoned.insert(frame)));
    }
}

impl Drop for Membership {
    fn drop(&mut self) {
        let mut umems = UMEMS.lock();
        let Some(index) = umems.iter().position(|umem| umem.region == self.0) else { return };
        umems[index].sockets -= 1;
        if umems[index].sockets == 0 {
            let Umem { region, abandoned, inherited, .. } = umems.remove(index);
            let unclaimed = inherited.as_ref().map(|(_, frames)| frames);
            let lent = [Some(&abandoned), unclaimed].into_iter().flatten();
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
