//! Copies frames from and to a guest's buffers, a batch at a time.
//!
//! Each way has two passes. The first takes buffers and prefetches them, so that their cache
//! misses overlap, and the second copies.

use std::fs::File;
use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::{Ordering::SeqCst, fence};

use arrayvec::ArrayVec;
use flow::Narrow;
use packet::{BATCH, Batch, Buffers, DropReason, Drops, Packet};
use zerocopy::{FromBytes, IntoBytes};

use super::counters::Counters;
use super::features::{Features, LONG_HEADER};
use super::memory::{DirtyLog, Memory, Span};
use super::ring::{Chain, ChainWalker, Cursor, Fault, MAX_CHAIN, MAX_SIZE, Ring, Spans};
use crate::Sent;
use crate::vnet::{self, BATCH_BYTES, Header};

const CACHE_LINE: usize = 64;
/// Longer than any command of the control queue that the switch knows.
const MAX_COMMAND: usize = 8;

/// Each has at least one span, and none is taken once half the spans are in use.
type Chains = ArrayVec<Chain, { MAX_CHAIN + 1 }>;

/// A running virtqueue of either layout.
pub trait Transfer: Send {
    fn receive(
        &mut self,
        batch: &mut Batch,
        drops: &mut Drops,
        counters: &mut Counters,
    ) -> Result<(), Fault>;

    /// The frames must ask for no more than the guest can do. Each is counted in `sent`, unless
    /// there is a fault.
    fn send(
        &mut self,
        frames: &[Packet],
        sent: &mut Sent,
        counters: &mut Counters,
    ) -> Result<(), Fault>;

    /// For the control queue: answers each command with whether `execute` succeeds, and asks for a
    /// kick with the next.
    fn answer(&mut self, execute: &mut dyn FnMut(&[u8]) -> bool) -> Result<(), Fault>;

    /// Asks the guest to kick with its next frame. `false` if there is one already.
    fn prepare_to_sleep(&mut self) -> Result<bool, Fault>;

    /// Leaves the guest with every buffer that has been used, and says where the ring then stands.
    fn settle(&mut self) -> u16;

    fn features(&self) -> Features;
}

/// What every virtqueue of a guest needs: its memory, its features, and the way to interrupt it.
pub struct Guest {
    pub memory: Arc<Memory>,
    /// Only during a migration.
    pub log: Option<Arc<DirtyLog>>,
    pub features: Features,
    /// Interrupts the guest.
    pub call: Option<Arc<File>>,
}

pub struct Queue<R> {
    ring: R,
    guest: Guest,
    written_parts: Vec<(u64, usize)>,
    wants_kick: bool,
}

impl<R: Ring + Send + 'static> Queue<R> {
    pub fn start(mut ring: R, guest: Guest) -> Result<Box<dyn Transfer>, Fault> {
        let written_parts = ring.written_parts(&guest.memory).ok_or(Fault::VringAddresses)?;
        ring.enable_kick(false);
        ring.flush_used();
        let queue = Self { ring, guest, written_parts, wants_kick: false };
        queue.guest.log_ring(&queue.written_parts)?;
        // The previous daemon may have died between publishing used buffers and interrupting the
        // guest.
        queue.guest.interrupt();
        Ok(Box::new(queue))
    }
}

impl Guest {
    fn interrupt(&self) {
        if let Some(mut call) = self.call.as_deref() {
            // This fails only if an interrupt is pending anyway, or the front end has gone.
            call.write_all(&1u64.to_ne_bytes()).ok();
        }
    }

    #[inline]
    fn log_ring(&self, parts: &[(u64, usize)]) -> Result<(), Fault> {
        let Some(log) = &self.log else { return Ok(()) };
        parts.iter().try_for_each(|&(address, len)| log.mark(address, len)).ok_or(Fault::Log)
    }

    #[cold]
    fn log_frame(&self, log: &DirtyLog, spans: &[Span], mut len: usize) -> Result<(), Fault> {
        for span in spans {
            let written = len.min(span.len());
            len -= written;
            let address = self.memory.guest_address(*span);
            address.and_then(|address| log.mark(address, written)).ok_or(Fault::Log)?;
        }
        Ok(())
    }

    /// Reports a memory file that has shrunk in place of any other fault, since the zeros that
    /// replaced it caused that.
    #[inline]
    fn check<T>(&self, result: Result<T, Fault>) -> Result<T, Fault> {
        if self.memory.has_shrunk() { Err(Fault::Shrunk) } else { result }
    }

    /// The frame in a buffer of `len` bytes.
    #[inline(always)]
    fn read(&self, spans: &[Span], len: usize, buffers: Buffers) -> Result<Packet, DropReason> {
        let header_len = self.features.header_len();
        let mut packet = buffers.packet(len.checked_sub(header_len).ok_or(DropReason::Runt)?)?;
        if let [span] = spans
            && !self.features.contains(Features::CSUM)
        {
            // Without negotiated offloads the header holds nothing to read, and it is often on a
            // cache line of its own.
            span.skip(header_len).read(packet.data_mut());
            return Ok(packet);
        }
        let (mut cursor, mut header) = (Cursor::new(spans), [0; LONG_HEADER]);
        cursor.read(&mut header[..header_len]);
        cursor.read(packet.data_mut());
        if self.features.contains(Features::CSUM) {
            // This keeps the compiler from reading the guest's bytes again in place of the copy.
            let header = Header::read_from_prefix(std::hint::black_box(&header))
                .or(Err(DropReason::Runt))?;
            header.0.apply(&mut packet)?;
        }
        Ok(packet)
    }

