//! A batch's way through the caches: extract, look up, translate the misses, count.

use std::sync::Arc;

use arrayvec::ArrayVec;
use conntrack::Conntrack;
use flow::Key;
use packet::{Batch, DropReason, Packet, Reassembled};
use tokio::sync::mpsc;

use super::pending::{Pending, Task};
use super::ports::Ports;
use crate::cache::{FlowId, Hits, Levels, Lookups, Policy, Scalar};
use crate::cycles::cycles;
use crate::extract::Extractor;
use crate::flows::Flows;
use crate::program::{BRANCHES, DOOMED, PREFACE, Program, RECIRCULATES, SHAPE, TRACKS};
use crate::sample::Lottery;
use crate::{Fate, Form, Pacing, Port, Settings, Stage, ThreadStats, Translate, Upcall};
use megaflow::Tallies;
use megaflow::{LANES, Lanes};

/// How often one packet may go round.
pub const MAX_RECIRCULATIONS: u8 = 16;
/// No packet of a received batch goes round again once the batch has caused this much work: copies
/// of packets, recirculations, and the [work](crate::Translation::work) of translating those.
const BATCH_BUDGET: usize = 1 << 21;
/// A full batch may start 2,048 passes for each packet, as a broadcast through firewalls does.
const RECIRCULATION_WORK: usize = 8;
/// A miss needs a megaflow slot, and 32,768 are spare above the flow limit.
const MISS_WORK: usize = BATCH_BUDGET / 32_768;

/// What the packets of a batch have in common.
#[derive(Clone, Copy)]
pub(super) struct Pass {
    pub in_port: Port,
    pub levels: Levels,
    pub depth: u8,
    /// The batch is one datagram that `ct` has put together, and that must leave in fragments.
    pub datagram: Option<Reassembled>,
}

impl Pass {
    /// For packets that come out of a tunnel.
    pub fn on(self, in_port: Port) -> Self {
        Self { in_port, datagram: None, ..self }
    }
}

pub(crate) struct Forwarder<T: Translate> {
    pub flows: Flows<T>,
    pub ports: Ports,
    pub settings: Settings,
    pub stats: ThreadStats,
    pub(super) upcalls: mpsc::Sender<Upcall>,
    pub(super) conntrack: Arc<Conntrack>,
    pub(super) tallies: Tallies,
    /// Numbers the outer IPv4 packets that may be fragmented.
    pub(super) ip_id: u16,
    pub(super) pending: Pending,
    /// Room for the outer packets of one step.
    pub(super) encapsulated: Vec<Packet>,
    pub(super) lookups: Box<Lookups>,
    pub(super) lottery: Lottery,
    /// The work that the current batch has caused.
    pub(super) work: usize,
}

impl<T: Translate> Forwarder<T> {
    pub fn new(
        translator: T,
        ports: Ports,
        upcalls: mpsc::Sender<Upcall>,
        conntrack: Arc<Conntrack>,
    ) -> Self {
        Self {
            flows: Flows::new(translator),
            ports,
            settings: Settings::default(),
            stats: ThreadStats::default(),
            upcalls,
            conntrack,
            tallies: Tallies::default(),
            ip_id: fastrand::u16(..),
            pending: Pending::default(),
            encapsulated: Vec::new(),
            lookups: Box::default(),
            lottery: Lottery::new(fastrand::Rng::new()),
            work: 0,
        }
    }

    /// Forwards a received batch. Some output waits in `ports` until it is flushed.
    pub fn forward(&mut self, batch: &mut Batch, in_port: Port, policy: &mut Policy) {
        let packets = batch.len() as u64;
        let counters = self.ports.counters(in_port);
        counters.rx_packets.add(packets);
        counters.rx_bytes.add(batch.bytes());
        self.stats.received += packets;
        self.stats.rx_batches += 1;
        self.work = 0;
        self.ports.witness.passing(in_port, Fate::Received, batch);

        let pass = Pass {
            in_port,
            levels: policy.levels(self.settings.caches, self.ports.emc(in_port)),
            depth: 0,
            datagram: None,
        };
        let mut hits = Hits::default();
        if self.settings.pacing == Pacing::Single {
            batch.drain().for_each(|packet| {
                self.first_pass(&mut Batch::from_iter([packet]), pass, &mut hits)
            });
        } else {
            self.first_pass(batch, pass, &mut hits);
        }
        policy.observe(packets, &hits, self.flows.cache.subtables(in_port));
        self.record(hits);
    }

