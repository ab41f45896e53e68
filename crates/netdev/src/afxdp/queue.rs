//! Receiving and sending batches on an AF_XDP socket.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use flow::Narrow;
use nix::errno::Errno;
use packet::layout::{ETH_HEADER, VLAN_HEADER};
use packet::{BATCH, Batch, DropReason, Drops, Packet};

use super::coalesce::RateMeter;
use super::frames::{CutDetector, LINK_HEADERS};
use super::socket::{Socket, TxRings};
use crate::linux::Interface;
use crate::mtu::Mtu;
use crate::{Link, Receiver, Sent, Transmitter};

/// The kernel builds one packet from at most this many frames.
const MAX_FRAGMENTS: usize = 17;
/// In zero-copy mode no driver pads a frame. Intel's NICs can hang below 17 bytes, and mlx5 needs the
/// first 18 for its descriptor.
const MIN_NIC_FRAME: usize = 18;

/// What the queues need to know of the link.
pub struct LinkState {
    mtu: Arc<Mtu>,
    is_up: AtomicBool,
    has_carrier: AtomicBool,
}

impl LinkState {
    pub fn new(interface: &Interface) -> Self {
        Self { mtu: Arc::clone(&interface.mtu), is_up: false.into(), has_carrier: false.into() }
    }

    pub fn update(&self, link: Link) {
        self.is_up.store(link.admin_up, Relaxed);
        self.has_carrier.store(link.carrier, Relaxed);
    }
}

pub struct RxQueue {
    socket: Arc<Socket>,
    link: Arc<LinkState>,
    /// Senders leave a virtual device their offloads, and descriptors do not say so.
    infers_offloads: bool,
    /// The first frames of a packet.
    partial: Option<Result<Packet, DropReason>>,
    cuts: CutDetector,
    reported_overruns: u64,
    meter: Option<RateMeter>,
}

impl RxQueue {
    pub fn new(
        socket: Arc<Socket>,
        link: Arc<LinkState>,
        infers_offloads: bool,
        meter: Option<RateMeter>,
    ) -> Self {
        let reported_overruns = socket.overruns();
        let cuts = CutDetector::new(socket.frames, socket.mode.multi_buffer);
        Self { socket, link, infers_offloads, partial: None, cuts, reported_overruns, meter }
    }
}

#[cold]
fn join(
    start: Result<Packet, DropReason>,
    next: Result<Packet, DropReason>,
) -> Result<Packet, DropReason> {
    let (mut packet, next) = (start?, next?);
    let len = packet.len();
    packet.pad_to(len + next.len())?;
    packet.data_mut()[len..].copy_from_slice(next.data());
    Ok(packet)
}

/// Recovers the offload requests of the packets from `first` on.
#[inline]
fn infer_offloads(batch: &mut Batch, first: usize, mtu: usize, drops: &mut Drops) {
    // This is a train of UDP datagrams, whose size generic XDP has lost.
    let is_uncut = |packet: &Packet| {
        packet.len() > mtu + LINK_HEADERS + VLAN_HEADER
            && packet.offload().is_some_and(|it| it.gso.is_none())
    };
    batch[first..].iter_mut().for_each(|packet| packet.infer_offload(mtu));
    if batch[first..].iter().any(is_uncut) {
        let (offered, mut places) = (batch.len(), 0..);
        batch.retain(|packet| places.next() < Some(first) || !is_uncut(packet));
        drops.add(DropReason::TooLong, (offered - batch.len()).narrow::<u32>());
    }
}

impl Receiver for RxQueue {
    fn receive(&mut self, batch: &mut Batch) -> Drops {
        let (mut drops, first) = (Drops::default(), batch.len());
        let mut rings = self.socket.rx();
        // Asking costs a system call, and nothing is lost before the ring fills.
        if rings.may_have_overrun() {
            let overruns = self.socket.overruns().max(self.reported_overruns);
            drops.add(
                DropReason::RxQueueFull,
                (overruns - self.reported_overruns).saturate::<u32>(),
            );
            self.reported_overruns = overruns;
        }
        rings.receive(batch.room(), |frame, continued| {
            let mut packet = frame.ok_or(DropReason::DeviceError);
            if let Some(start) = self.partial.take() {
                packet = join(start, packet);
            }
            match packet {
                _ if continued => self.partial = Some(packet),
                Ok(packet) if self.cuts.is_piece(packet.len()) => drops.add(DropReason::TooLong, 1),
                Ok(packet) => {
                    packet.prefetch();
                    batch.push(packet);
                }
                Err(reason) => drops.add(reason, 1),
            }
        });
        rings.refill();
        if self.socket.mode.zero_copy && rings.needs_wakeup() {
            self.socket.wake_rx();
        }
        if let Some(meter) = &mut self.meter {
            meter.note(batch.len() - first);
        }
        if self.infers_offloads {
            infer_offloads(batch, first, self.link.mtu.get(), &mut drops);
        }
        drops
    }

    fn fd(&self) -> Option<BorrowedFd<'_>> {
        Some(self.socket.as_fd())
    }

    fn is_woken_by_sends(&self) -> bool {
        !self.socket.mode.zero_copy
    }

    fn prepare_to_sleep(&mut self) -> bool {
        !self.socket.rx().is_starved()
    }
}

