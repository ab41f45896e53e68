//! One AF_XDP socket and its four rings.

use std::io;
use std::mem::ManuallyDrop;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use crossbeam_utils::CachePadded;
use flow::Narrow;
use nix::sys::socket::{MsgFlags, recv, send};
use packet::{BATCH, DropReason, Packet};
use parking_lot::{Mutex, MutexGuard};
use serde::{Deserialize, Serialize};

use super::frames::Frames;
use super::kernel_frames::KernelFrames;
use super::layout::TX_FRAMES;
use super::quota::Quota;
use super::ring::{Consumer, Descriptor, Producer, Rings};
use super::umem::Membership;
use crate::linux::{sockopt, sys};

/// `XDP_PKT_CONTD`: the packet goes on in the next descriptor.
const CONTINUED: u32 = 1;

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
    /// The entries of the receive and fill rings.
    pub rx_ring: u32,
    pub is_inherited: bool,
    pub umem: Arc<Membership>,
}

impl Socket {
    /// Binds a socket to the queue that `umem` is for.
    pub fn open(umem: Arc<Membership>, mode: Mode) -> io::Result<Self> {
        let (frames, rx_ring) = (Frames::suited_to(mode.zero_copy), umem.share.rx_ring());
        let shared = ManuallyDrop::new(Shared::open(&umem, rx_ring, mode)?);
        Ok(Self { shared, mode, frames, rx_ring, is_inherited: false, umem })
    }

    /// Maps the rings of another daemon's socket. They are not to be used before [`Self::catch_up`].
    pub fn adopt(
        fd: OwnedFd,
        mode: Mode,
        frames: Frames,
        rx_ring: u32,
        umem: Arc<Membership>,
    ) -> io::Result<Self> {
        let shared = ManuallyDrop::new(Shared::map(fd, &umem, rx_ring)?);
        Ok(Self { shared, mode, frames, rx_ring, is_inherited: true, umem })
    }

    /// The frames that the kernel has for receiving, and then those for sending: a bit for each.
    pub fn lent_frames(&self) -> Vec<u8> {
        [self.rx().lent.as_bytes(), self.tx().lent.as_bytes()].concat()
    }

    /// Goes to where the other daemon has stopped, given its [`Self::lent_frames`].
    pub fn catch_up(&self, lent: &[u8]) -> Option<()> {
        let (filled, sent) = lent.split_at(lent.len() / 2);
        let (mut rx, mut tx) = (self.rx(), self.tx());
        rx.lent.expect(filled, self.rx_ring)?;
        tx.lent.expect(sent, TX_FRAMES)?;
        rx.received.resume();
        rx.fill.resume();
        tx.queued.resume();
        tx.completed.resume();
        Some(())
    }

    /// Takes the frames that the last [`Self::catch_up`] named, once the other daemon has stopped for good.
    pub fn inherit_frames(&self) -> Option<()> {
        let (rx, tx) = (&mut *self.rx(), &mut *self.tx());
        let inherited = rx.lent.inherit().and(tx.lent.inherit());
        rx.quota.cover(rx.lent.count());
        tx.quota.cover(tx.lent.count());
        inherited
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
        let statistics = sockopt::XDP_STATISTICS.get(self);
        statistics.map_or(0, |[dropped, _, _, ring_full, ..]| dropped + ring_full)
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
        let shared = unsafe { ManuallyDrop::take(&mut self.shared) };
        // In zero-copy mode the driver may go on using the frames, so dropping abandons them.
        if !self.mode.zero_copy {
            // SAFETY: in copy mode, closing the socket waits until no processor uses its frames.
            unsafe { shared.close_and_free() }
        }
    }
}