    #[inline]
    fn first_pass(&mut self, batch: &mut Batch, pass: Pass, hits: &mut Hits) {
        self.extract(batch, pass, hits);
        self.classify(batch.len(), pass, hits);
        if let Some(task) = self.dispatch(batch, pass) {
            self.run_tasks(task, batch);
        }
    }

    /// Starts another pass, in which `complete` adds to each lane's key what its packet cannot tell.
    /// Leaves `batch` empty, and what its packets must do next pending.
    #[inline]
    pub(super) fn go_round(
        &mut self,
        batch: &mut Batch,
        pass: Pass,
        complete: impl Fn(usize, &mut Key),
    ) {
        if pass.depth == MAX_RECIRCULATIONS {
            return self.drop_all(batch, pass, DropReason::TooDeep);
        }
        self.work += RECIRCULATION_WORK * batch.len();
        if self.work > BATCH_BUDGET {
            return self.drop_all(batch, pass, DropReason::TooManySteps);
        }
        self.stats.recirculated += batch.len() as u64;
        let (pass, mut hits) = (Pass { depth: pass.depth + 1, ..pass }, Hits::default());
        self.extract(batch, pass, &mut hits);
        for (lane, key) in self.lookups.keys[..batch.len()].iter_mut().enumerate() {
            complete(lane, key);
        }
        self.classify(batch.len(), pass, &mut hits);
        self.record(hits);
        if let Some(task) = self.dispatch(batch, pass) {
            self.pending.push(task, batch.drain());
        }
    }

    /// Forwards a packet from the control plane as `job` says.
    pub fn execute(&mut self, frame: &[u8], job: &T::Job) {
        let pass = Pass { in_port: 0, levels: Levels::CLASSIFIER_ONLY, depth: 0, datagram: None };
        let mut batch = match Packet::from_slice(frame) {
            Ok(packet) => Batch::from_iter([packet]),
            Err(reason) => return self.ports.counters(0).count_drops(Stage::Receive, reason, 1),
        };
        self.work = 0;
        self.extract(&mut batch, pass, &mut Hits::default());
        if !batch.is_empty() {
            self.lookups.found[0] = self.flows.translate(&self.lookups.keys[0], Some(job));
            if let Some(task) = self.dispatch(&mut batch, pass) {
                self.run_tasks(task, &mut batch);
            }
        }
    }

    /// Gives each packet a key, and drops those that cannot have one.
    #[inline]
    fn extract(&mut self, batch: &mut Batch, pass: Pass, hits: &mut Hits) {
        let extractor =
            Extractor { form: self.settings.extraction, vlan_limit: self.settings.vlan_limit };
        let mut extracted = extractor.extract(batch, pass.in_port, &mut self.lookups.keys);
        let runts = batch.len() as u64 - extracted.valid.len();
        if runts > 0 {
            self.ports.counters(pass.in_port).count_drops(Stage::Receive, DropReason::Runt, runts);
            for lane in Lanes::first(batch.len()).without(extracted.valid) {
                let fate = Fate::dropped(Stage::Receive, DropReason::Runt);
                self.ports.witness.dropped(pass.in_port, fate, batch[lane].data());
            }
            let mut lanes = 0..;
            batch.retain(|_| lanes.next().is_some_and(|lane| extracted.valid.contains(lane)));
            extracted = extractor.extract(batch, pass.in_port, &mut self.lookups.keys);
        }
        self.stats.vectored += extracted.vectored;
        hits.disagreed += extracted.disagreed;
    }

    /// Finds a megaflow for each of the first `count` keys.
    #[inline]
    fn classify(&mut self, count: usize, pass: Pass, hits: &mut Hits) {
        let lanes = Lanes::first(count);
        let missed = self.flows.cache.lookup(
            self.settings.comparison,
            pass.levels,
            &mut self.lookups,
            lanes,
            hits,
        );
        if self.settings.pacing == Pacing::Autovalidator {
            hits.disagreed += self.disagreements(lanes, missed);
        }
        if !missed.is_empty() {
            let start = cycles();
            self.translate(lanes, missed, pass, hits);
            self.stats.miss_cycles += cycles().saturating_sub(start);
        }
    }

