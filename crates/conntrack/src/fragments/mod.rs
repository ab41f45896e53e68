//! Fragments wait until their datagram is whole. From then on it is one packet, until it leaves.

mod piece;

use std::collections::BTreeMap;

use ahash::AHashMap;
use packet::{DropReason, Packet, Reassembled};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::Millis;
use crate::tuple::Tuple;
use piece::{Piece, Pieces};

/// The most fragments that wait: enough for two of the longest datagrams in the shortest pieces.
pub const MAX_FRAGMENTS: usize = 16_384;
/// The least that the size of fragments can be limited to.
pub const MIN_FRAGMENT_FLOOR: usize = 400;
/// The most memory that waiting fragments hold.
const MAX_BYTES: usize = 16 << 20;
/// How long they wait, for IPv4 and IPv6, as in Linux.
const LIFETIMES: [Millis; 2] = [30_000, 60_000];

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
/// When a datagram is given up, and a serial number to tell those of one moment apart.
type Deadline = (Millis, u64);

struct Assembly {
    pieces: Pieces,
    /// How many bytes of the payload they have.
    received: usize,
    deadline: Deadline,
}

#[derive(Default)]
struct State {
    settings: FragmentSettings,
    counts: [FragmentCounts; 2],
    assemblies: AHashMap<Identity, Assembly>,
    /// For IPv4 and IPv6.
    by_deadline: [BTreeMap<Deadline, Identity>; 2],
    serial: u64,
    held: usize,
    bytes: usize,
    losses: BTreeMap<(u16, DropReason), u64>,
}

#[derive(Default)]
pub struct Fragments(Mutex<State>);

impl Fragments {
    pub fn settings(&self) -> FragmentSettings {
        self.0.lock().settings
    }

    pub fn configure(&self, edit: impl FnOnce(&mut FragmentSettings)) {
        edit(&mut self.0.lock().settings);
    }

    pub fn counts(&self) -> [FragmentCounts; 2] {
        self.0.lock().counts
    }

    /// Those of IPv4 first, and then the oldest.
    pub fn datagrams(&self) -> Vec<Datagram> {
        let state = self.0.lock();
        let describe = |identity: &Identity| {
            let pieces = &state.assemblies[identity].pieces;
            Datagram {
                tuple: identity.0,
                id: identity.1,
                fragments: pieces.len(),
                has_first: pieces.contains_key(&0),
                has_last: pieces.values().next_back().is_some_and(|piece| piece.is_last),
            }
        };
        state.by_deadline.iter().flat_map(BTreeMap::values).map(describe).collect()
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
        let (mut state, start) = (self.0.lock(), piece.range.start);
        if !state.admits(&piece) {
            return Ok(Reassembly::Declined);
        }
        let Some(mut pieces) = state.add(piece, now)? else { return Ok(Reassembly::Waiting) };
        drop(state);
        let joined = piece::join(&pieces).inspect_err(|reason| {
            pieces.remove(&start);
            self.0.lock().lose(&pieces, *reason);
        });
        let (mut whole, datagram) = joined?;
        // It goes on in this fragment's place.
        whole.set_mark(fragment.mark());
        Ok(Reassembly::Complete(whole, datagram))
    }

    /// Drops what has waited too long, and returns all losses since the last call.
    pub fn expire(&self, now: Millis) -> Vec<Loss> {
        let mut state = self.0.lock();
        state.expire(now);
        let losses = std::mem::take(&mut state.losses);
        losses.into_iter().map(|((port, reason), count)| (port, reason, count)).collect()
    }
}

impl State {
    fn take(&mut self, identity: &Identity) -> Pieces {
        let Some(assembly) = self.assemblies.remove(identity) else { return Pieces::new() };
        self.by_deadline[usize::from(identity.0.ipv6)].remove(&assembly.deadline);
        self.held -= assembly.pieces.len();
        self.bytes -= assembly.pieces.values().map(|piece| piece.frame.len()).sum::<usize>();
        assembly.pieces
    }

    fn lose(&mut self, pieces: &Pieces, reason: DropReason) {
        pieces
            .values()
            .for_each(|piece| *self.losses.entry((piece.port, reason)).or_default() += 1);
    }

    fn discard(&mut self, identity: &Identity, reason: DropReason) {
        let pieces = self.take(identity);
        let counts = &mut self.counts[usize::from(identity.0.ipv6)];
        *match reason {
            DropReason::FragmentTimeout => &mut counts.expired,
            DropReason::FragmentLimit => &mut counts.purged,
            _ => &mut counts.overlapped,
        } += pieces.len() as u64;
        self.lose(&pieces, reason);
    }

    fn oldest(&self) -> Option<Identity> {
        let firsts = self.by_deadline.iter().filter_map(BTreeMap::first_key_value);
        firsts.min_by_key(|((_, serial), _)| *serial).map(|(_, identity)| *identity)
    }

    fn expire(&mut self, now: Millis) {
        for family in 0..self.by_deadline.len() {
            while let Some((&(deadline, _), &oldest)) = self.by_deadline[family].first_key_value()
                && deadline <= now
            {
                self.discard(&oldest, DropReason::FragmentTimeout);
            }
        }
    }

    /// Whether fragments like this one are reassembled.
    fn admits(&mut self, piece: &Piece) -> bool {
        let family = usize::from(piece.identity.0.ipv6);
        let is_small = !piece.is_last && piece.size() < self.settings.min_size[family];
        self.counts[family].too_small += u64::from(self.settings.enabled[family] && is_small);
        self.settings.enabled[family] && !is_small
    }

    /// Returns all pieces of the datagram if this one completes it.
    fn add(&mut self, piece: Piece, now: Millis) -> Result<Option<Pieces>, DropReason> {
        self.expire(now);
        let (identity, family) = (piece.identity, usize::from(piece.identity.0.ipv6));
        let others = self.assemblies.get(&identity).map(|assembly| &assembly.pieces);
        if let Some(others) = others.filter(|others| piece.conflicts_with(others)) {
            // A mere copy is harmless. Otherwise hosts could disagree on the contents (RFC 5722).
            if !piece.repeats(others) {
                self.discard(&identity, DropReason::FragmentOverlap);
            }
            self.counts[family].overlapped += 1;
            return Err(DropReason::FragmentOverlap);
        }
        // The oldest datagrams are the least likely to be completed.
        while self.held >= self.settings.max_fragments || self.bytes + piece.frame.len() > MAX_BYTES
        {
            let oldest = self.oldest().ok_or(DropReason::FragmentLimit)?;
            self.discard(&oldest, DropReason::FragmentLimit);
        }
        self.counts[family].accepted += 1;
        (self.held, self.bytes) = (self.held + 1, self.bytes + piece.frame.len());
        let assembly = self.assemblies.entry(identity).or_insert_with(|| {
            self.serial += 1;
            let deadline = (now + LIFETIMES[family], self.serial);
            self.by_deadline[family].insert(deadline, identity);
            Assembly { pieces: Pieces::new(), received: 0, deadline }
        });
        assembly.received += piece.range.len();
        assembly.pieces.insert(piece.range.start, piece);
        let last = assembly.pieces.values().next_back().filter(|piece| piece.is_last);
        if last.is_none_or(|last| last.range.end != assembly.received) {
            return Ok(None);
        }
        self.counts[family].completed += assembly.pieces.len() as u64;
        Ok(Some(self.take(&identity)))
    }
}