    /// Writes a frame that takes `count` buffers.
    #[inline(always)]
    fn write(&self, spans: &[Span], count: usize, packet: &Packet) {
        let mut header = [0; LONG_HEADER];
        header[..vnet::HEADER_LEN].copy_from_slice(Header::of(packet).as_bytes());
        header[vnet::HEADER_LEN..].copy_from_slice(&count.narrow::<u16>().to_le_bytes());
        let header_len = self.features.header_len();
        if let [span] = spans
            && header_len == LONG_HEADER
            && span.len() >= LONG_HEADER
        {
            // A recycled buffer often has the right header, whose line the guest can then keep.
            let mut present = [0; LONG_HEADER];
            span.read(&mut present);
            if present != header {
                span.write(&header);
            }
            span.skip(LONG_HEADER).write(packet.data());
        } else {
            let mut cursor = Cursor::new(spans);
            cursor.write(&header[..header_len]);
            cursor.write(packet.data());
        }
    }
}

/// Why buffers for a frame could not be taken.
enum TakeError {
    Buffers,
    /// The next buffer is too small, and they cannot be merged.
    Size,
    /// Too many pieces are in hand.
    Spans,
}

/// The buffers that one round has taken from a ring.
struct TakenBuffers<'m> {
    spans: Spans<'m>,
    chains: Chains,
}

impl<'m> TakenBuffers<'m> {
    /// Takes buffers for `len` bytes, or none.
    #[inline(always)]
    fn reserve(
        &mut self,
        ring: &mut impl Ring,
        guest: &'m Guest,
        len: usize,
    ) -> Result<Option<TakeError>, Fault> {
        let (first_span, first_chain, mut missing) =
            (self.spans.len(), self.chains.len(), len.narrow::<u32>());
        let mut has_polled = false;
        let shortage = loop {
            let Some(walker) = ChainWalker::new(&guest.memory, &mut self.spans, true) else {
                break TakeError::Spans;
            };
            let Some(chain) = ring.take(walker)? else {
                if !std::mem::replace(&mut has_polled, true) && ring.poll(1)? {
                    continue;
                }
                break TakeError::Buffers;
            };
            let continues = self.chains.len() > first_chain;
            self.chains.push(Chain { len: chain.len.min(missing), continues, ..chain });
            missing = missing.saturating_sub(chain.len);
            if missing == 0 {
                let start = self.spans[first_span];
                start.prefetch();
                start.skip(LONG_HEADER).prefetch_to_write();
                start.skip(len.min(LONG_HEADER + 2 * CACHE_LINE) - 1).prefetch_to_write();
                return Ok(None);
            }
            if !guest.features.contains(Features::MRG_RXBUF) {
                break TakeError::Size;
            }
        };
        ring.unpop(&self.chains[first_chain..]);
        self.chains.truncate(first_chain);
        self.spans.truncate(first_span);
        Ok(Some(shortage))
    }
}

impl<R: Ring> Queue<R> {
    #[inline(never)]
    fn receive_batch(
        &mut self,
        batch: &mut Batch,
        drops: &mut Drops,
        counters: &mut Counters,
    ) -> Result<(), Fault> {
        let Self { ring, guest, .. } = self;
        let (mut spans, mut chains, mut bytes) = (Spans::new(), ArrayVec::<Chain, BATCH>::new(), 0);
        while chains.len() < batch.room() && bytes < BATCH_BYTES {
            let first = spans.len();
            let Some(walker) = ChainWalker::new(&guest.memory, &mut spans, false) else { break };
            let Some(chain) = ring.take(walker)? else { break };
            let frame = spans[first].skip(guest.features.header_len());
            frame.prefetch();
            frame.skip(frame.len().min(2 * CACHE_LINE).saturating_sub(1)).prefetch();
            bytes += chain.len as usize;
            chains.push(chain);
        }
        let mut start = 0;
        for chain in &mut chains {
            let pieces = &spans[std::mem::replace(&mut start, chain.end.into())..chain.end.into()];
            match guest.read(pieces, std::mem::take(&mut chain.len) as usize, batch.buffers()) {
                Ok(packet) => {
                    counters.count(&packet);
                    batch.push(packet);
                }
                Err(reason) => drops.add(reason, 1),
            }
        }
        // To keep buffers of several pieces could leave the guest without descriptors.
        let is_plain = spans.len() == chains.len();
        let push_used = if is_plain { R::push_used_lazily } else { R::push_used };
        if push_used(ring, &chains) {
            guest.interrupt();
        }
        guest.log_ring(&self.written_parts)
    }