    /// Looks each key up again, alone and in the classifier only.
    #[cold]
    fn disagreements(&mut self, lanes: Lanes, missed: Lanes) -> u64 {
        let (cache, lookups) = (&mut self.flows.cache, &mut *self.lookups);
        let differs = lanes.those(|lane| {
            let batched = lookups.found[lane];
            let alone = cache.lookup(
                Form::Scalar,
                Levels::CLASSIFIER_ONLY,
                lookups,
                Lanes::one(lane),
                &mut Hits::default(),
            );
            let single = std::mem::replace(&mut lookups.found[lane], batched);
            match (missed.contains(lane), alone.contains(lane)) {
                (false, false) => {
                    !cache.store.matches(Scalar, batched, &lookups.keys[lane])
                        || !cache.store.holds(single)
                }
                (missed, missed_alone) => missed != missed_alone,
            }
        });
        differs.len()
    }

    #[inline(never)]
    fn translate(&mut self, lanes: Lanes, mut missed: Lanes, pass: Pass, hits: &mut Hits) {
        let (flows, lookups) = (&mut self.flows, &mut *self.lookups);
        let mut installed = ArrayVec::<FlowId, LANES>::new();
        while let Some(lane) = missed.next() {
            let key = &lookups.keys[lane];
            if let Some(&id) =
                installed.iter().find(|&&id| flows.cache.store.matches(Scalar, id, key))
            {
                hits.megaflow += 1;
                hits.probes += 1;
                lookups.found[lane] = id;
            } else {
                let changes = flows.outbox.len();
                lookups.found[lane] = flows.translate(key, None);
                self.stats.misses += 1;
                self.work += if pass.depth > 0 { MISS_WORK + flows.last_work() } else { 0 };
                if flows.outbox.len() > changes {
                    // What this packet taught the switch holds for the ones behind it.
                    let behind = lanes.between(lane + 1, LANES);
                    behind
                        .those(|lane| !flows.cache.store.holds(lookups.found[lane]))
                        .for_each(|lane| missed.insert(lane));
                }
                if !flows.cache.store.holds(lookups.found[lane]) {
                    continue;
                }
                installed.push(lookups.found[lane]);
            }
            flows.cache.remember(pass.levels, lookups, lane);
        }
    }

    /// Counts each packet towards its megaflow, and sends those that only need an output. Returns
    /// the task of the packets that it leaves in `batch`; any others are pending.
    #[inline]
    fn dispatch(&mut self, batch: &mut Batch, pass: Pass) -> Option<Task> {
        let mut programs = [0; LANES];
        let (mut any, mut all) = (0, u32::MAX);
        for ((packet, &id), program) in batch.iter().zip(&self.lookups.found).zip(&mut programs) {
            *program = self.flows.count(id, packet.len());
            (any, all) = (any | *program, all & *program);
        }
        if any & PREFACE != 0 {
            match (any ^ all) & PREFACE {
                0 => self.sample_alike(any, batch),
                _ => self.sample_mixed(&programs, batch),
            }
        }
        if any & DOOMED != 0 && self.ports.witness.wants_drops(pass.in_port) {
            self.foretell_drops(batch, pass.in_port);
        }
        let may_carry = any & RECIRCULATES != 0 && pass.depth > 0;
        if any != all || may_carry || any & SHAPE == BRANCHES {
            // Lone outputs keep their order, drops have none, and one group holds all that track.
            return match (any & SHAPE, all & SHAPE) {
                (0, _) | (TRACKS, TRACKS) => self.group::<false>(&programs, batch, pass),
                _ => self.group::<true>(&programs, batch, pass),
            };
        }
        match Program::decode(any) {
            Program::Output(port) => self.send_to_port(port, batch, pass),
            Program::List(_) => return Some(Task::run(any, pass)),
        }
        None
    }

    #[inline]
    fn record(&mut self, hits: Hits) {
        if hits.disagreed > 0 {
            tracing::error!(target: "dpif_netdev", "autovalidator: implementations disagreed {} times", hits.disagreed);
        }
        self.stats.hits += hits;
    }
}
