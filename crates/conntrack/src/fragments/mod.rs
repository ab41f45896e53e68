//! Fragments wait until their datagram is whole. From then on it is one packet, until it leaves.

mod piece;
mod shard;

use std::collections::BTreeMap;
use std::sync::Arc;

use arc_swap::ArcSwap;
use flow::Narrow;
use packet::{DropReason, Packet, Reassembled};
use per_thread::Quotas;
use serde::{Deserialize, Serialize};

use crate::Millis;
use crate::tuple::Tuple;
use piece::{Piece, Pieces};
use shard::Shard;

/// The most fragments that wait: enough for two of the longest datagrams in the shortest pieces.
pub const MAX_FRAGMENTS: usize = 16_384;
/// The least that the size of fragments can be limited to.
pub const MIN_FRAGMENT_FLOOR: usize = 400;
/// The most memory that waiting fragments hold.
const MAX_BYTES: u32 = 16 << 20;
const SHARDS: usize = 64;

/// Each pair is for IPv4 and IPv6.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct FragmentSettings {
    /// If not, every fragment is invalid.
    pub enabled: [bool; 2],
    /// Any fragment but the last is invalid if it is shorter than this, with its IP header.
    pub min_size: [usize; 2],
    pub max_fragments: usize,
}

impl Default for FragmentSettings {
    fn default() -> Self {
        Self { enabled: [true; 2], min_size: [0; 2], max_fragments: MAX_FRAGMENTS }
    }
}

/// What has become of the fragments of one address family.
#[derive(Clone, Copy, Debug, Default)]
pub struct FragmentCounts {
    pub accepted: u64,
    pub completed: u64,
    pub expired: u64,
    pub too_small: u64,
    pub overlapped: u64,
    /// Dropped to make room.
    pub purged: u64,
}

/// A datagram that is not yet whole.
pub struct Datagram {
    pub tuple: Tuple,
    pub id: u32,
    pub fragments: usize,
    pub has_first: bool,
    pub has_last: bool,
}

/// Waiting fragments that were dropped: the port that they came in on, why, and how many.
pub type Loss = (u16, DropReason, u64);

/// What has become of a fragment.
pub enum Reassembly {
    /// The settings exclude it. It goes on, as an invalid packet.
    Declined,
    /// A copy waits for the rest of its datagram.
    Waiting,
    Complete(Packet, Reassembled),
}

type Identity = (Tuple, u32);

/// Datagrams are spread over shards by a hash. The limits are for all shards together.
pub struct Fragments {
    settings: ArcSwap<FragmentSettings>,
    shards: Box<[Shard]>,
    hasher: ahash::RandomState,
    room: Room,
}

/// Counts the fragments that wait, and their bytes.
struct Room(Quotas);

impl Room {
    const FRAGMENTS: usize = 0;
    const BYTES: usize = 1;

    fn take(&self, piece: &Piece, settings: &ArcSwap<FragmentSettings>) -> bool {
        let most = || settings.load().max_fragments.try_into().unwrap_or(u32::MAX);
        if !self.0.take(Self::FRAGMENTS, 1, most) {
            return false;
        }
        let fits = self.0.take(Self::BYTES, piece.frame.len().narrow::<u32>(), || MAX_BYTES);
        if !fits {
            self.0.give_back(Self::FRAGMENTS, 1);
        }
        fits
    }

    fn give_back(&self, piece: &Piece) {
        self.0.give_back(Self::FRAGMENTS, 1);
        self.0.give_back(Self::BYTES, piece.frame.len().narrow::<u32>());
    }
}

impl Default for Fragments {
    fn default() -> Self {
        Self {
            settings: ArcSwap::default(),
            shards: (0..SHARDS).map(|_| Shard::default()).collect(),
            hasher: ahash::RandomState::new(),
            room: Room(Quotas::new(2)),
        }
    }
}

impl Fragments {
    pub fn settings(&self) -> FragmentSettings {
        **self.settings.load()
    }

