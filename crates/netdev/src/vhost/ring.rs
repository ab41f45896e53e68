//! What the two layouts of a virtqueue have in common.

use arrayvec::ArrayVec;
use flow::Narrow;
use serde::{Deserialize, Serialize};

use super::memory::{Memory, Span};

pub const NEXT: u16 = 1;
pub const WRITE: u16 = 2;
pub const INDIRECT: u16 = 4;
pub const MAX_SIZE: u32 = 32768;
/// The most pieces that one buffer may have, which is also QEMU's limit.
pub const MAX_CHAIN: usize = 1024;
const DESCRIPTOR_LEN: u32 = 16;

/// The pieces of the buffers that are in hand. Each descriptor gives at least one, so their
/// number also bounds the work.
pub type Spans<'a> = ArrayVec<Span<'a>, { 2 * MAX_CHAIN }>;

/// How a guest has broken a ring.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    #[error("the ring is misaligned, or outside the guest's memory")]
    VringAddresses,
    #[error("a ring cannot have {0} entries")]
    Size(u32),
    #[error("the guest offers {0} buffers, more than the ring holds")]
    Overrun(u16),
    #[error("there is no descriptor {0}")]
    Index(u16),
    #[error("a chain of descriptors loops, or has more than {MAX_CHAIN} pieces")]
    Chain,
    #[error("the buffer at {0:#x} is outside the guest's memory")]
    Address(u64),
    #[error("a descriptor's write flag is wrong for this queue")]
    Direction,
    #[error("a table of indirect descriptors is nested, chained or of a bad length")]
    Indirect,
    #[error("the guest's memory has shrunk")]
    Shrunk,
    #[error("the dirty log does not cover the guest's memory")]
    Log,
}

/// Where the parts of a ring are, in the front end's process.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct VringAddresses {
    pub size: u32,
    pub descriptors: u64,
    /// The part that the guest writes, and the one that the switch writes.
    pub driver: u64,
    pub device: u64,
    /// The address under which writes to a split ring's `device` part are logged.
    pub device_log: Option<u64>,
}

/// One buffer that the guest has offered.
#[derive(Clone, Copy)]
pub struct Chain {
    pub id: u16,
    /// How many entries of a packed ring it takes.
    pub entries: u16,
    /// Where its pieces end among the [`Spans`].
    pub end: u16,
    /// It holds more of the frame that an earlier buffer starts.
    pub continues: bool,
    /// Its size when taken, and the number of bytes written to it when given back.
    pub len: u32,
}

/// Buffers are given back in the order of taking, so one number is all of a ring's state.
pub trait Ring {
    /// Says whether a buffer waits, and gets ready for the taking of about `wanted`.
    fn poll(&mut self, wanted: usize) -> Result<bool, Fault>;

    /// The next buffer, whose pieces `walker` collects.
    fn take(&mut self, walker: ChainWalker) -> Result<Option<Chain>, Fault>;

    /// Undoes the taking of the last buffers.
    fn unpop(&mut self, chains: &[Chain]);

    /// Publishes all buffers that have been taken, and says whether the guest wants an interrupt.
    fn push_used(&mut self, chains: &[Chain]) -> bool;

    /// As [`Self::push_used`], but a guest that polls may be kept waiting for the last few buffers.
    fn push_used_lazily(&mut self, chains: &[Chain]) -> bool {
        self.push_used(chains)
    }

    /// Publishes the buffers that [`Self::push_used_lazily`] has held back, here or in a daemon
    /// that has crashed, and says whether the guest wants an interrupt.
    fn flush_used(&mut self) -> bool {
        false
    }

    /// Asks the guest to kick when it offers the next buffer, or not to.
    fn enable_kick(&mut self, wanted: bool);

    /// In the form of the protocol's ring base.
    fn position(&self) -> u16;

    /// The guest addresses and lengths of the parts that the switch writes.
    fn written_parts(&self, memory: &Memory) -> Option<Vec<(u64, usize)>>;
}

/// A private copy of a descriptor, which the guest cannot change after it has been checked.
#[derive(Clone, Copy)]
pub struct Descriptor {
    pub address: u64,
    pub len: u32,
    pub words: [u16; 2],
}

/// Follows one descriptor chain, checks each descriptor, and collects the memory that it points to.
pub struct ChainWalker<'a, 'm> {
    memory: &'m Memory,
    spans: &'a mut Spans<'m>,
    limit: usize,
    write_flag: u16,
    /// For a command: gets the number of the first piece that is for the answer.
    answer: Option<&'a mut Option<usize>>,
    len: u32,
}