impl Shared {
    fn open(umem: &Arc<Membership>, rx_ring: u32, mode: Mode) -> io::Result<Self> {
        let (ifindex, queue) = umem.queue;
        let fd = sys::raw_socket(libc::AF_XDP, 0)?;
        umem.register(fd.as_fd())?;
        Rings::create(fd.as_fd(), rx_ring)?;
        // Kernels without this option send 32 frames a call, which only takes more calls.
        sockopt::XDP_MAX_TX_SKB_BUDGET.set(&fd, TX_FRAMES).ok();
        sockopt::grow_send_buffer(&fd, 4 << 20)?;

        let shared = Self::map(fd, umem, rx_ring)?;
        let flag = |wanted: bool, flag: u16| if wanted { flag } else { 0 };
        let address = libc::sockaddr_xdp {
            sxdp_family: libc::AF_XDP.narrow::<u16>(),
            sxdp_flags: if mode.zero_copy { libc::XDP_ZEROCOPY } else { libc::XDP_COPY }
                | flag(mode.multi_buffer, libc::XDP_USE_SG)
                | flag(mode.need_wakeup, libc::XDP_USE_NEED_WAKEUP),
            sxdp_ifindex: ifindex,
            sxdp_queue_id: queue,
            sxdp_shared_umem_fd: 0,
        };
        // A driver fills its own ring as the socket is bound, and drops what comes if it could not.
        shared.rx.lock().refill();
        match sys::bind(&shared.fd, &address) {
            Ok(()) => {
                // SAFETY: the socket is bound.
                unsafe { umem.free_abandoned() };
                shared.rx.lock().refill();
                Ok(shared)
            }
            Err(error) => {
                // SAFETY: a bind that fails leaves the driver with none of the frames.
                unsafe { shared.close_and_free() };
                Err(error)
            }
        }
    }

    /// # Safety
    /// The kernel must be done with the frames once the socket is closed and unmapped.
    unsafe fn close_and_free(self) {
        let RxRings { received, fill, lent: filled, .. } = self.rx.into_inner().into_inner();
        let TxRings { queued, completed, lent: sent, .. } = self.tx.into_inner().into_inner();
        drop((received, fill, queued, completed, self.fd));
        // SAFETY: the caller vouches for it.
        [filled, sent].into_iter().for_each(|frames| unsafe { frames.free_all() });
    }

    fn map(fd: OwnedFd, umem: &Arc<Membership>, rx_ring: u32) -> io::Result<Self> {
        let Rings { rx, fill, tx, completion } = Rings::map(fd.as_fd(), rx_ring)?;
        let lent = || KernelFrames::new(Arc::clone(umem));
        let quota = |share, most| Quota::new(share, most, umem.spare.clone());
        let rx = RxRings { received: rx, fill, lent: lent(), quota: quota(umem.share.rx, rx_ring) };
        let tx = TxRings {
            queued: tx,
            completed: completion,
            lent: lent(),
            quota: quota(umem.share.tx, TX_FRAMES),
            uncounted: (0, 0),
        };
        Ok(Self { rx: Mutex::new(rx).into(), tx: Mutex::new(tx).into(), fd })
    }
}

pub struct RxRings {
    received: Consumer<Descriptor>,
    fill: Producer<u64>,
    lent: KernelFrames,
    quota: Quota,
}

impl RxRings {
    #[inline]
    pub fn waiting(&self) -> u32 {
        self.received.available()
    }

    /// Whether the kernel may have dropped frames for want of buffers.
    #[inline]
    pub fn may_have_overrun(&self) -> bool {
        self.waiting() >= self.quota.frames() / 2
    }

    /// Passes `take` up to `limit` frames, each with whether its packet goes on in the next. The
    /// last packet is finished beyond that, so that no later daemon finds half of one in the ring.
    #[inline]
    pub fn receive(&mut self, limit: usize, mut take: impl FnMut(Option<Packet>, bool)) {
        let waiting = self.waiting();
        if waiting > 0 {
            self.quota.note(waiting > self.quota.frames() / 4);
        }
        let mut left = waiting.min(limit.saturate::<u32>());
        while left > 0 {
            let Descriptor { offset, len, options } = self.received.pop();
            let continued = options & CONTINUED != 0;
            // SAFETY: the kernel has put the frame on the receive ring.
            take(unsafe { self.lent.take_packet(offset, len as usize) }, continued);
            left -= u32::from(!continued || left > 1 || self.waiting() == 0);
        }
        self.received.release();
    }

