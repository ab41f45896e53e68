//! The frames that AF_XDP sockets share.
//!
//! Every socket registers a whole [`Region`] as its UMEM. A packet then passes between any two
//! sockets of that region without a copy, as with `XDP_SHARED_UMEM`, but the sockets need not be
//! of one mode and may close in any order.

use std::time::Duration;
use std::{io, iter, thread};

use arrayvec::ArrayVec;
use packet::{BATCH, DropReason, FRAME_SIZE, Packet, Region};
use parking_lot::Mutex;

use super::socket::{RX_FRAMES, TX_FRAMES};

/// Frames that are left for packets in flight and for the threads' caches.
const SLACK: usize = 4096;
const FRAMES_PER_SOCKET: usize = (RX_FRAMES + TX_FRAMES) as usize;
const SOCKETS_PER_REGION: usize = 9;
/// The kernel counts a whole region against the limit for every socket that registers it.
pub const LOCKED_PER_SOCKET: usize = (SOCKETS_PER_REGION * FRAMES_PER_SOCKET + SLACK) * FRAME_SIZE;
/// The kernel takes a zero-copy queue from its driver only some time after the socket closes.
const QUARANTINE: Duration = Duration::from_secs(5);

/// Which sockets may share a region.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Sharing {
    All,
    /// Those of one port, which has this name and this many queues.
    Port(String, usize),
}

struct Umem {
    region: Region,
    sharing: Sharing,
    sockets: usize,
}

static UMEMS: Mutex<Vec<Umem>> = Mutex::new(Vec::new());

/// Makes room for one socket, in the fullest region that has some.
pub fn join(sharing: &Sharing) -> io::Result<Region> {
    let (owner, room) = match sharing {
        Sharing::All => ("AF_XDP ports", SOCKETS_PER_REGION),
        Sharing::Port(name, queues) => (name.as_str(), SOCKETS_PER_REGION.min(*queues)),
    };
    let mut umems = UMEMS.lock();
    let open = umems.iter_mut().filter(|umem| umem.sharing == *sharing && umem.sockets < room);
    if let Some(umem) = open.max_by_key(|umem| umem.sockets) {
        umem.sockets += 1;
        return Ok(umem.region);
    }
    let region = Region::new(owner, room * FRAMES_PER_SOCKET + SLACK)?;
    umems.push(Umem { region, sharing: sharing.clone(), sockets: 1 });
    Ok(region)
}

/// Undoes [`join`], and frees what the socket's rings still held.
///
/// # Safety
/// The socket that the frames were lent to must be closed and unmapped.
pub unsafe fn leave(region: Region, loans: &[&Loans], zero_copy: bool) {
    let frames: Vec<_> = loans.iter().flat_map(|loans| loans.outstanding()).collect();
    let release = move || {
        // SAFETY: in copy mode, closing waits until no processor uses the frames. Otherwise the
        // quarantine is over.
        unsafe { region.release(frames.into_iter()) };
        packet::return_spare_buffers();
        UMEMS.lock().retain_mut(|umem| {
            umem.sockets -= usize::from(umem.region == region);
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
        let frames = (0..self.region.frames())
            .filter(|frame| self.lent[frame / 64] >> (frame % 64) & 1 != 0);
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