    /// Only one thread may call this.
    pub fn configure(&self, edit: impl FnOnce(&mut FragmentSettings)) {
        let mut settings = self.settings();
        edit(&mut settings);
        self.settings.store(Arc::new(settings));
        self.room.0.note_new_limit();
    }

    pub fn counts(&self) -> [FragmentCounts; 2] {
        let mut totals = [FragmentCounts::default(); 2];
        for shard in &self.shards {
            for (total, counts) in totals.iter_mut().zip(shard.lock(&self.room).counts()) {
                total.accepted += counts.accepted;
                total.completed += counts.completed;
                total.expired += counts.expired;
                total.too_small += counts.too_small;
                total.overlapped += counts.overlapped;
                total.purged += counts.purged;
            }
        }
        totals
    }

    /// Those of IPv4 first, and then the oldest.
    pub fn datagrams(&self) -> Vec<Datagram> {
        let mut all =
            Vec::from_iter(self.shards.iter().flat_map(|it| it.lock(&self.room).datagrams()));
        all.sort_by_key(|(stamp, datagram)| (datagram.tuple.ipv6, *stamp));
        all.into_iter().map(|(_, datagram)| datagram).collect()
    }

    /// Takes a copy of a fragment that came in on `port`. An error is about that fragment alone;
    /// others that go with it are reported by [`Self::expire`].
    pub fn reassemble(
        &self,
        fragment: &Packet,
        port: u16,
        zone: u16,
        now: Millis,
    ) -> Result<Reassembly, DropReason> {
        let piece = Piece::parse(fragment.data(), port, zone).ok_or(DropReason::BadFragment)?;
        let shard =
            &self.shards[self.hasher.hash_one(piece.identity).low::<u32>() as usize % SHARDS];
        let (settings, family) = (self.settings(), usize::from(piece.identity.0.ipv6));
        if !settings.enabled[family] {
            return Ok(Reassembly::Declined);
        }
        if !piece.is_last && piece.size() < settings.min_size[family] {
            shard.lock(&self.room).count_too_small(family);
            return Ok(Reassembly::Declined);
        }
        let start = piece.range.start;
        let Some(mut pieces) = self.add(shard, piece, now)? else { return Ok(Reassembly::Waiting) };
        let joined = piece::join(&pieces).inspect_err(|reason| {
            pieces.remove(&start);
            shard.lock(&self.room).lose(&pieces, *reason);
        });
        let (mut whole, datagram) = joined?;
        // It goes on in this fragment's place.
        whole.set_mark(fragment.mark());
        Ok(Reassembly::Complete(whole, datagram))
    }

    /// Returns all pieces of the datagram if this one completes it.
    fn add(&self, shard: &Shard, piece: Piece, now: Millis) -> Result<Option<Pieces>, DropReason> {
        loop {
            let mut locked = shard.lock(&self.room);
            locked.expire(now);
            locked.check_overlap(&piece)?;
            if self.room.take(&piece, &self.settings) {
                return Ok(locked.add(piece, now));
            }
            // No thread holds two shards at once.
            drop(locked);
            // The oldest datagrams are the least likely to be completed.
            let stamped = self.shards.iter().filter_map(|it| Some((it.oldest()?, it)));
            let (_, oldest) = stamped.min_by_key(|it| it.0).ok_or(DropReason::FragmentLimit)?;
            oldest.lock(&self.room).make_room(now);
        }
    }

    /// Drops what has waited too long, and returns all losses since the last call.
    pub fn expire(&self, now: Millis) -> Vec<Loss> {
        let mut losses = BTreeMap::new();
        for shard in &self.shards {
            let mut locked = shard.lock(&self.room);
            locked.expire(now);
            locked
                .take_losses()
                .for_each(|(kind, count)| *losses.entry(kind).or_default() += count);
        }
        losses.into_iter().map(|((port, reason), count)| (port, reason, count)).collect()
    }
}
