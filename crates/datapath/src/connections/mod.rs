//! The connection cache, which takes a packet of an established connection through in one pass.
//!
//! An entry matches one direction of a connection exactly. It names the megaflow of each pass and has
//! a [lease](conntrack::Lease) on each connection that those look up. Nobody tells it when one of
//! them goes: every hit checks that all are still there, and counts towards each. So counters,
//! timeouts and barriers are as exact as without it.

mod admission;
mod entry;
mod fold;
mod rewrite;
mod table;
mod upkeep;

use conntrack::{Conntrack, Leases, PlainPacket};
use flow::{Block, Key, slot};
use megaflow::{FlowId, LANES, Lanes, Millis};
use packet::{DropReason, Packet};

use crate::action_list::{ListRef, Op};
use crate::cache::{Cache, Lookups};
use crate::settings::Settings;
use admission::Admission;
use entry::{Entry, Whole};
use fold::Folder;
use table::Table;
use upkeep::{PAYING_HITS, Upkeep};

/// The most passes that an entry stands for.
pub(crate) const MAX_FOLDED_PASSES: u8 = entry::MAX_PASSES as u8;

pub(crate) struct ConnectionCache {
    /// It takes memory only while it has entries.
    table: Option<Table>,
    /// The version of the timeouts and the [epoch](Cache::epoch) of the megaflows that it is good for.
    epoch: (u32, u32),
    /// For each packet of the present pass that has an entry, its slot and its headers.
    slots: [u32; LANES],
    plain: [PlainPacket; LANES],
    admission: Admission,
    upkeep: Upkeep,
    /// For the lookups of folding.
    scratch: Option<Box<Lookups>>,
}

impl Default for ConnectionCache {
    fn default() -> Self {
        Self {
            table: None,
            epoch: (0, 0),
            slots: [0; LANES],
            plain: [PlainPacket::default(); LANES],
            admission: Admission::default(),
            upkeep: Upkeep::default(),
            scratch: None,
        }
    }
}

impl ConnectionCache {
    pub fn len(&self) -> usize {
        self.table.as_ref().map_or(0, Table::len)
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.table.is_none()
    }

    pub fn clear(&mut self) {
        (self.table, self.upkeep) = (None, Upkeep::default());
    }

    #[inline]
    fn check_epoch(&mut self, cache: &Cache, conntrack: &Conntrack) {
        let epoch = (conntrack.policies.version(), cache.epoch());
        if std::mem::replace(&mut self.epoch, epoch) != epoch {
            self.clear();
        }
    }

    /// The lanes whose keys have an entry, and match its [first megaflow](Self::first_flow). Each round
    /// over them starts loading what the next reads.
    #[inline(never)]
    pub fn probe(&mut self, keys: &[Key], cache: &Cache, conntrack: &Conntrack) -> Lanes {
        self.check_epoch(cache, conntrack);
        let Some(table) = &self.table else { return Lanes::NONE };
        let mut hashes = [0; LANES];
        for (key, hash) in keys.iter().zip(&mut hashes) {
            *hash = table.hash(key);
            table.prefetch_bucket(*hash);
        }
        let guessed = Lanes::first(keys.len()).those(|lane| {
            let Some(slot) = table.guess(hashes[lane]) else { return false };
            table.prefetch(slot, keys[lane].has_block(Block::Headers));
            self.slots[lane] = slot;
            true
        });
        let found = guessed.those(|lane| {
            let (key, slot) = (&keys[lane], &mut self.slots[lane]);
            if !table.get(*slot).is_for(key) {
                let Some(other) = table.find(hashes[lane], key) else { return false };
                *slot = other;
            }
            table.get(*slot).all_flows(0, |flow| {
                cache.prefetch(flow.id());
                true
            })
        });
        found.those(|lane| starts_alike(table.get(self.slots[lane]).entry, &keys[lane], cache))
    }

