//! A batch's way through the datapath: find each packet's megaflow, count it, and run its actions.
//!
//! [`Forwarder`] drives the stages, and the action loop is in `execute`. Each other module is one
//! stage or one kind of action, and is given only what it needs.

mod balance;
mod conntrack;
mod drops;
mod execute;
mod geneve;
mod groups;
mod lookup;
mod offers;
mod one_pass;
mod output;
mod pass;
mod pending;
mod sampler;
mod tunnel;

use std::sync::Arc;

use ::conntrack::Conntrack;
use flow::Key;
use megaflow::{BondCounters, LANES, Lanes, Millis, Port, Translate};
use offload::Offload;
use packet::{Batch, DropReason, Packet};

use crate::action_list::{BRANCHES, DROP_ONLY, ListRef, RECIRCULATES, SAMPLES, SHAPE, TRACKS};
use crate::cache::{Hits, Levels, Policy};
use crate::counters::Stage;
use crate::drop_monitor::TracePoint;
use crate::ports::Ports;
use crate::settings::BatchMode;
use crate::upcalls::UpcallSender;
use lookup::FlowLookup;
use offers::Offers;
use pass::Pass;
use pending::{Pending, Task};
use sampler::Sampler;
use tunnel::Encapsulator;

/// How often one packet may be recirculated.
pub const MAX_RECIRCULATIONS: u8 = 16;
/// No packet of a received batch is recirculated once the batch has caused this much work: copies
/// of packets, recirculations, and the [work](megaflow::Translation::work) of translating those.
const BATCH_BUDGET: usize = 1 << 21;
/// The work of recirculating one packet. With a copy for each, the budget allows every packet of a full
/// batch over 2,048 passes, which a broadcast to many ports with firewalls needs.
const RECIRCULATION_WORK: usize = 8;
/// The work of one miss. Each takes a megaflow slot until the batch ends, and only 32,768 are spare
/// above the flow limit, so the budget must run out before they do.
const MISS_WORK: usize = BATCH_BUDGET / 32_768;

pub(crate) struct Forwarder<T: Translate> {
    pub flows: FlowLookup<T>,
    pub ports: Ports,
    /// The time, as the thread last read it.
    pub now: Millis,
    pub offers: Offers<T>,
    pending: Pending,
    /// The work that the current batch has caused; see [`BATCH_BUDGET`].
    work: usize,
    sampler: Sampler,
    encapsulator: Encapsulator,
    bond_counters: BondCounters,
    conntrack: Arc<Conntrack>,
    upcalls: UpcallSender,
}

impl<T: Translate> Forwarder<T> {
    pub fn new(
        translator: T,
        ports: Ports,
        upcalls: UpcallSender,
        conntrack: Arc<Conntrack>,
        offload: Offload<T>,
    ) -> Self {
        Self {
            flows: FlowLookup::new(translator),
            ports,
            now: 0,
            offers: Offers::new(offload),
            pending: Pending::default(),
            work: 0,
            sampler: Sampler::new(fastrand::Rng::new()),
            encapsulator: Encapsulator::new(fastrand::u16(..)),
            bond_counters: BondCounters::default(),
            conntrack,
            upcalls,
        }
    }

    /// Forwards a received batch. Some output waits in `ports` until it is flushed.
    pub fn forward(&mut self, batch: &mut Batch, in_port: Port, policy: &mut Policy) {
        let packets = batch.len() as u64;
        let counters = self.ports.counters(in_port);
        counters.rx_packets.add(packets);
        counters.rx_bytes.add(batch.bytes());
        self.flows.stats.received += packets;
        self.flows.stats.rx_batches += 1;
        self.work = 0;
        self.ports.monitor.capture(in_port, TracePoint::Received, batch);

        let settings = self.flows.settings();
        let levels = policy.levels(settings.caches, self.ports.emc(in_port));
        let has_marks = self.ports.carries_marks(in_port) && batch.iter().any(|it| it.mark() != 0);
        let pass = Pass { has_marks, ..Pass::first(in_port, levels) };
        let (mut hits, useful) = (Hits::default(), self.flows.stats.connection_uses());
        if settings.batch_mode == BatchMode::Single {
            batch.drain().for_each(|packet| {
                self.first_pass(&mut Batch::from_iter([packet]), pass, &mut hits)
            });
        } else {
            self.first_pass(batch, pass, &mut hits);
        }
        if let Some(cache) = self.flows.table.backend.cache() {
            policy.observe(packets, &hits, cache.subtables(in_port));
        }
        self.flows.add_hits(hits);
        policy.observe_connections(packets, self.flows.stats.connection_uses() - useful);
    }

    /// Takes a received batch through its first pass, and through all the passes that follow from it.
    #[inline]
    fn first_pass(&mut self, batch: &mut Batch, pass: Pass, hits: &mut Hits) {
        self.flows.extract(batch, pass, &self.ports, hits);
        let (folded, _) = self.classify(batch, pass, hits);
        if self.ports.may_offload(pass.in_port) && self.flows.settings().kernel_offload {
            self.offers.consider(batch, &self.flows.batch, pass.in_port, self.now);
        }
        if let Some(task) = self.dispatch(batch, pass, folded) {
            self.run_tasks(task, batch);
        }
    }

