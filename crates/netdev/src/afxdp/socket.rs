//! One AF_XDP socket and its four rings.

use std::io;
use std::mem::ManuallyDrop;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use crossbeam_utils::CachePadded;
use handover::Descriptors;
use nix::sys::socket::{MsgFlags, recv, send};
use packet::{BATCH, DropReason, Packet, Region};
use parking_lot::{Mutex, MutexGuard};
use serde::{Deserialize, Serialize};
use zerocopy::FromBytes;

use super::frames::Frames;
use super::ring::{Offsets, Ring};
use super::umem::{self, Loans, Sharing};
use crate::linux::sys;

pub const RX_FRAMES: u32 = 2048;
pub const TX_FRAMES: u32 = 1024;
const MAX_TX_BUDGET: i32 = 9;
const CONTINUED: u32 = 1;

#[derive(Clone, Copy, FromBytes)]
#[repr(C)]
struct Descriptor {
    offset: u64,
    len: u32,
    options: u32,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Mode {
    pub zero_copy: bool,
    /// A packet may span several frames.
    pub multi_buffer: bool,
    pub need_wakeup: bool,
}

/// What the kernel shares with us. Dropping it closes the socket.
struct Shared {
    rx: CachePadded<Mutex<RxRings>>,
    tx: CachePadded<Mutex<TxRings>>,
    fd: OwnedFd,
}

pub struct Socket {
    shared: ManuallyDrop<Shared>,
    pub mode: Mode,
    pub frames: Frames,
    pub is_inherited: bool,
}

impl Socket {
    pub fn open(ifindex: u32, queue: u32, mode: Mode, sharing: &Sharing) -> io::Result<Self> {
        let frames = Frames::suited_to(mode.zero_copy);
        let region = umem::join(sharing, frames.size)?;
        // SAFETY: no frame has been lent.
        let leave = |_: &io::Error| unsafe { umem::leave(region, &[], false) };
        let shared = Shared::open(region, ifindex, queue, mode).inspect_err(leave)?;
        let socket = Self { shared: ManuallyDrop::new(shared), mode, frames, is_inherited: false };
        socket.rx().refill();
        Ok(socket)
    }

    /// Maps the rings of another daemon's socket. They are not to be used before [`Self::catch_up`].
    pub fn adopt(
        fd: OwnedFd,
        mode: Mode,
        frames: Frames,
        umem: u64,
        descriptors: &Descriptors,
    ) -> io::Result<Self> {
        let region = umem::join_inherited(umem, frames.size, descriptors)?;
        // SAFETY: no frame has been lent.
        let leave = |_: &io::Error| unsafe { umem::leave(region, &[], false) };
        let shared = Shared::map(fd, region).inspect_err(leave)?;
        Ok(Self { shared: ManuallyDrop::new(shared), mode, frames, is_inherited: true })
    }

    /// The frames that the kernel has for receiving, and then those for sending: a bit for each.
    pub fn loans(&self) -> Vec<u8> {
        [self.rx().loans.as_bytes(), self.tx().loans.as_bytes()].concat()
    }

    /// Goes to where the other daemon has stopped, given its [`Self::loans`].
    pub fn catch_up(&self, loans: &[u8]) -> Option<()> {
        let (filled, sent) = loans.split_at(loans.len() / 2);
        let (mut rx, mut tx) = (self.rx(), self.tx());
        rx.loans.replace(filled, RX_FRAMES)?;
        tx.loans.replace(sent, TX_FRAMES)?;
        rx.received.resume_popping();
        rx.fill.resume_pushing();
        tx.queued.resume_pushing();
        tx.completed.resume_popping();
        Some(())
    }

    pub fn declare_loans(&self) {
        umem::declare(&self.rx().loans);
        umem::declare(&self.tx().loans);
    }

    #[inline]
    pub fn rx(&self) -> MutexGuard<'_, RxRings> {
        self.shared.rx.lock()
    }

