//! The frames that AF_XDP sockets share.
//!
//! Every socket registers a whole [`Region`] as its UMEM. A packet then passes between any two
//! sockets of that region without a copy, as with `XDP_SHARED_UMEM`, but the sockets need not be
//! of one mode and may close in any order.

use std::fs::File;
use std::os::fd::AsFd;
use std::time::Duration;
use std::{io, iter, thread};

use arrayvec::ArrayVec;
use handover::{Descriptors, Parcels};
use nix::sys::memfd::{MFdFlags, memfd_create};
use packet::{BATCH, DropReason, FRAME_SIZE, Packet, Region};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use zerocopy::IntoBytes;

use super::socket::{RX_FRAMES, TX_FRAMES};
use crate::upgrade::malformed;

/// Frames that are left for packets in flight and for the threads' caches.
const SLACK: usize = 4096;
const FRAMES_PER_SOCKET: usize = (RX_FRAMES + TX_FRAMES) as usize;
const SOCKETS_PER_REGION: usize = 9;
/// The kernel counts a whole region against the limit for every socket that registers it. In
/// zero-copy mode it is twice this.
pub const LOCKED_PER_SOCKET: usize = (SOCKETS_PER_REGION * FRAMES_PER_SOCKET + SLACK) * FRAME_SIZE;
/// The kernel takes a zero-copy queue from its driver only some time after the socket closes.
const QUARANTINE: Duration = Duration::from_secs(5);

/// Which sockets may share a region.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Sharing {
    All,
    /// Those of one port, which has this name and this many queues.
    Port(String, usize),
}

impl Sharing {
    /// Whose the region is, and how many sockets it has room for.
    fn terms(&self) -> (&str, usize) {
        match self {
            Self::All => ("AF_XDP ports", SOCKETS_PER_REGION),
            Self::Port(name, queues) => (name, SOCKETS_PER_REGION.min(*queues)),
        }
    }
}

struct Umem {
    region: Region,
    /// The region's memory, which a successor maps too.
    file: File,
    /// While another daemon uses it: its number there, and the frames that are known to be lent.
    inherited: Option<(u64, Loans)>,
    /// How many of the sockets have closed, and may have left frames with a driver.
    closing: usize,
    sharing: Sharing,
    sockets: usize,
}

static UMEMS: Mutex<Vec<Umem>> = Mutex::new(Vec::new());

/// Makes room for one socket, in the fullest region that has some.
pub fn join(sharing: &Sharing, frame_size: usize) -> io::Result<Region> {
    let (owner, room) = sharing.terms();
    let mut umems = UMEMS.lock();
    let has_room =
        |umem: &&mut Umem| umem.sockets < room && umem.closing == 0 && umem.inherited.is_none();
    let fits =
        |umem: &&mut Umem| umem.sharing == *sharing && umem.region.frame_size() == frame_size;
    let open = umems.iter_mut().filter(fits).filter(has_room);
    if let Some(umem) = open.max_by_key(|umem| umem.sockets) {
        umem.sockets += 1;
        return Ok(umem.region);
    }
    let frames = room * FRAMES_PER_SOCKET + SLACK;
    let file = File::from(memfd_create("turnout-umem", MFdFlags::MFD_CLOEXEC)?);
    file.set_len((frames * frame_size) as u64)?;
    let region = Region::in_file(owner, frames, frame_size, file.as_fd(), false)?;
    let sharing = sharing.clone();
    umems.push(Umem { region, file, inherited: None, closing: 0, sharing, sockets: 1 });
    Ok(region)
}

/// Saves a region for a successor, once, and returns the number by which its sockets name it.
pub fn save(region: Region, state: &mut Parcels) -> io::Result<u64> {
    let umems = UMEMS.lock();
    let (number, umem) =
        (0..).zip(&*umems).find(|(_, umem)| umem.region == region).ok_or_else(malformed)?;
    // The successor would take that socket's frames to be free.
    if umems.iter().any(|umem| umem.closing > 0) {
        return Err(io::Error::other("an AF_XDP port has just closed; try again in five seconds"));
    }
    let name = format!("umem/{number}");
    if !state.contains(&name) {
        state.put_with(name, &umem.sharing, [umem.file.as_fd()])?;
    }
    Ok(number)
}

/// As [`join`], for an inherited socket. No frame is free until [`free_inherited_frames`].
pub fn join_inherited(
    number: u64,
    frame_size: usize,
    descriptors: &Descriptors,
) -> io::Result<Region> {
    let mut umems = UMEMS.lock();
    let is_meant = |umem: &&mut Umem| umem.inherited.as_ref().is_some_and(|it| it.0 == number);
    if let Some(umem) = umems.iter_mut().find(is_meant) {
        umem.sockets += 1;
        return Ok(umem.region);
    }
    let claimed = descriptors.claim_section::<Sharing>(&format!("umem/{number}"))?;
    let (sharing, mut fds) = claimed.ok_or_else(malformed)?;
    let file = File::from(fds.pop().ok_or_else(malformed)?);
    let frames = file.metadata()?.len() as usize / frame_size;
    let region = Region::in_file(sharing.terms().0, frames, frame_size, file.as_fd(), true)?;
    let inherited = Some((number, Loans::new(region)));
    umems.push(Umem { region, file, inherited, closing: 0, sharing, sockets: 1 });
    Ok(region)
}

