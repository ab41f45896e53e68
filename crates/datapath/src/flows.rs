//! The life of one thread's megaflows: translation, counting, expiry and retirement.

use flow::{Key, Match, PackedMatch, slot};
use packet::DropReason;

use crate::cache::{Cache, FlowId, Place};
use crate::depend::Dependencies;
use crate::geneve::LongOptions;
use crate::program::{DOOMED, Programs};
use crate::witness::Verdicts;
use crate::{Action, Change, Counts, Decider, Millis, Port, Translate, Translation, Verdict};
use megaflow::doom;

/// A megaflow's tally holds packets above this bit and bytes below it, so that a hit is one
/// addition. It is credited when its top bit is set, long before either part can overflow.
const TALLY_PACKET: u64 = 1 << 40;
/// How many megaflows one call of [`Flows::maintain`] credits or retires.
const SLICE: usize = 128;
/// How many megaflows an eviction chooses from.
const EVICTION_SAMPLE: usize = 8;
/// When all megaflows are in use, only one miss in this many replaces one. Replacing every time
/// would leave none in the cache long enough to be hit.
const ACTIVE_EVICTION_INV_PROB: u32 = 16;
/// A megaflow holds memory in proportion to its translation's work. What is beyond this much is
/// its bulk, and the cache holds only so much bulk for each megaflow of its limit.
const ORDINARY_WORK: usize = 256;
const BULK_PER_FLOW: usize = 64;

/// A megaflow as plain data.
pub struct Megaflow {
    pub matching: PackedMatch,
    pub actions: Vec<Action>,
    pub counts: Counts,
    pub used: Millis,
}

/// A round of crediting or of expiry. All who ask before one starts share it.
#[derive(Clone, Copy)]
pub(crate) struct Round(u64);

struct Record<L> {
    ledger: L,
    counts: Counts,
    bulk: u32,
    preface: Option<u32>,
    verdict: Option<Verdict>,
    /// None once the megaflow is out of the cache.
    place: Option<Place>,
}

/// A retired megaflow keeps its slot, actions and ledger until [`Flows::bury`], since packets of
/// the current batch may still be using it.
pub(crate) struct Flows<T: Translate> {
    pub cache: Cache,
    pub programs: Programs,
    pub translator: T,
    /// What translations have changed, for the other threads.
    pub outbox: Vec<Change>,
    pub verdicts: Verdicts,
    pub now: Millis,
    pub long_options: LongOptions,
    /// New megaflows match only their own key.
    pub is_exact: bool,
    records: Vec<Option<Record<T::Ledger>>>,
    used: Vec<Millis>,
    free: Vec<FlowId>,
    retired: Vec<FlowId>,
    dependencies: Dependencies,
    translation: Translation,
    len: usize,
    bulk: usize,
    limit: usize,
    max_idle: Millis,
    /// The megaflows with a tally, and those of them that are being credited in slices.
    tallied: Vec<FlowId>,
    crediting: Vec<FlowId>,
    credited_at: Millis,
    credit_rounds: u64,
    /// The slots that the current pass of expiry has yet to look at.
    expiring: std::ops::Range<u32>,
    expired_at: Millis,
    expiry_rounds: u64,
    luck: fastrand::Rng,
}