    #[inline]
    pub fn tx(&self) -> MutexGuard<'_, TxRings> {
        self.shared.tx.lock()
    }

    /// Tells the driver that there are frames to receive into.
    pub fn wake_rx(&self) {
        recv(self.shared.fd.as_raw_fd(), &mut [], MsgFlags::MSG_DONTWAIT).ok();
    }

    /// The kernel unbinds the socket for good when its device leaves the namespace.
    pub fn is_bound(&self) -> bool {
        recv(self.shared.fd.as_raw_fd(), &mut [], MsgFlags::MSG_DONTWAIT) != Err(nix::Error::ENXIO)
    }

    /// Has the kernel send what is in the transmit ring.
    #[inline]
    pub fn wake_tx(&self) -> nix::Result<()> {
        send(self.shared.fd.as_raw_fd(), &[], MsgFlags::MSG_DONTWAIT).map(drop)
    }

    /// How many frames the kernel has had no room for.
    pub fn overruns(&self) -> u64 {
        let statistics = sys::get_option(self, libc::SOL_XDP, libc::XDP_STATISTICS);
        statistics.map_or(0, |[dropped, _, _, ring_full, ..]: [u64; 6]| dropped + ring_full)
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.shared.fd.as_fd()
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        // SAFETY: the field is not used again.
        let Shared { rx, tx, fd } = unsafe { ManuallyDrop::take(&mut self.shared) };
        let RxRings { received, fill, loans: filled } = rx.into_inner().into_inner();
        let TxRings { queued, completed, loans: sent } = tx.into_inner().into_inner();
        drop((received, fill, queued, completed, fd));
        // SAFETY: the socket is closed and unmapped.
        unsafe { umem::leave(filled.region(), &[&filled, &sent], self.mode.zero_copy) };
    }
}

impl Shared {
    fn open(region: Region, ifindex: u32, queue: u32, mode: Mode) -> io::Result<Self> {
        #[repr(C)]
        struct Registration([u64; 2], [u32; 4]);
        let fd = sys::raw_socket(libc::AF_XDP, 0)?;
        let memory = [region.address() as u64, (region.frames() * region.frame_size()) as u64];
        // The kernel keeps this address, which is sound because a region outlives its sockets.
        let umem = Registration(memory, [region.frame_size() as u32, 0, 0, 0]);
        sys::set_option(&fd, libc::SOL_XDP, libc::XDP_UMEM_REG, &umem)?;
        for (ring, size) in [
            (libc::XDP_RX_RING, RX_FRAMES),
            (libc::XDP_UMEM_FILL_RING, RX_FRAMES),
            (libc::XDP_TX_RING, TX_FRAMES),
            (libc::XDP_UMEM_COMPLETION_RING, TX_FRAMES),
        ] {
            sys::set_option(&fd, libc::SOL_XDP, ring, &size)?;
        }
        // Kernels without this option send 32 frames a call, which only takes more calls.
        sys::set_option(&fd, libc::SOL_XDP, MAX_TX_BUDGET, &TX_FRAMES).ok();
        sys::grow_buffer(&fd, libc::SO_SNDBUFFORCE, libc::SO_SNDBUF, 4 << 20)?;

        let shared = Self::map(fd, region)?;
        let flag = |wanted: bool, flag: u16| if wanted { flag } else { 0 };
        let address = libc::sockaddr_xdp {
            sxdp_family: libc::AF_XDP as u16,
            sxdp_flags: if mode.zero_copy { libc::XDP_ZEROCOPY } else { libc::XDP_COPY }
                | flag(mode.multi_buffer, libc::XDP_USE_SG)
                | flag(mode.need_wakeup, libc::XDP_USE_NEED_WAKEUP),
            sxdp_ifindex: ifindex,
            sxdp_queue_id: queue,
            sxdp_shared_umem_fd: 0,
        };
        sys::bind(&shared.fd, &address).map(|()| shared)
    }

    fn map(fd: OwnedFd, region: Region) -> io::Result<Self> {
        let [received, queued, fill, completed]: [Offsets; 4] =
            sys::get_option(&fd, libc::SOL_XDP, libc::XDP_MMAP_OFFSETS)?;
        let rx = RxRings {
            received: Ring::map(fd.as_fd(), libc::XDP_PGOFF_RX_RING, received)?,
            fill: Ring::map(fd.as_fd(), libc::XDP_UMEM_PGOFF_FILL_RING as i64, fill)?,
            loans: Loans::new(region),
        };
        let completion_page = libc::XDP_UMEM_PGOFF_COMPLETION_RING as i64;
        let tx = TxRings {
            queued: Ring::map(fd.as_fd(), libc::XDP_PGOFF_TX_RING, queued)?,
            completed: Ring::map(fd.as_fd(), completion_page, completed)?,
            loans: Loans::new(region),
        };
        Ok(Self { rx: Mutex::new(rx).into(), tx: Mutex::new(tx).into(), fd })
    }
}