    /// Of the `probed` lanes, those whose entries still hold. Their connections have then seen them.
    ///
    /// These packets go first. So one that is behind a packet of its connection which takes the long
    /// way, such as a reset, must take that too.
    #[inline(never)]
    pub fn confirm(
        &mut self,
        probed: Lanes,
        (packets, keys): (&[Packet], &[Key; LANES]),
        cache: &Cache,
        conntrack: &Conntrack,
        now: Millis,
    ) -> Lanes {
        self.check_epoch(cache, conntrack);
        let Some(table) = &mut self.table else { return Lanes::NONE };
        let leases = conntrack.leases(now);
        let sound = probed.those(|lane| {
            let whole = table.get(self.slots[lane]);
            let is_due = is_renewal_due(whole, now);
            whole.all_leases(|lease| {
                leases.prefetch(lease);
                is_due.then(|| leases.prefetch_connection(lease));
                true
            });
            PlainPacket::check(&packets[lane]).map(|plain| self.plain[lane] = plain).is_some()
        });
        let mut behind = LongWay::default();
        Lanes::first(packets.len()).those(|lane| {
            let (key, slot) = (&keys[lane], self.slots[lane]);
            let is_hit = sound.contains(lane)
                && !behind.has(key)
                && holds(table.get(slot), cache, &leases)
                && renew(table, slot, || self.plain[lane].segment(&packets[lane]), &leases, now);
            if !is_hit {
                behind.add(key);
            }
            is_hit
        })
    }

    /// The megaflow of a probed lane's first pass.
    #[inline(always)]
    pub fn first_flow(&self, lane: usize) -> FlowId {
        self.table.as_ref().map_or(FlowId::NONE, |it| it.get(self.slots[lane]).entry.first_flow())
    }

    /// Counts the `confirmed` packets towards the megaflows of their later passes, rewrites them, and
    /// gives each the list that is left. `lose` gets those that cannot be rewritten.
    #[inline(never)]
    pub fn apply(
        &self,
        confirmed: Lanes,
        packets: &mut [Packet],
        cache: &mut Cache,
        lists: &mut [u32; LANES],
        mut lose: impl FnMut(usize, DropReason),
    ) {
        let Some(table) = &self.table else { return };
        for lane in confirmed {
            let (whole, packet) = (table.get(self.slots[lane]), &mut packets[lane]);
            whole.all_flows(1, |flow| {
                cache.count(flow.id(), flow.len(packet.len()));
                true
            });
            lists[lane] = whole.entry.exit;
            let rewritten =
                whole.entry.rewrite.apply(&whole.overflow.ipv6, packet, self.plain[lane]);
            rewritten.unwrap_or_else(|reason| lose(lane, reason));
        }
    }

    /// Makes entries for some of the packets that have `missed`, and returns how many.
    #[inline]
    pub fn learn(
        &mut self,
        mut missed: Lanes,
        (packets, lookups): (&[Packet], &Lookups),
        cache: &mut Cache,
        conntrack: &Conntrack,
        (settings, now): (&Settings, Millis),
    ) -> u64 {
        let vlan_limit = settings.vlan_limit;
        if settings.caches.connections == Some(true) {
            self.admission.forget_setbacks();
        }
        let mut made = 0;
        while let Some(lane) = self.admission.choose(&mut missed) {
            let (key, first) = (&lookups.keys[lane], lookups.found[lane]);
            if !fold::is_plain(key) || !tracks(cache, first) {
                continue;
            }
            self.check_epoch(cache, conntrack);
            if self.table.as_mut().is_some_and(|table| !table.prepare()) {
                break;
            }
            let (leases, lookups) = (&conntrack.leases(now), self.scratch.get_or_insert_default());
            let folded =
                Folder { cache, leases, lookups, vlan_limit }.fold(&packets[lane], key, first);
            let is_made = folded.is_some_and(|(mut entry, overflow)| {
                entry.renewed_until = (now as u32).wrapping_sub(1);
                self.table.get_or_insert_with(Table::new).insert(key, &entry, &overflow)
            });
            self.admission.note_attempt(is_made);
            made += u64::from(is_made);
        }
        self.upkeep.made += made;
        made
    }