impl<T: Translate> Flows<T> {
    pub fn new(translator: T) -> Self {
        Self {
            cache: Cache::new(0),
            programs: Programs::default(),
            translator,
            outbox: Vec::new(),
            verdicts: Verdicts::default(),
            now: 0,
            long_options: LongOptions::default(),
            is_exact: false,
            records: vec![None],
            used: vec![Millis::MAX],
            free: Vec::new(),
            retired: Vec::new(),
            dependencies: Dependencies::default(),
            translation: Translation::default(),
            len: 0,
            bulk: 0,
            limit: 0,
            max_idle: 0,
            tallied: Vec::new(),
            crediting: Vec::new(),
            credited_at: 0,
            credit_rounds: 0,
            expiring: 0..0,
            expired_at: 0,
            expiry_rounds: 0,
            luck: fastrand::Rng::new(),
        }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn set_limits(&mut self, limit: usize, max_idle: Millis) {
        self.max_idle = max_idle;
        if self.limit != limit {
            self.invalidate(&Change::Everything);
            self.cache.resize(limit);
            self.tallied.reserve(limit);
            self.crediting.reserve(limit);
            self.limit = limit;
        }
    }

    /// Translates a packet and, unless it comes with a job, caches the result if there is room.
    pub fn translate(&mut self, key: &Key, job: Option<&T::Job>) -> FlowId {
        let mut ledger = self.consult(key, job);
        if !self.translation.changes.is_empty() && !self.translation.once {
            // What was read before the change may be out of date.
            self.translator.release(ledger);
            ledger = self.consult(key, job);
        }
        let id = self.free.pop().unwrap_or_else(|| {
            self.records.push(None);
            self.used.push(Millis::MAX);
            FlowId(self.records.len() as u32 - 1)
        });
        let bulk = self.translation.work.saturating_sub(ORDINARY_WORK);
        let cacheable = job.is_none()
            && !self.translation.once
            && self.translation.changes.is_empty()
            && self.bulk + bulk <= BULK_PER_FLOW * self.limit
            && self.make_room();
        if self.is_exact {
            self.translation.mask.words[..Key::PACKET_WORDS].fill(u64::MAX);
        }
        let place = cacheable.then(|| self.cache.insert(id, key, &self.translation.mask)).flatten();
        let (program, preface) = self.programs.compile(&self.translation.actions);
        self.cache.store.flow_mut(id).program = program;
        let verdict = doom(&self.translation.actions).zip(self.translation.decider).map(
            |(reason, decider)| Verdict { port: key.get(slot::IN_PORT) as Port, reason, decider },
        );
        let counts = Counts::default();
        self.records[id.index()] =
            Some(Record { ledger, counts, bulk: bulk as u32, preface, verdict, place });
        if place.is_some() {
            self.dependencies.add(id, &mut self.translation);
            self.used[id.index()] = self.now;
            self.len += 1;
            self.bulk += bulk;
        } else {
            self.retired.push(id);
        }
        id
    }

    /// The work of the latest translation.
    pub fn last_work(&self) -> usize {
        self.translation.work
    }

    fn consult(&mut self, key: &Key, job: Option<&T::Job>) -> T::Ledger {
        self.translation.clear();
        self.translation.long_options.extend_from_slice(self.long_options.of(key));
        let ledger = self.translator.translate(key, job, self.now, &mut self.translation);
        for index in 0..self.translation.changes.len() {
            let change = self.translation.changes[index].clone();
            self.invalidate(&change);
            self.outbox.push(change);
        }
        ledger
    }

    fn make_room(&mut self) -> bool {
        if self.len < self.limit || self.limit == 0 {
            return self.limit > 0;
        }
        let slots = self.records.len() as u32;
        let last_use = |id: FlowId| (self.cache.store.flow(id).tally != 0, self.used[id.index()]);
        let start = self.luck.u32(..slots);
        let sample = (start..slots)
            .chain(0..start)
            .map(FlowId)
            .filter(|&id| self.used[id.index()] != Millis::MAX);
        let Some(victim) = sample.take(EVICTION_SAMPLE).min_by_key(|&id| last_use(id)) else {
            return false;
        };
        let (tallied, used) = last_use(victim);
        if (tallied || used >= self.credited_at) && self.luck.u32(..ACTIVE_EVICTION_INV_PROB) != 0 {
            return false;
        }
        self.retire(victim);
        true
    }

    /// Counts a packet and returns its program.
    #[inline(always)]
    pub fn count(&mut self, id: FlowId, len: usize) -> u32 {
        let flow = self.cache.store.flow_mut(id);
        let (before, program) = (flow.tally, flow.program);
        flow.tally = before + TALLY_PACKET + len as u64;
        if before.cast_signed() <= 0 {
            self.note_tally(id, before);
        }
        program
    }

    /// The program of the samples that a megaflow starts with.
    pub fn preface(&self, id: FlowId) -> Option<u32> {
        self.records[id.index()].as_ref()?.preface
    }

    /// Why a megaflow drops all its packets, if it does.
    pub fn doom(&self, id: FlowId) -> Option<(DropReason, Option<Decider>)> {
        let program = Some(self.cache.store.flow(id).program).filter(|it| it & DOOMED != 0)?;
        let verdict = self.records[id.index()].as_ref()?.verdict;
        Some((doom(&self.programs.actions(program))?, verdict.map(|it| it.decider)))
    }

    #[cold]
    fn note_tally(&mut self, id: FlowId, before: u64) {
        if before == 0 { self.tallied.push(id) } else { self.credit(id) }
    }

    fn credit(&mut self, id: FlowId) {
        let tally = std::mem::take(&mut self.cache.store.flow_mut(id).tally);
        if let Some(record) = self.records[id.index()].as_mut().filter(|_| tally != 0) {
            let counts = Counts { packets: tally / TALLY_PACKET, bytes: tally % TALLY_PACKET };
            record.counts += counts;
            if let Some(verdict) = record.verdict {
                self.verdicts.add(verdict, counts.packets);
            }
            self.translator.credit(&record.ledger, counts, self.now);
            if record.place.is_some() {
                self.used[id.index()] = self.now;
            }
        }
    }

    fn credit_all(&mut self) {
        while let Some(id) = self.crediting.pop().or_else(|| self.tallied.pop()) {
            self.credit(id);
        }
        self.credited_at = self.now;
    }

    pub fn invalidate(&mut self, change: &Change) {
        let mut affected = Vec::new();
        self.dependencies.affected(change, &self.cache.store, &mut affected);
        affected.into_iter().for_each(|id| self.retire(id));
    }

    fn retire(&mut self, id: FlowId) {
        if let Some(record) = &mut self.records[id.index()]
            && let Some(place) = record.place.take()
        {
            self.bulk -= record.bulk as usize;
            self.cache.remove(id, place);
            self.dependencies.remove(id);
            self.used[id.index()] = Millis::MAX;
            self.len -= 1;
            self.retired.push(id);
        }
    }

    /// Frees the retired megaflows. No packet may be under way.
    #[inline]
    pub fn bury(&mut self) {
        while let Some(id) = self.retired.pop() {
            self.credit(id);
            self.programs.release(self.cache.store.flow(id).program);
            if let Some(record) = self.records[id.index()].take() {
                record.preface.into_iter().for_each(|preface| self.programs.release(preface));
                self.translator.release(record.ledger);
            }
            self.free.push(id);
        }
    }

    /// The more there is to credit, the longer it may wait, which keeps the cost near 1%.
    fn credit_due(&self) -> Option<Millis> {
        let wait = (self.tallied.len() as Millis / 100).clamp(100, 1000);
        let overdue = self.tallied.len() > 2 * self.limit + 4096;
        (!self.tallied.is_empty()).then_some(if overdue { 0 } else { self.credited_at + wait })
    }

    fn expiry_due(&self) -> Option<Millis> {
        (self.len > 0).then_some(self.expired_at + (self.max_idle / 4).max(10))
    }

    /// Does a bounded slice of the crediting and expiry that is due.
    pub fn maintain(&mut self) {
        if self.crediting.is_empty() && self.credit_due().is_some_and(|due| due <= self.now) {
            self.start_crediting();
        }
        self.credit_slice();
        if self.expiring.is_empty() && self.expiry_due().is_some_and(|due| due <= self.now) {
            self.start_expiry();
        }
        self.expire_slice();
        self.dependencies.tidy();
    }

    fn start_crediting(&mut self) {
        std::mem::swap(&mut self.tallied, &mut self.crediting);
        self.credited_at = self.now;
        self.credit_rounds += 1;
    }

    fn credit_slice(&mut self) {
        let slice = self.crediting.len().saturating_sub(SLICE);
        for id in &self.crediting[slice..] {
            packet::prefetch(self.cache.store.flow(*id));
            packet::prefetch(&self.records[id.index()]);
        }
        while let Some(id) = (self.crediting.len() > slice).then(|| self.crediting.pop()).flatten()
        {
            self.credit(id);
        }
    }

    fn start_expiry(&mut self) {
        self.expiring = 0..self.records.len() as u32;
        self.expired_at = self.now;
        self.expiry_rounds += 1;
    }

    fn expire_slice(&mut self) {
        for _ in 0..16 * SLICE {
            let Some(id) = self.expiring.next().map(FlowId) else { break };
            if self.now.saturating_sub(self.used[id.index()]) > self.max_idle
                && self.cache.store.flow(id).tally == 0
            {
                self.retire(id);
            }
        }
        self.bury();
    }

    /// The round that will credit every packet so far.
    pub fn next_credit(&self) -> Round {
        Round(self.credit_rounds + 1)
    }

    /// Does a slice of the crediting up to the end of `round`, and says whether that is reached.
    pub fn credit_until(&mut self, Round(round): Round) -> bool {
        if self.credit_rounds < round && self.crediting.is_empty() {
            self.start_crediting();
        }
        self.credit_slice();
        self.credit_rounds > round || self.credit_rounds == round && self.crediting.is_empty()
    }

    /// The round that will retire every megaflow that has been idle for too long by now.
    pub fn next_expiry(&self) -> Round {
        Round(self.expiry_rounds + 1)
    }

    /// Like [`Self::credit_until`].
    pub fn expire_until(&mut self, Round(round): Round) -> bool {
        if self.expiry_rounds < round && self.expiring.is_empty() {
            self.start_expiry();
        }
        self.expire_slice();
        self.expiry_rounds > round || self.expiry_rounds == round && self.expiring.is_empty()
    }

    /// When [`Self::maintain`] next has work. A little crediting is done now, to save a wake-up.
    pub fn prepare_to_sleep(&mut self) -> Option<Millis> {
        if self.tallied.len() + self.crediting.len() <= SLICE {
            self.credit_all();
        }
        if !self.crediting.is_empty() || !self.expiring.is_empty() {
            return Some(self.now);
        }
        self.credit_due().into_iter().chain(self.expiry_due()).min()
    }

    fn matching(&self, id: FlowId) -> PackedMatch {
        let mut matching = Match::default();
        for word in 0..Key::PACKET_WORDS {
            (matching.value.words[word], matching.mask.words[word]) =
                self.cache.store.word(id, word);
        }
        matching.pack()
    }

    pub fn retire_those(&mut self, matches: &[PackedMatch]) {
        for id in (0..self.records.len() as u32).map(FlowId) {
            if self.cache.store.holds(id) && matches.contains(&self.matching(id)) {
                self.retire(id);
            }
        }
        self.bury();
    }

    /// Adds a slice of the megaflows to `dump`, from slot `next` on. Returns true after the last.
    pub fn dump_slice(&mut self, next: &mut u32, dump: &mut Vec<Megaflow>) -> bool {
        let end = self.records.len() as u32;
        let slice = *next..end.min(*next + SLICE as u32);
        *next = slice.end;
        for id in slice.map(FlowId) {
            if self.cache.store.holds(id) {
                self.credit(id);
                dump.extend(self.describe(id));
            }
        }
        *next == end
    }

    fn describe(&self, id: FlowId) -> Option<Megaflow> {
        let programs = self.preface(id).into_iter().chain([self.cache.store.flow(id).program]);
        Some(Megaflow {
            matching: self.matching(id),
            actions: programs.flat_map(|program| self.programs.actions(program).to_vec()).collect(),
            counts: self.records[id.index()].as_ref()?.counts,
            used: self.used[id.index()],
        })
    }
}
