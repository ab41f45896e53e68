//! A batch's way through the tracker.

use arrayvec::ArrayVec;
use flow::action::NatSide;
use flow::field::ct_state;
use packet::{BATCH, DropReason, Packet};

use crate::connection::{Connection, Extra, Role};
use crate::dialect::Dialect;
use crate::expectations::Expectation;
use crate::headers::{Headers, Untrackable};
use crate::protocol::{Arrival, Progress, State};
use crate::request::{Request, Tracked, Verdict};
use crate::table::{Found, Refusal, Table};
use crate::timeouts::{Lifetime, PolicySnapshot};
use crate::{Conntrack, Millis, nat};

/// What all packets of a batch share: the table, the timeouts and the time.
pub(crate) struct Tracker<'a> {
    pub conntrack: &'a Conntrack,
    pub now: Millis,
    table: &'a Table,
    policies: PolicySnapshot,
    liberal: bool,
}

impl Conntrack {
    /// Tracks up to a batch of packets, in order, each as the request of its position says.
    /// Stops before the first fragment, which needs [reassembly](crate::Fragments::reassemble), and
    /// returns how many packets it has answered for.
    ///
    /// One round over the batch starts loading the index buckets, the next one the connections, and
    /// the last one finds both in the processor's cache.
    #[inline]
    pub fn track<'r>(
        &self,
        packets: &mut [Packet],
        request: impl Fn(usize) -> &'r Request,
        now: Millis,
        mut answer: impl FnMut(usize, Verdict),
    ) -> usize {
        let table = self.table();
        let mut parsed = ArrayVec::<_, BATCH>::new();
        for (lane, packet) in packets.iter().enumerate() {
            let headers = match Headers::parse(packet, request(lane).zone) {
                Err(Untrackable::Fragment) => break,
                other => other.ok(),
            };
            parsed.push(headers.map(|headers| {
                let hash = table.hash(&headers.tuple);
                table.prefetch_bucket(hash);
                (headers, hash, None)
            }));
        }
        for (_, hash, guess) in parsed.iter_mut().flatten() {
            *guess = table.prefetch_connection(*hash);
        }
        let tracker = Tracker::new(self, &table, now);
        for (lane, (packet, parsed)) in packets.iter_mut().zip(&parsed).enumerate() {
            let verdict = match parsed {
                Some((headers, hash, guess)) => tracker
                    .track(packet, headers, *hash, *guess, request(lane))
                    .map_or_else(Verdict::Drop, Verdict::Pass),
                None => Verdict::Pass(Tracked::INVALID),
            };
            answer(lane, verdict);
        }
        parsed.len()
    }
}

/// Returns whether that may have changed the connection.
#[inline]
fn store_marks(connection: &mut Connection, request: &Request) -> bool {
    if !connection.marks_differ(request) && request.helper.is_none() {
        return false;
    }
    connection.mark = request.mark.over(connection.mark);
    connection.set_label(request.label.over(connection.label()));
    connection.helper =
        connection.helper.or(request.helper.filter(|helper| helper.suits(connection)));
    true
}

impl<'a> Tracker<'a> {
    #[inline]
    fn new(conntrack: &'a Conntrack, table: &'a Table, now: Millis) -> Self {
        let (policies, liberal) = (conntrack.policies.load(), conntrack.is_liberal());
        Self { conntrack, now, table, policies, liberal }
    }

    #[inline(always)]
    fn track(
        &self,
        packet: &mut Packet,
        headers: &Headers,
        hash: u64,
        guess: Option<u32>,
        request: &Request,
    ) -> Result<Tracked, DropReason> {
        let found = guess.and_then(|slot| self.table.check(slot, &headers.tuple, false, self.now));
        match found.and_then(|found| self.follow(found, packet, headers, request)) {
            Some(answer) => answer,
            None => self.search_or_open(packet, headers, hash, request),
        }
    }

    #[inline(never)]
    fn search_or_open(
        &self,
        packet: &mut Packet,
        headers: &Headers,
        hash: u64,
        request: &Request,
    ) -> Result<Tracked, DropReason> {
        loop {
            let found = self.table.find(hash, &headers.tuple, request.translated, self.now);
            let answer = (found.and_then(|found| self.follow(found, packet, headers, request)))
                .or_else(|| self.open(packet, headers, request).transpose());
            if let Some(answer) = answer {
                return answer;
            }
        }
    }