pub struct TxQueue {
    pub socket: Arc<Socket>,
    pub link: Arc<LinkState>,
}

impl TxQueue {
    #[inline]
    fn enqueue(&self, rings: &mut TxRings, frame: Packet) -> Result<(), DropReason> {
        match frame.len() {
            len if len < ETH_HEADER => Err(DropReason::Runt),
            _ if rings.room() == 0 => Err(DropReason::TxQueueFull),
            len if len < MIN_NIC_FRAME && self.socket.mode.zero_copy => {
                let mut padded = frame;
                padded.pad_to(MIN_NIC_FRAME).and_then(|()| rings.push(padded, false))
            }
            len if len <= self.socket.frames.room() => rings.push(frame, false),
            _ => self.enqueue_fragments(rings, &frame),
        }
    }

    #[cold]
    fn enqueue_fragments(&self, rings: &mut TxRings, frame: &Packet) -> Result<(), DropReason> {
        let pieces = frame.data().chunks(self.socket.frames.room());
        let count = pieces.len();
        if !self.socket.mode.multi_buffer || count > MAX_FRAGMENTS {
            return Err(DropReason::TooLong);
        }
        if count > rings.room() {
            return Err(DropReason::TxQueueFull);
        }
        // All are copied first, since half a packet must never reach the ring.
        let mut copies: Batch = pieces.map(|piece| rings.copy(piece)).collect::<Result<_, _>>()?;
        (1..).zip(copies.drain()).try_for_each(|(number, copy)| rings.push(copy, number < count))
    }

    /// Hands the queued frames to the kernel. In copy mode it sends them during the call.
    fn flush(&self, rings: &mut TxRings, sent: &mut Sent) {
        rings.publish();
        if self.socket.mode.zero_copy {
            if !self.socket.mode.need_wakeup || rings.needs_wakeup() {
                self.socket.wake_tx().ok();
            }
        } else {
            self.send_copies(rings, sent);
        }
        rings.reclaim();
    }

    /// For a batch that is cut into more frames than the ring may hold. Says whether that has helped.
    #[cold]
    fn make_room(&self, rings: &mut TxRings, sent: &mut Sent) -> bool {
        self.flush(rings, sent);
        rings.note_use(true);
        rings.room() >= MAX_FRAGMENTS
    }

    /// Calls the kernel for as long as that empties the ring. What a busy device leaves there is not
    /// sent until the next call.
    ///
    /// Older kernels send 32 frames a call, and show how far they have got only once the ring is
    /// empty. So a call that seems to have done nothing is repeated, for a whole batch's worth.
    fn send_copies(&self, rings: &TxRings, sent: &mut Sent) {
        const BLIND_CALLS: usize = BATCH / 32 + 1;
        let mut blind_calls = 0;
        while rings.backlog() > 0 && blind_calls < BLIND_CALLS {
            let before = rings.progress();
            if self.socket.wake_tx() == Err(Errno::EBUSY) {
                // The device has dropped a frame that is in the count.
                sent.packets = sent.packets.saturating_sub(1);
                sent.bytes = sent.bytes.saturating_sub(rings.last_len());
                let has_carrier = self.link.has_carrier.load(Relaxed);
                sent.drops.add(
                    if has_carrier { DropReason::TxQueueFull } else { DropReason::LinkDown },
                    1,
                );
            }
            blind_calls = if rings.progress() == before { blind_calls + 1 } else { 0 };
        }
    }
}

impl Transmitter for TxQueue {
    fn can_backlog(&self) -> bool {
        !self.socket.mode.zero_copy
    }

    fn send(&mut self, batch: &mut Batch) -> Sent {
        let mut sent = Sent::default();
        let is_stopped = self.socket.mode.zero_copy && !self.link.has_carrier.load(Relaxed);
        if is_stopped || !self.link.is_up.load(Relaxed) {
            // The ring would keep them, and send them stale when the device comes up.
            sent.drops.add(DropReason::LinkDown, batch.len().narrow::<u32>());
            batch.clear();
            return sent;
        }
        self.link.mtu.enforce(batch, &mut sent.drops);
        let rings = &mut *self.socket.tx();
        rings.reclaim();
        rings.note_use(false);
        // A frame counts as sent only once the kernel has taken it, since the device may yet drop it.
        (sent.packets, sent.bytes) = std::mem::take(&mut rings.uncounted);
        let mut may_make_room = true;
        for packet in batch.drain() {
            let finished = packet.finish(|frame| {
                let len = frame.len();
                if rings.room() < MAX_FRAGMENTS && may_make_room {
                    may_make_room = self.make_room(rings, &mut sent);
                }
                match self.enqueue(rings, frame) {
                    Ok(()) => sent.count(len),
                    Err(reason) => sent.drops.add(reason, 1),
                }
            });
            finished.unwrap_or_else(|reason| sent.drops.add(reason, 1));
        }
        self.flush(rings, &mut sent);
        if self.can_backlog() && rings.backlog() > 0 {
            let (packets, bytes) = rings.untaken();
            // The last daemon has counted what it left in the ring, or never will.
            rings.uncounted = (packets.min(sent.packets), bytes.min(sent.bytes));
            sent.packets -= rings.uncounted.0;
            sent.bytes -= rings.uncounted.1;
            sent.is_backlogged = true;
        }
        sent
    }
}