/// Keeps the frames of an inherited ring from [`free_inherited_frames`].
pub fn declare(loans: &Loans) {
    let mut umems = UMEMS.lock();
    let umem = umems.iter_mut().find(|umem| umem.region == loans.region);
    if let Some((_, all)) = umem.and_then(|umem| umem.inherited.as_mut()) {
        all.lent.iter_mut().zip(&loans.lent).for_each(|(all, some)| *all |= some);
    }
}

/// Frees all frames of the inherited regions but those [declared](declare).
pub fn free_inherited_frames() {
    for (_, all) in UMEMS.lock().iter_mut().filter_map(|umem| umem.inherited.take()) {
        let free = (0..all.region.frames()).rev().filter(|frame| !all.has(*frame));
        // SAFETY: the region began with all frames lent. These are on no ring, and the last daemon
        // has stopped for good.
        unsafe { all.region.release(free.map(|frame| (frame * all.region.frame_size()) as u64)) };
    }
    packet::return_spare_buffers();
}

/// Undoes [`join`], and frees what the socket's rings still held.
///
/// # Safety
/// The socket that the frames were lent to must be closed and unmapped.
pub unsafe fn leave(region: Region, loans: &[&Loans], zero_copy: bool) {
    let frames: Vec<_> = loans.iter().flat_map(|loans| loans.outstanding()).collect();
    UMEMS.lock().iter_mut().for_each(|umem| umem.closing += usize::from(umem.region == region));
    let release = move || {
        // SAFETY: in copy mode, closing waits until no processor uses the frames. Otherwise the
        // quarantine is over.
        unsafe { region.release(frames.into_iter()) };
        packet::return_spare_buffers();
        UMEMS.lock().retain_mut(|umem| {
            umem.sockets -= usize::from(umem.region == region);
            umem.closing -= usize::from(umem.region == region);
            if umem.sockets == 0 {
                // SAFETY: its last socket has gone, and it is about to be forgotten.
                unsafe { umem.region.close() };
            }
            umem.sockets > 0
        });
    };
    if !zero_copy {
        return release();
    }
    // Without a thread the frames are lost, which is safe.
    let quarantine = thread::Builder::new().name("xdp-quarantine".into());
    _ = quarantine.spawn(|| {
        thread::sleep(QUARANTINE);
        release();
    });
}

/// The frames that one ring has lent to the kernel. Only those are taken back, and only once.
pub struct Loans {
    region: Region,
    lent: Box<[u64]>,
    count: u32,
}

impl Loans {
    pub fn new(region: Region) -> Self {
        Self { region, lent: vec![0; region.frames().div_ceil(64)].into(), count: 0 }
    }

    #[inline]
    pub fn count(&self) -> u32 {
        self.count
    }

    #[inline]
    fn note(&mut self, offset: u64) {
        let (frame, _) = self.region.locate(offset);
        self.lent[frame / 64] |= 1 << (frame % 64);
        self.count += 1;
    }

    #[inline]
    fn settle(&mut self, offset: u64) -> bool {
        let (frame, _) = self.region.locate(offset);
        let bit = 1 << (frame % 64);
        let Some(word) = self.lent.get_mut(frame / 64).filter(|word| **word & bit != 0) else {
            return false;
        };
        *word &= !bit;
        self.count -= 1;
        true
    }

    fn has(&self, frame: usize) -> bool {
        self.lent[frame / 64] >> (frame % 64) & 1 != 0
    }

    pub fn as_bytes(&self) -> &[u8] {
        self.lent.as_bytes()
    }

    /// Takes on another daemon's, unless they cannot be those of a ring of `size` here.
    pub fn replace(&mut self, bytes: &[u8], size: u32) -> Option<()> {
        let own = Some(self.lent.as_mut_bytes()).filter(|own| own.len() == bytes.len())?;
        own.copy_from_slice(bytes);
        self.count = self.lent.iter().map(|word| word.count_ones()).sum();
        (self.count <= size).then_some(())
    }

    fn outstanding(&self) -> impl Iterator<Item = u64> {
        let frames = (0..self.region.frames()).filter(|frame| self.has(*frame));
        frames.map(|frame| (frame * self.region.frame_size()) as u64)
    }

    /// Lends up to `count` empty frames, and says how many.
    #[inline]
    pub fn lend_empty(&mut self, count: usize, mut to: impl FnMut(u64)) -> usize {
        self.region.lend_frames(count.min(BATCH), |offset| {
            self.note(offset);
            to(offset);
        })
    }

    #[inline]
    pub fn lend(&mut self, packet: Packet) -> Result<u64, DropReason> {
        self.region.lend(packet).inspect(|offset| self.note(*offset))
    }

    pub fn region(&self) -> Region {
        self.region
    }

    /// # Safety
    /// The kernel must have returned the frame.
    #[inline]
    pub unsafe fn take_packet(&mut self, offset: u64, len: usize) -> Option<Packet> {
        let (_, within) = self.region.locate(offset);
        let fits =
            (64..=FRAME_SIZE - 64).contains(&within) && within + len <= self.region.frame_size();
        // SAFETY: the frame was lent from here, is back, and holds the data.
        (fits && self.settle(offset)).then(|| unsafe { self.region.packet(offset, len) })
    }

    /// # Safety
    /// The kernel must have returned the frames.
    #[inline]
    pub unsafe fn free(&mut self, mut offsets: impl Iterator<Item = u64>) {
        loop {
            let settled = iter::from_fn(|| offsets.find(|offset| self.settle(*offset)));
            let frames: ArrayVec<u64, BATCH> = settled.take(BATCH).collect();
            // SAFETY: the frames were lent from here, and are back.
            unsafe { self.region.release(frames.iter().copied()) };
            if !frames.is_full() {
                return;
            }
        }
    }
}