impl<'a, 'm> ChainWalker<'a, 'm> {
    /// `None` if `spans` might not have room.
    #[inline]
    pub fn new(memory: &'m Memory, spans: &'a mut Spans<'m>, writes: bool) -> Option<Self> {
        let (limit, write_flag) = (spans.len() + MAX_CHAIN, if writes { WRITE } else { 0 });
        let has_room = limit <= spans.capacity();
        has_room.then_some(Self { memory, spans, limit, write_flag, answer: None, len: 0 })
    }

    /// For a buffer whose pieces to read are followed by pieces to write, from `answer` on.
    pub fn with_answer(self, answer: &'a mut Option<usize>) -> Self {
        Self { answer: Some(answer), ..self }
    }

    /// Handles a descriptor whose flags are not the expected ones. Only a control command may turn
    /// from readable to writable descriptors, and only once.
    #[cold]
    fn turn(&mut self, flags: u16) -> Result<(), Fault> {
        if flags & INDIRECT != 0 {
            return Err(Fault::Indirect);
        }
        *self.answer.take().ok_or(Fault::Direction)? = Some(self.spans.len());
        self.write_flag = WRITE;
        Ok(())
    }

    #[inline(always)]
    pub fn add(&mut self, descriptor: Descriptor, flags: u16) -> Result<(), Fault> {
        if flags & (WRITE | INDIRECT) != self.write_flag {
            self.turn(flags)?;
        }
        let Descriptor { mut address, mut len, .. } = descriptor;
        self.len = self.len.saturating_add(len);
        loop {
            let span = self.memory.span(address, len).ok_or(Fault::Address(address))?;
            if self.spans.len() == self.limit {
                return Err(Fault::Chain);
            }
            self.spans.push(span);
            (address, len) =
                (address.wrapping_add(span.len() as u64), len - span.len().narrow::<u32>());
            if len == 0 {
                return Ok(());
            }
        }
    }

    /// How many entries the table that an indirect descriptor points to has.
    pub fn table_len(table: Descriptor, flags: u16) -> Result<u32, Fault> {
        let is_sound =
            flags & NEXT == 0 && table.len > 0 && table.len.is_multiple_of(DESCRIPTOR_LEN);
        is_sound.then_some(table.len / DESCRIPTOR_LEN).ok_or(Fault::Indirect)
    }

    /// Entry `index` of a table, which need not be aligned or in one region.
    pub fn table_entry(&self, table: Descriptor, index: u32) -> Result<Descriptor, Fault> {
        let (mut bytes, mut filled) = ([0; DESCRIPTOR_LEN as usize], 0);
        while filled < bytes.len() {
            let address =
                table.address.wrapping_add(u64::from(index * DESCRIPTOR_LEN) + filled as u64);
            let span = self.memory.span(address, DESCRIPTOR_LEN).ok_or(Fault::Address(address))?;
            filled += span.read(&mut bytes[filled..]);
        }
        // This keeps the compiler from reading the guest's bytes again in place of the copy.
        let bits = u128::from_le_bytes(std::hint::black_box(bytes));
        let words = [(bits >> 96).low::<u16>(), (bits >> 112) as u16];
        Ok(Descriptor { address: bits.low::<u64>(), len: (bits >> 64).low::<u32>(), words })
    }

    #[inline]
    pub fn finish(self, id: u16, entries: u16) -> Chain {
        Chain {
            id,
            entries,
            end: self.spans.len().narrow::<u16>(),
            continues: false,
            len: self.len,
        }
    }
}

impl super::memory::RawDescriptor {
    #[inline]
    pub fn load(&self) -> Descriptor {
        use std::sync::atomic::Ordering::Relaxed;
        let words = [self.words[0].load(Relaxed), self.words[1].load(Relaxed)];
        Descriptor { address: self.address.load(Relaxed), len: self.len.load(Relaxed), words }
    }
}

/// The part of a buffer that has not been read or written yet.
pub struct Cursor<'a, 'm> {
    current: Option<Span<'m>>,
    rest: &'a [Span<'m>],
}

impl<'a, 'm> Cursor<'a, 'm> {
    pub fn new(spans: &'a [Span<'m>]) -> Self {
        Self { current: None, rest: spans }
    }

    pub fn read(&mut self, to: &mut [u8]) {
        self.advance(to.len(), |span, done| span.read(&mut to[done..]));
    }

    pub fn write(&mut self, from: &[u8]) {
        self.advance(from.len(), |span, done| span.write(&from[done..]));
    }

    fn advance(&mut self, len: usize, mut copy: impl FnMut(Span, usize) -> usize) {
        let mut done = 0;
        while done < len
            && let Some(span) = self.current.take().or_else(|| self.rest.split_off_first().copied())
        {
            let count = copy(span, done);
            done += count;
            self.current = Some(span.skip(count)).filter(|rest| rest.len() > 0);
        }
    }
}
