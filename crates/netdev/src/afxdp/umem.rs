//! The frames that AF_XDP sockets share.
//!
//! Every socket registers a whole [`Region`] as its UMEM. A packet then passes between any two
//! sockets of that region without a copy, as with `XDP_SHARED_UMEM`, but the sockets need not be
//! of one mode and may close in any order.

use std::time::{Duration, Instant};
use std::{io, iter};

use arrayvec::ArrayVec;
use packet::{BATCH, DropReason, FRAME_SIZE, Packet, Region};
use parking_lot::Mutex;

use super::socket::{RX_FRAMES, TX_FRAMES};

/// Frames that are left for packets in flight and for the threads' caches.
const SLACK: usize = 4096;
const SOCKETS_PER_REGION: usize = (Region::FRAMES - SLACK) / (RX_FRAMES + TX_FRAMES) as usize;
/// The kernel takes a zero-copy queue from its driver only some time after the socket closes.
const QUARANTINE: Duration = Duration::from_secs(5);

struct Registry {
    /// Each region with the number of sockets that use it.
    regions: Vec<(Region, usize)>,
    quarantined: Vec<(Instant, Region, Vec<u64>)>,
}

static REGISTRY: Mutex<Registry> =
    Mutex::new(Registry { regions: Vec::new(), quarantined: Vec::new() });

impl Registry {
    /// # Safety
    /// The frames must be lent from `region` to a socket that the kernel is done with.
    unsafe fn leave(&mut self, region: Region, frames: Vec<u64>) {
        // SAFETY: the caller vouches for the frames.
        unsafe { region.release(frames.into_iter()) };
        self.regions
            .iter_mut()
            .filter(|(known, _)| *known == region)
            .for_each(|(_, users)| *users -= 1);
    }
}

/// Makes room for one socket, in the fullest region that has some.
pub fn join() -> io::Result<Region> {
    let mut registry = REGISTRY.lock();
    while registry.quarantined.first().is_some_and(|(since, ..)| since.elapsed() > QUARANTINE) {
        let (_, region, frames) = registry.quarantined.remove(0);
        // SAFETY: the quarantine is over.
        unsafe { registry.leave(region, frames) };
    }
    let open = registry.regions.iter_mut().filter(|(_, users)| *users < SOCKETS_PER_REGION);
    if let Some((region, users)) = open.max_by_key(|(_, users)| *users) {
        *users += 1;
        return Ok(*region);
    }
    let region = Region::new()?;
    registry.regions.push((region, 1));
    Ok(region)
}

/// Undoes [`join`], and frees what the socket's rings still held.
///
/// # Safety
/// The socket that the frames were lent to must be closed and unmapped.
pub unsafe fn leave(region: Region, loans: &[&Loans], zero_copy: bool) {
    let frames = loans.iter().flat_map(|loans| loans.outstanding()).collect();
    let mut registry = REGISTRY.lock();
    if zero_copy {
        registry.quarantined.push((Instant::now(), region, frames));
    } else {
        // SAFETY: in copy mode, closing waits until no processor uses the frames.
        unsafe { registry.leave(region, frames) };
    }
}

/// The frames that one ring has lent to the kernel. Only those are taken back, and only once.
pub struct Loans {
    region: Region,
    lent: Box<[u64; Region::FRAMES / 64]>,
    count: u32,
}

impl Loans {
    pub fn new(region: Region) -> Self {
        Self { region, lent: Box::new([0; _]), count: 0 }
    }

    #[inline]
    pub fn count(&self) -> u32 {
        self.count
    }

    #[inline]
    fn note(&mut self, offset: u64) {
        let frame = offset as usize / FRAME_SIZE;
        self.lent[frame / 64] |= 1 << (frame % 64);
        self.count += 1;
    }

    #[inline]
    fn settle(&mut self, offset: u64) -> bool {
        let frame = offset as usize / FRAME_SIZE;
        let bit = 1 << (frame % 64);
        let Some(word) = self.lent.get_mut(frame / 64).filter(|word| **word & bit != 0) else {
            return false;
        };
        *word &= !bit;
        self.count -= 1;
        true
    }

    fn outstanding(&self) -> impl Iterator<Item = u64> {
        let frames =
            (0..Region::FRAMES).filter(|frame| self.lent[frame / 64] >> (frame % 64) & 1 != 0);
        frames.map(|frame| (frame * FRAME_SIZE) as u64)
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
        let within = offset as usize % FRAME_SIZE;
        let fits = (64..=FRAME_SIZE - 64).contains(&within) && within + len <= FRAME_SIZE;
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