    /// Handles a packet of a known connection. None if the packet ends it, to start another.
    #[inline(always)]
    fn follow(
        &self,
        found: Found,
        packet: &mut Packet,
        headers: &Headers,
        request: &Request,
    ) -> Option<Result<Tracked, DropReason>> {
        let Found { mut connection, role, slot } = found;
        let milestone = connection.state.milestone();
        let state = match request.force && role.reply && !headers.is_error {
            true => None,
            false => self.advance(&mut connection, role, packet, headers, request),
        };
        let Some(state) = state else {
            self.table.end(slot, &mut connection);
            drop(connection);
            self.conntrack.remove_if(self.table, slot, |found| !found.is_live(self.now));
            return None;
        };
        // To Linux, an invalid packet belongs to no connection.
        if state == ct_state::INVALID && request.dialect == Dialect::Kernel {
            return Some(Ok(Tracked::INVALID));
        }
        let has_new_marks = request.commit && store_marks(&mut connection, request);
        if has_new_marks {
            self.table.withdraw_answers(slot, &connection);
        }
        let translated = self.deliver(&mut connection, role, state, packet, headers, request);
        // A helper may have moved the sequence numbers.
        if has_new_marks || connection.helper.is_some() || connection.state.milestone() != milestone
        {
            self.table.write_record(slot, &connection);
        }
        Some(translated.map(|nat_state| connection.describe(state | nat_state)))
    }

    /// Brings the connection's state up to date, and returns the packet's.
    #[inline(always)]
    fn advance(
        &self,
        connection: &mut Connection,
        role: Role,
        packet: &Packet,
        headers: &Headers,
        request: &Request,
    ) -> Option<u8> {
        let direction = if role.reply { ct_state::REPLY } else { 0 };
        if headers.is_error {
            return Some(ct_state::RELATED | direction);
        }
        let segment = headers.segment(packet);
        let mut arrival = Arrival { reply: role.reply, ..self.arrival(segment, request) };
        let (mut related, mut pending) = (0, None);
        if let Some(extra) = &mut connection.extra {
            related = if extra.parent.is_some() { ct_state::RELATED } else { 0 };
            arrival.ack_shift = extra.shifts[usize::from(!role.reply)].of_acknowledgement(segment);
            if role.translated && extra.shifts.iter().any(|shift| shift.exists()) {
                // The packet's sequence numbers were adjusted in an earlier pass, which checked
                // them first.
                return Some(ct_state::ESTABLISHED | direction | related);
            }
            pending = extra.pending_syn.take();
        }
        let has_shortcuts = connection.has_shortcuts();
        if has_shortcuts {
            connection.follow_shortcuts(role.reply);
        }
        let progress = connection.state.advance(&headers.tuple, &arrival, &mut pending);
        if has_shortcuts && !connection.is_steady() {
            connection.close_shortcuts();
        }
        if pending.is_some() {
            connection.extra.get_or_insert_default().pending_syn = pending;
        }
        let (state, lifetime) = match progress {
            Progress::Established(lifetime) => (ct_state::ESTABLISHED | direction, lifetime),
            Progress::New(lifetime) => (ct_state::NEW, lifetime),
            Progress::Invalid => return Some(ct_state::INVALID),
            Progress::Reopens => return None,
        };
        self.renew(connection, request, lifetime);
        Some(state | related)
    }