    /// Replaces the frames that have been received, a batch at a time.
    #[inline]
    pub fn refill(&mut self) {
        while self.is_short_of_frames() && self.fill.room() >= BATCH.narrow::<u32>() {
            if self.lent.lend_empty(BATCH, |offset| self.fill.push(offset)) == 0 {
                return;
            }
            self.fill.publish();
        }
    }

    #[inline]
    fn is_short_of_frames(&self) -> bool {
        self.lent.count() + BATCH.narrow::<u32>() <= self.quota.frames()
    }

    /// Whether the kernel has no frame to receive into, so that nothing could wake a sleeper.
    pub fn is_starved(&self) -> bool {
        self.lent.count() == 0
    }

    #[inline]
    pub fn needs_wakeup(&self) -> bool {
        self.fill.needs_wakeup()
    }
}

pub struct TxRings {
    queued: Producer<Descriptor>,
    completed: Consumer<u64>,
    lent: KernelFrames,
    quota: Quota,
    /// The packets and bytes that a busy device has left in the ring, in copy mode.
    pub uncounted: (u64, u64),
}

impl TxRings {
    /// Counts frames until they complete, so that the completion ring can never overflow.
    #[inline]
    pub fn room(&self) -> usize {
        self.quota.frames().saturating_sub(self.lent.count()).min(self.queued.room()) as usize
    }

    /// Tells the [`Quota`] of a batch, or that a frame has found no room.
    #[inline]
    pub fn note_use(&mut self, is_full: bool) {
        self.quota.note(is_full || self.lent.count() > self.quota.frames() / 2);
    }

    /// The packets and bytes that the kernel has not taken.
    #[cold]
    pub fn untaken(&self) -> (u64, u64) {
        self.queued.pushed().take(self.backlog() as usize).fold(
            (0, 0),
            |(packets, bytes), piece| {
                (packets + u64::from(piece.options & CONTINUED == 0), bytes + u64::from(piece.len))
            },
        )
    }

    #[inline]
    pub fn copy(&self, frame: &[u8]) -> Result<Packet, DropReason> {
        self.lent.copy(frame)
    }

    /// Queues one frame. There must be [`TxRings::room`].
    #[inline]
    pub fn push(&mut self, frame: Packet, continued: bool) -> Result<(), DropReason> {
        let (len, options) = (frame.len().narrow::<u32>(), if continued { CONTINUED } else { 0 });
        self.queued.push(Descriptor { offset: self.lent.lend(frame)?, len, options });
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
        // Read before the frames are visible, the flag could be older than the driver's last look.
        std::sync::atomic::fence(std::sync::atomic::Ordering::SeqCst);
        self.queued.needs_wakeup()
    }

    /// Changes whenever the kernel is seen to have taken frames.
    #[inline]
    pub fn progress(&self) -> (u32, u32) {
        (self.backlog(), self.completed.available())
    }

    /// The length of the packet that the kernel was done with last.
    #[cold]
    pub fn last_len(&self) -> u64 {
        let last = self.completed.latest();
        let pieces = self.queued.pushed().skip_while(|it| Some(it.offset) != last).enumerate();
        let frame = pieces.take_while(|(back, it)| *back == 0 || it.options & CONTINUED != 0);
        frame.map(|(_, piece)| u64::from(piece.len)).sum()
    }

    /// Frees the frames that have been sent.
    #[inline]
    pub fn reclaim(&mut self) {
        let count = self.completed.available();
        if count > 0 {
            // SAFETY: the kernel has put the frames on the completion ring.
            unsafe { self.lent.free((0..count).map(|_| self.completed.pop())) };
            self.completed.release();
        }
    }
}
