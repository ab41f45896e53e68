//! Fragments wait until their datagram is whole. It is tracked as one packet, and then the
//! fragments go on as they came, with any translation applied.

mod piece;

use std::collections::BTreeMap;

use ahash::AHashMap;
use packet::{DropReason, Packet};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::headers::Headers;
use crate::track::Tracker;
use crate::{Conntrack, Millis, Request, Tracked, Tuple};
use piece::Piece;

/// The most that the limit on waiting fragments can be raised to.
pub const MAX_FRAGMENTS: usize = 5000;
/// The least that the size of fragments can be limited to.
pub const MIN_FRAGMENT_FLOOR: usize = 400;
/// The most memory that waiting fragments hold.
const MAX_BYTES: usize = 16 << 20;
const LIFETIME: Millis = 15_000;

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
        Self { enabled: [true; 2], min_size: [1200, 1280], max_fragments: 1000 }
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

type Identity = (Tuple, u32);

struct Assembly {
    /// In order of arrival.
    pieces: Vec<Piece>,
    /// Its place in the order of age.
    serial: u64,
    expires: Millis,
}

#[derive(Default)]
struct State {
    settings: FragmentSettings,
    counts: [FragmentCounts; 2],
    assemblies: AHashMap<Identity, Assembly>,
    by_age: BTreeMap<u64, Identity>,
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

    /// Oldest first.
    pub fn datagrams(&self) -> Vec<Datagram> {
        let state = self.0.lock();
        let describe = |identity: &Identity| {
            let pieces = &state.assemblies[identity].pieces;
            Datagram {
                tuple: identity.0,
                id: identity.1,
                fragments: pieces.len(),
                has_first: pieces.iter().any(|piece| piece.range.start == 0),
                has_last: pieces.iter().any(|piece| piece.is_last),
            }
        };
        state.by_age.values().map(describe).collect()
    }

    /// Drops what has waited too long, and tells of all losses since the last call.
    pub fn expire(&self, now: Millis) -> Vec<Loss> {
        let mut state = self.0.lock();
        state.expire(now);
        let losses = std::mem::take(&mut state.losses);
        losses.into_iter().map(|((port, reason), count)| (port, reason, count)).collect()
    }
}

impl State {
    fn take(&mut self, identity: &Identity) -> Vec<Piece> {
        let Some(assembly) = self.assemblies.remove(identity) else { return Vec::new() };
        self.by_age.remove(&assembly.serial);
        self.held -= assembly.pieces.len();
        self.bytes -= assembly.pieces.iter().map(|piece| piece.frame.len()).sum::<usize>();
        assembly.pieces
    }

    fn lose(&mut self, pieces: &[Piece], reason: DropReason) {
        pieces.iter().for_each(|piece| *self.losses.entry((piece.port, reason)).or_default() += 1);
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
        self.by_age.values().next().copied()
    }

    fn expire(&mut self, now: Millis) {
        while let Some(oldest) = self.oldest().filter(|id| self.assemblies[id].expires <= now) {
            self.discard(&oldest, DropReason::FragmentTimeout);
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
    fn add(&mut self, piece: Piece, now: Millis) -> Result<Option<Vec<Piece>>, DropReason> {
        self.expire(now);
        let (identity, family) = (piece.identity, usize::from(piece.identity.0.ipv6));
        let others = self.assemblies.get(&identity).map_or(&[][..], |assembly| &assembly.pieces);
        if let Some(other) = others.iter().find(|other| other.conflicts_with(&piece)) {
            // A mere copy is harmless. Otherwise hosts could disagree on the contents (RFC 5722).
            if !other.is_copy_of(&piece) {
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
            self.by_age.insert(self.serial, identity);
            Assembly { pieces: Vec::new(), serial: self.serial, expires: now + LIFETIME }
        });
        assembly.pieces.push(piece);
        let len = assembly.pieces.iter().find(|piece| piece.is_last).map(|last| last.range.end);
        if len != Some(assembly.pieces.iter().map(|piece| piece.range.len()).sum()) {
            return Ok(None);
        }
        self.counts[family].completed += assembly.pieces.len() as u64;
        Ok(Some(self.take(&identity)))
    }
}

impl Conntrack {
    /// Takes a fragment that came in on `port`. Returns the packets that can now go on, if any,
    /// and what holds for all of them.
    pub fn track_fragment(
        &self,
        packet: Packet,
        port: u16,
        request: &Request,
        now: Millis,
    ) -> Result<Option<(Vec<Packet>, Tracked)>, DropReason> {
        let piece =
            Piece::parse(packet.data(), port, request.zone).ok_or(DropReason::BadFragment)?;
        let mut state = self.fragments.0.lock();
        if !state.admits(&piece) {
            return Ok(Some((vec![packet], Tracked::INVALID)));
        }
        let Some(pieces) = state.add(piece, now)? else { return Ok(None) };
        drop(state);
        let answer = self.track_datagram(&pieces, request, now);
        if let Err(reason) = answer {
            self.fragments.0.lock().lose(&pieces[..pieces.len() - 1], reason);
        }
        answer.map(Some)
    }

    fn track_datagram(
        &self,
        pieces: &[Piece],
        request: &Request,
        now: Millis,
    ) -> Result<(Vec<Packet>, Tracked), DropReason> {
        let (mut whole, payload_at) = piece::join(pieces)?;
        let mut tracker = Tracker::new(self, now);
        tracker.reassembled = true;
        let tracked = match Headers::parse(&whole, request.zone) {
            Ok(headers) => tracker.track(
                &mut whole,
                &headers,
                self.table.hash(&headers.tuple),
                None,
                request,
            )?,
            Err(_) => Tracked::INVALID,
        };
        Ok((piece::split(pieces, whole.data(), payload_at)?, tracked))
    }
}