    /// Starts another pass, in which `complete` adds to each lane's key the metadata that is not in
    /// its packet. Leaves `batch` empty, and what its packets must do next pending.
    #[inline]
    fn recirculate(&mut self, batch: &mut Batch, pass: Pass, complete: impl Fn(usize, &mut Key)) {
        if pass.depth == MAX_RECIRCULATIONS {
            return pass.drop_all(&self.ports, DropReason::TooDeep, batch);
        }
        self.work += RECIRCULATION_WORK * batch.len();
        if self.work > BATCH_BUDGET {
            return pass.drop_all(&self.ports, DropReason::TooManySteps, batch);
        }
        self.flows.stats.recirculated += batch.len() as u64;
        let (pass, mut hits) = (Pass { depth: pass.depth + 1, ..pass }, Hits::default());
        self.flows.extract(batch, pass, &self.ports, &mut hits);
        for (lane, key) in self.flows.batch.keys[..batch.len()].iter_mut().enumerate() {
            complete(lane, key);
        }
        let (folded, misses) = self.classify(batch, pass, &mut hits);
        self.work += MISS_WORK * misses.count + misses.work;
        self.flows.add_hits(hits);
        if let Some(task) = self.dispatch(batch, pass, folded) {
            self.pending.push(task, batch.drain());
        }
    }

    /// Forwards a packet from the control plane as `job` says.
    pub fn execute(&mut self, frame: &[u8], job: &T::Job) {
        let pass = Pass::first(0, Levels::CLASSIFIER_ONLY);
        let mut batch = match Packet::from_slice(frame) {
            Ok(packet) => Batch::from_iter([packet]),
            Err(reason) => return self.ports.counters(0).count_drops(Stage::Receive, reason, 1),
        };
        self.work = 0;
        self.flows.extract(&mut batch, pass, &self.ports, &mut Hits::default());
        if !batch.is_empty() {
            self.flows.translate_job(job, self.now);
            if let Some(task) = self.dispatch(&mut batch, pass, Lanes::NONE) {
                self.run_tasks(task, &mut batch);
            }
        }
    }

    /// Counts each packet towards its megaflow, and decides how the batch runs its actions. Returns
    /// the task of the packets that it leaves in `batch`; any others have been sent or are pending.
    /// The `folded` ones have hit the connection cache, and run only what that leaves to do.
    ///
    /// The [words](crate::action_list) of all the packets' action lists are combined into `any` and
    /// `all`, so each flag is tested once for the batch. If the two are equal, every packet has the
    /// same list and the batch stays whole, which is the fast case. Otherwise it is split into groups.
    #[inline]
    fn dispatch(&mut self, batch: &mut Batch, pass: Pass, folded: Lanes) -> Option<Task> {
        let (flows, mut lists) = (&mut self.flows, [0; LANES]);
        let (mut any, mut all) = flows.table.backend.count(batch, &flows.batch.found, &mut lists);
        if any & SAMPLES != 0 {
            let (backend, found) = (&flows.table.backend, &flows.batch.found);
            match (any ^ all) & SAMPLES {
                0 => self.sampler.sample_alike(any, batch, found, backend, self.now),
                _ => self.sampler.sample_mixed(&lists, batch, found, backend, self.now),
            }
            lists.iter_mut().chain([&mut any, &mut all]).for_each(|list| *list &= !SAMPLES);
        }
        if any & DROP_ONLY != 0 && self.ports.monitor.wants_drops(pass.in_port) {
            flows.record_rule_drops(batch, pass, &self.ports);
        }
        // A folded packet's first list tracks it, and so has a shape.
        if any & SHAPE != 0 && pass.may_fold() {
            (any, all) = self.run_connections(folded, batch, pass, &mut lists);
        }
        let (flows, pass) = (&self.flows, Pass { is_first: false, ..pass });
        if any != all && matches!(ListRef::decode(all), ListRef::Output(_)) {
            output::send_each(&mut self.ports, &lists, batch);
            return None;
        }
        // Only a later pass can have conntrack metadata, which differs from packet to packet.
        let may_have_ct_metadata = any & RECIRCULATES != 0 && pass.depth > 0;
        if any != all || may_have_ct_metadata || any & SHAPE == BRANCHES {
            let mixed = groups::MixedBatch {
                lists: &lists,
                keys: &flows.batch.keys,
                stored: flows.table.backend.lists(),
                pass,
            };
            // The parameter says whether splitting must guard the order of each flow's packets. It need
            // not if every list is a lone output or a drop, or if all end in `ct` and so run as one
            // group.
            return match (any & SHAPE, all & SHAPE) {
                (0, _) | (TRACKS, TRACKS) => {
                    mixed.split::<false>(batch, &mut self.ports, &mut self.pending)
                }
                _ => mixed.split::<true>(batch, &mut self.ports, &mut self.pending),
            };
        }
        match ListRef::decode(any) {
            ListRef::Output(port) => output::send_to_port(&mut self.ports, port, batch, pass),
            ListRef::Stored(_) => return Some(Task::run(any, pass)),
        }
        None
    }
}