    #[inline(always)]
    fn arrival<'p>(&self, segment: &'p [u8], request: &Request) -> Arrival<'p> {
        let (&Request { dialect, is_repeat, .. }, &Self { now, liberal, .. }) = (request, self);
        Arrival { segment, now, dialect, reply: false, liberal, is_repeat, ack_shift: 0 }
    }

    #[inline(always)]
    fn renew(&self, connection: &mut Connection, request: &Request, lifetime: Lifetime) {
        if let Some(seconds) = self.policies.seconds(request.zone, request.dialect, lifetime) {
            connection.live_for(seconds, self.now);
        }
    }

    /// Translates the packet and runs the helper. Returns the state bit of the translation.
    #[inline(always)]
    fn deliver(
        &self,
        connection: &mut Connection,
        role: Role,
        state: u8,
        packet: &mut Packet,
        headers: &Headers,
        request: &Request,
    ) -> Result<u8, DropReason> {
        let side = connection.nat.map(|side| nat::side_of_packet(side, role.reply));
        let mut to = headers.tuple;
        if let Some(side) = side {
            if role.translated {
                return Ok(nat::state(side));
            }
            if request.nat.is_none() {
                return Ok(0);
            }
            to = connection.tuple_after_nat(role.reply);
            if to != headers.tuple {
                nat::rewrite(packet, headers, side, &to);
            }
        }
        if connection.helper.is_some() && !headers.is_error && state != ct_state::INVALID {
            self.help(connection, role.reply, packet, headers, &to)?;
        }
        Ok(side.map_or(0, nat::state))
    }

    /// Handles a packet of no known connection. None if another thread has just added one.
    fn open(
        &self,
        packet: &mut Packet,
        headers: &Headers,
        request: &Request,
    ) -> Result<Option<Tracked>, DropReason> {
        let arrival = self.arrival(headers.segment(packet), request);
        let opening = (!headers.is_error).then(|| State::open(&headers.tuple, &arrival));
        let Some((opened, lifetime)) = opening.flatten() else { return Ok(Some(Tracked::INVALID)) };
        let mut connection = Connection::new(headers.tuple, opened);
        let expectation = self.conntrack.expectations.find(&headers.tuple, self.now);
        let mut state = ct_state::NEW;
        if let Some(expectation) = &expectation {
            state |= ct_state::RELATED;
            connection.mark = expectation.mark;
            connection.set_label(expectation.label);
            connection.extra =
                Some(Box::new(Extra { parent: Some(expectation.parent), ..Extra::default() }));
        }
        if !request.commit {
            return Ok(Some(connection.describe(state)));
        }
        store_marks(&mut connection, request);
        self.renew(&mut connection, request, lifetime);
        self.reserve(request)?;
        if let Err(refusal) = self.insert(&mut connection, request, expectation.as_ref()) {
            self.conntrack.limits.release(request.zone);
            return match refusal {
                Refusal::Exists => Ok(None),
                Refusal::ReplyTaken if request.nat.is_none() => Err(DropReason::CtClash),
                Refusal::ReplyTaken => Err(DropReason::NatExhausted),
                Refusal::Full => Err(DropReason::CtTableFull),
            };
        }
        if let Some(expectation) = expectation {
            self.conntrack.expectations.withdraw(&headers.tuple, &expectation.parent);
        }
        // What a helper learns must go to the connection in the table, not to this copy.
        let mut stored =
            connection.helper.and_then(|_| self.table.lookup(&headers.tuple, self.now));
        let connection = stored.as_mut().map_or(&mut connection, |found| &mut found.connection);
        let role = Role { reply: false, translated: false };
        let nat_state = self.deliver(connection, role, state, packet, headers, request)?;
        Ok(Some(connection.describe(state | nat_state)))
    }

    /// Counts one connection more. As on Linux, in a full table it takes the place of one that never
    /// got going, so that a flood of first packets cannot lock everyone out.
    #[inline]
    fn reserve(&self, request: &Request) -> Result<(), DropReason> {
        let limits = &self.conntrack.limits;
        match limits.reserve(request.zone) {
            Err(DropReason::CtTableFull) if request.dialect == Dialect::Kernel && self.evict() => {
                limits.reserve(request.zone)
            }
            result => result,
        }
    }

    #[cold]
    fn evict(&self) -> bool {
        const CANDIDATES: usize = 64;
        let end = self.table.slots();
        let start = fastrand::u32(..end.max(1));
        let is_spare = |it: &Connection| !it.is_live(self.now) || !it.state.is_assured();
        let mut slots = (start..end).chain(0..start).take(CANDIDATES);
        slots.any(|slot| self.conntrack.remove_if(self.table, slot, is_spare))
    }

    /// Adds a connection, with the first translation whose replies no other connection claims.
    fn insert(
        &self,
        connection: &mut Connection,
        request: &Request,
        expectation: Option<&Expectation>,
    ) -> Result<(), Refusal> {
        let (table, original) = (self.table, connection.original);
        let Some(nat) = &request.nat else { return table.insert(connection, self.now) };
        if let Some((side, to)) = expectation.and_then(|expected| expected.translation(&original)) {
            connection.translate(side, &to);
            return table.insert(connection, self.now);
        }
        let side = match nat.side {
            Some(side) => side,
            None => match table.insert(connection, self.now) {
                // Another source port tells the replies apart.
                Err(Refusal::ReplyTaken) => NatSide::Source,
                result => return result,
            },
        };
        for to in nat::candidates(nat, side, original, request.dialect) {
            connection.translate(side, &to);
            match table.insert(connection, self.now) {
                Err(Refusal::ReplyTaken) => {}
                result => return result,
            }
        }
        Err(Refusal::ReplyTaken)
    }
}