    /// Does a slice of removing the entries that are no longer used.
    pub fn expire(&mut self, now: Millis) {
        let Some(table) = &mut self.table else { return };
        self.upkeep.slice(table, &mut self.admission, now);
        if table.len() == 0 {
            self.clear();
        }
    }

    /// When [`Self::expire`] next has work.
    pub fn expiry_due(&self) -> Option<Millis> {
        self.table.as_ref().map(|_| self.upkeep.due())
    }
}

/// Whether a megaflow is installed and calls the tracker.
fn tracks(cache: &Cache, id: FlowId) -> bool {
    let list = cache.compiled(id).list;
    matches!(ListRef::decode(list), ListRef::Stored(_))
        && cache.holds(id)
        && cache.lists().ops(list).iter().any(|op| matches!(op, Op::Track { .. }))
}

/// Whether the entry's first megaflow is still that of `key`.
///
/// Tunnel metadata is in no later pass's key, so the first megaflow has all of it that matters.
#[inline(always)]
fn starts_alike(entry: &Entry, key: &Key, cache: &Cache) -> bool {
    entry.has_first_flow(cache)
        && (!key.has_block(Block::Tunnel) || cache.matches(entry.first_flow(), key))
}

#[inline(always)]
fn holds(whole: Whole, cache: &Cache, leases: &Leases) -> bool {
    whole.all_flows(0, |flow| flow.is_installed(cache))
        && whole.all_leases(|lease| leases.holds(lease))
}

#[inline(always)]
fn is_renewal_due(whole: Whole, now: Millis) -> bool {
    !whole.entry.rewrite.is_udp() || whole.entry.renewed_until.wrapping_sub(now as u32) > 1000
}

/// Shows a packet to its connections, if they need to see it. False if one refuses it.
#[inline(always)]
fn renew<'a>(
    table: &mut Table,
    slot: u32,
    segment: impl FnOnce() -> &'a [u8],
    leases: &Leases,
    now: Millis,
) -> bool {
    let whole = table.get(slot);
    if is_renewal_due(whole, now) {
        let (segment, mut until) = (segment(), Millis::MAX);
        let renew = |lease| leases.renew(lease, segment).map(|it| until = until.min(it)).is_some();
        if !whole.all_leases(renew) {
            return false;
        }
        table.entry_mut(slot).renewed_until = until as u32;
    }
    let entry = table.entry_mut(slot);
    if entry.hits < PAYING_HITS {
        entry.hits += 1;
    }
    true
}

/// The connections that have had a packet take the long way in this batch, and perhaps some more.
#[derive(Default)]
struct LongWay(Option<[u64; 16]>);

impl LongWay {
    /// The same for both directions.
    #[inline(always)]
    fn place(key: &Key) -> (usize, u64) {
        let end = |ipv4, ipv6, port| {
            let high = if key.has_block(Block::Headers) { key.get(ipv6) } else { 0 };
            (high | key.get(ipv4)) as u64 ^ (key.get(port) as u64) << 32
        };
        let source = end(slot::NW_SRC, slot::IPV6_SRC, slot::TP_SRC);
        let ends = source.wrapping_add(end(slot::NW_DST, slot::IPV6_DST, slot::TP_DST));
        let hash = ends.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 54;
        (hash as usize / 64, 1 << (hash % 64))
    }

    /// A fragment has no ports to go by, and so counts for all.
    fn add(&mut self, key: &Key) {
        let ((word, bit), words) = (Self::place(key), self.0.get_or_insert([0; _]));
        words[word] |= bit;
        if key.get(slot::NW_FRAG) != 0 {
            words.fill(u64::MAX);
        }
    }

    #[inline(always)]
    fn has(&self, key: &Key) -> bool {
        self.0.as_ref().is_some_and(|words| {
            let (word, bit) = Self::place(key);
            words[word] & bit != 0
        })
    }
}