pub struct RxRings {
    received: Ring<Descriptor, RX_FRAMES>,
    fill: Ring<u64, RX_FRAMES>,
    loans: Loans,
}

impl RxRings {
    #[inline]
    pub fn waiting(&self) -> u32 {
        self.received.available()
    }

    /// Passes `take` up to `limit` frames, each with whether its packet goes on in the next. The
    /// last packet is finished beyond that, so that no successor finds half of one in the ring.
    #[inline]
    pub fn receive(&mut self, limit: usize, mut take: impl FnMut(Option<Packet>, bool)) {
        let mut left = self.waiting().min(limit as u32);
        while left > 0 {
            let Descriptor { offset, len, options } = self.received.pop();
            let continued = options & CONTINUED != 0;
            // SAFETY: the kernel has put the frame on the receive ring.
            take(unsafe { self.loans.take_packet(offset, len as usize) }, continued);
            left -= u32::from(!continued || left > 1 || self.waiting() == 0);
        }
        self.received.release();
    }

    /// Replaces the frames that have been received, a batch at a time.
    #[inline]
    pub fn refill(&mut self) {
        while self.is_short_of_frames() && self.fill.room() >= BATCH as u32 {
            if self.loans.lend_empty(BATCH, |offset| self.fill.push(offset)) == 0 {
                return;
            }
            self.fill.publish();
        }
    }

    #[inline]
    fn is_short_of_frames(&self) -> bool {
        self.loans.count() + BATCH as u32 <= RX_FRAMES
    }

    /// Whether the kernel has no frame to receive into, so that nothing could wake a sleeper.
    pub fn is_starved(&self) -> bool {
        self.loans.count() == 0
    }

    #[inline]
    pub fn needs_wakeup(&self) -> bool {
        self.fill.needs_wakeup()
    }
}

pub struct TxRings {
    queued: Ring<Descriptor, TX_FRAMES>,
    completed: Ring<u64, TX_FRAMES>,
    loans: Loans,
}

impl TxRings {
    /// Counts frames until they complete, so that the completion ring can never overflow.
    #[inline]
    pub fn room(&self) -> usize {
        (TX_FRAMES - self.loans.count()).min(self.queued.room()) as usize
    }

    #[inline]
    pub fn region(&self) -> Region {
        self.loans.region()
    }

    /// Queues one frame. There must be [`TxRings::room`].
    #[inline]
    pub fn push(&mut self, frame: Packet, continued: bool) -> Result<(), DropReason> {
        let (len, options) = (frame.len() as u32, if continued { CONTINUED } else { 0 });
        self.queued.push(Descriptor { offset: self.loans.lend(frame)?, len, options });
        Ok(())
    }

    #[inline]
    pub fn publish(&mut self) {
        self.queued.publish();
    }

    #[inline]
    pub fn backlog(&self) -> u32 {
        self.queued.backlog()
    }

    #[inline]
    pub fn needs_wakeup(&self) -> bool {
        self.queued.needs_wakeup()
    }

    /// The length of the frame that the kernel took last.
    pub fn last_len(&self) -> u64 {
        let pieces = self.queued.taken().enumerate();
        let frame = pieces.take_while(|(back, it)| *back == 0 || it.options & CONTINUED != 0);
        frame.map(|(_, piece)| u64::from(piece.len)).sum()
    }

    /// Frees the frames that have been sent.
    #[inline]
    pub fn reclaim(&mut self) {
        let count = self.completed.available();
        if count > 0 {
            // SAFETY: the kernel has put the frames on the completion ring.
            unsafe { self.loans.free((0..count).map(|_| self.completed.pop())) };
            self.completed.release();
        }
    }
}