    /// Sends or drops the first of `frames`, at least one, and says how many.
    fn send_round(
        &mut self,
        frames: &[Packet],
        sent: &mut Sent,
        counters: &mut Counters,
    ) -> Result<usize, Fault> {
        let Self { ring, guest, .. } = self;
        let mut round = TakenBuffers { spans: Spans::new(), chains: Chains::new() };
        let header_len = guest.features.header_len();
        let (mut taken, mut shortage) = (0, None);
        ring.poll(frames.len())?;
        while shortage.is_none()
            && let Some(frame) = frames.get(taken)
        {
            shortage = round.reserve(ring, guest, header_len + frame.len())?;
            taken += usize::from(shortage.is_none());
        }
        let mut start = 0;
        for (chains, frame) in round.chains.chunk_by(|_, next| next.continues).zip(frames) {
            let end = chains[chains.len() - 1].end.into();
            let pieces = &round.spans[std::mem::replace(&mut start, end)..end];
            guest.write(pieces, chains.len(), frame);
            if let Some(log) = &guest.log {
                guest.log_frame(log, pieces, header_len + frame.len())?;
            }
            counters.count(frame);
        }
        if taken > 0 && ring.push_used(&round.chains) {
            guest.interrupt();
        }
        guest.check(guest.log_ring(&self.written_parts))?;
        frames[..taken].iter().for_each(|frame| sent.count(frame.len()));
        let (reason, lost) = match shortage {
            Some(TakeError::Buffers) => (DropReason::TxQueueFull, frames.len() - taken),
            Some(TakeError::Size) => (DropReason::TooLong, 1),
            Some(TakeError::Spans) if taken == 0 => (DropReason::TooLong, 1),
            Some(TakeError::Spans) | None => return Ok(taken),
        };
        sent.drops.add(reason, lost.narrow::<u32>());
        Ok(taken + lost)
    }

    /// `false` if the buffer is for a frame: the ring's partner has not been set up yet.
    fn answer_one(&mut self, execute: &mut dyn FnMut(&[u8]) -> bool) -> Result<bool, Fault> {
        let Self { ring, guest, .. } = self;
        let (mut spans, mut answer) = (Spans::new(), None);
        let walker = ChainWalker::new(&guest.memory, &mut spans, false).ok_or(Fault::Chain)?;
        let Some(chain) = ring.take(walker.with_answer(&mut answer))? else { return Ok(true) };
        let (command, answer) = spans.split_at(answer.ok_or(Fault::Direction)?);
        if command.is_empty() {
            ring.unpop(&[chain]);
            return Ok(false);
        }
        let mut bytes = vec![0; command.iter().map(|it| it.len()).sum::<usize>().min(MAX_COMMAND)];
        Cursor::new(command).read(&mut bytes);
        Cursor::new(answer).write(&[u8::from(!execute(&bytes))]);
        if let Some(log) = &guest.log {
            guest.log_frame(log, answer, 1)?;
        }
        if ring.push_used(&[Chain { len: 1, ..chain }]) {
            guest.interrupt();
        }
        guest.log_ring(&self.written_parts).map(|()| true)
    }

    fn set_kick(&mut self, wanted: bool) -> Result<(), Fault> {
        self.wants_kick = wanted;
        self.ring.enable_kick(wanted);
        self.guest.log_ring(&self.written_parts)
    }
}

impl<R: Ring + Send> Transfer for Queue<R> {
    fn receive(
        &mut self,
        batch: &mut Batch,
        drops: &mut Drops,
        counters: &mut Counters,
    ) -> Result<(), Fault> {
        let result = self.ring.poll(batch.room()).and_then(|has_frames| {
            if !has_frames {
                return Ok(());
            }
            if self.wants_kick {
                self.set_kick(false)?;
            }
            self.receive_batch(batch, drops, counters)
        });
        self.guest.check(result)
    }

    fn send(
        &mut self,
        mut frames: &[Packet],
        sent: &mut Sent,
        counters: &mut Counters,
    ) -> Result<(), Fault> {
        while !frames.is_empty() {
            let done = self.send_round(frames, sent, counters);
            frames = &frames[done.or_else(|fault| self.guest.check(Err(fault)))?..];
        }
        Ok(())
    }

    fn answer(&mut self, execute: &mut dyn FnMut(&[u8]) -> bool) -> Result<(), Fault> {
        for _ in 0..MAX_SIZE {
            if self.prepare_to_sleep()? || !self.answer_one(execute)? {
                break;
            }
        }
        self.guest.check(Ok(()))
    }

    fn prepare_to_sleep(&mut self) -> Result<bool, Fault> {
        self.settle();
        self.set_kick(true)?;
        // The guest must see the wish, or we its frame.
        fence(SeqCst);
        let has_frames = self.ring.poll(1);
        self.guest.check(has_frames.map(|has_frames| !has_frames))
    }

    fn settle(&mut self) -> u16 {
        if self.ring.flush_used() {
            self.guest.interrupt();
        }
        // A log that is too short has stopped the queue before.
        self.guest.log_ring(&self.written_parts).ok();
        self.ring.position()
    }

    fn features(&self) -> Features {
        self.guest.features
    }
}
