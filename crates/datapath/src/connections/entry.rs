//! What the connection cache holds for one direction of a connection.

use conntrack::Lease;
use flow::{Block, Key, slot};
use megaflow::{FlowId, MAX_FLOWS};
use zerocopy::{FromBytes, FromZeros};

use super::rewrite::{Ipv6Rewrite, Rewrite};
use crate::cache::Cache;
use crate::compare::equal;

/// The most passes and connections that an entry folds.
pub(super) const MAX_PASSES: usize = INLINE_PASSES + 6;
pub(super) const MAX_LEASES: usize = INLINE_LEASES + 6;
const INLINE_PASSES: usize = 4;
const INLINE_LEASES: usize = 2;

/// Data segments come with and without this TCP flag, and share an entry.
pub(super) const TCP_PUSH: u8 = 0x08;

/// The [`Block::Headers`] of a key: IPv6 addresses, a second VLAN tag, the mark.
pub(super) type Headers = [u64; Block::Headers.words().end - Block::Headers.words().start];

/// The core of a first pass's key, without [`TCP_PUSH`]. That of a vacant entry is zero.
#[derive(Clone, Copy, Default, FromBytes)]
pub(super) struct Identity(pub [u64; 5]);

impl Identity {
    /// In a first pass, the core's last two words have nothing in their second halves.
    #[inline(always)]
    pub fn of(key: &Key) -> Self {
        const PUSH: u64 = u64::from_ne_bytes([0, 0, 0, TCP_PUSH, 0, 0, 0, 0]);
        const { assert!(slot::TCP_FLAGS.offset == 18 && slot::RECIRC_ID.offset == 36) };
        let [link, more_link, network, transport, port, tag, ..] = key.words;
        Self([link, more_link, network & !PUSH, transport, port ^ tag.rotate_left(32)])
    }
}

/// The block of a key that has one.
#[inline(always)]
pub(super) fn headers_of(key: &Key) -> Option<&Headers> {
    key.words[Block::Headers.words()].first_chunk().filter(|_| key.has_block(Block::Headers))
}

/// A megaflow on the packets' way, for as long as its slot has this generation.
#[derive(Clone, Copy, FromBytes)]
#[repr(C, packed(2))]
pub(super) struct FlowRef {
    /// The slot, and in the top byte by how much a packet has grown when it gets there.
    word: u32,
    generation: u16,
}

impl FlowRef {
    pub fn new(cache: &Cache, id: FlowId, growth: i8) -> Self {
        Self { word: id.0 | (growth as u32) << 24, generation: cache.generation(id) }
    }

    #[inline(always)]
    pub fn id(self) -> FlowId {
        FlowId(self.word % MAX_FLOWS as u32)
    }

    /// The length in this pass of a packet that came with `len` bytes.
    #[inline(always)]
    pub fn len(self, len: usize) -> usize {
        len.wrapping_add_signed((self.word.cast_signed() >> 24) as isize)
    }

    #[inline(always)]
    pub fn is_installed(self, cache: &Cache) -> bool {
        cache.generation(self.id()) == self.generation
    }
}

/// All that IPv4 through a few passes needs. Its lists end at the first item that is zero.
#[derive(Clone, Copy, FromBytes)]
#[repr(C, align(128))]
pub(super) struct Entry {
    pub identity: Identity,
    flows: [FlowRef; INLINE_PASSES],
    leases: [Lease; INLINE_LEASES],
    /// The low bits of the time up to which the connections need not see a datagram.
    pub renewed_until: u32,
    /// The [word](crate::action_list) of what is left to do after the rewrite.
    pub exit: u32,
    pub rewrite: Rewrite,
    /// Counts only until the entry has paid for itself.
    pub hits: u8,
    /// Which parts of its [`Overflow`] are in use.
    parts: u8,
}

const _: () = assert!(size_of::<Entry>() == 128);

const HAS_HEADERS: u8 = 1;
const HAS_LONG_LISTS: u8 = 2;

/// The rest of an entry, which most never touch.
#[derive(Clone, Copy, FromBytes)]
#[repr(C, align(64))]
pub(super) struct Overflow {
    headers: Headers,
    pub ipv6: Ipv6Rewrite,
    flows: [FlowRef; MAX_PASSES - INLINE_PASSES],
    leases: [Lease; MAX_LEASES - INLINE_LEASES],
}

/// Makes the entry for packets with `key`. Its rewrite and its exit are left to the caller.
pub(super) fn assemble(key: &Key, flows: &[FlowRef], leases: &[Lease]) -> (Entry, Overflow) {
    let (mut entry, mut overflow) = (Entry::new_zeroed(), Overflow::new_zeroed());
    entry.identity = Identity::of(key);
    entry.flows.iter_mut().chain(&mut overflow.flows).zip(flows).for_each(|(to, it)| *to = *it);
    entry.leases.iter_mut().chain(&mut overflow.leases).zip(leases).for_each(|(to, it)| *to = *it);
    if flows.len() > INLINE_PASSES || leases.len() > INLINE_LEASES {
        entry.parts |= HAS_LONG_LISTS;
    }
    if let Some(headers) = headers_of(key) {
        (overflow.headers, entry.parts) = (*headers, entry.parts | HAS_HEADERS);
    }
    (entry, overflow)
}

impl Entry {
    pub fn is_vacant(&self) -> bool {
        self.first_flow() == FlowId::NONE
    }

    /// Whether it needs its [`Overflow`]. An IPv6 key may be all zeros there, but its rewrite need not.
    pub fn overflows(&self) -> bool {
        self.parts != 0 || self.rewrite.is_ipv6()
    }

    #[inline(always)]
    pub fn first_flow(&self) -> FlowId {
        self.flows[0].id()
    }

    #[inline(always)]
    pub fn has_first_flow(&self, cache: &Cache) -> bool {
        self.flows[0].is_installed(cache)
    }
}

/// An entry with its overflow.
#[derive(Clone, Copy)]
pub(super) struct Whole<'a> {
    pub entry: &'a Entry,
    pub overflow: &'a Overflow,
}

impl<'a> Whole<'a> {
    #[inline(always)]
    pub fn headers(self) -> Option<&'a Headers> {
        (self.entry.parts & HAS_HEADERS != 0).then_some(&self.overflow.headers)
    }

    /// The identity says which blocks a key has, so equal ones agree on that.
    #[inline(always)]
    pub fn is_for(self, key: &Key) -> bool {
        equal(&self.entry.identity.0, &Identity::of(key).0)
            && headers_of(key).is_none_or(|headers| equal(headers, &self.overflow.headers))
    }

    /// Whether `test` holds for the megaflow of each pass from the one numbered `first` on.
    #[inline(always)]
    pub fn all_flows(self, first: usize, mut test: impl FnMut(FlowRef) -> bool) -> bool {
        let mut all =
            |flows: &[FlowRef]| flows.iter().take_while(|it| it.word != 0).all(|flow| test(*flow));
        all(&self.entry.flows[first..])
            && (self.entry.parts & HAS_LONG_LISTS == 0 || all(&self.overflow.flows))
    }

    /// Whether `test` holds for each lease, in the order in which a packet meets them.
    #[inline(always)]
    pub fn all_leases(self, mut test: impl FnMut(Lease) -> bool) -> bool {
        let mut all = |leases: &[Lease]| {
            leases.iter().take_while(|it| **it != Lease::NONE).all(|lease| test(*lease))
        };
        all(&self.entry.leases)
            && (self.entry.parts & HAS_LONG_LISTS == 0 || all(&self.overflow.leases))
    }
}
