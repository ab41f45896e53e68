//! Finds a megaflow for each packet of a batch: extract the keys, look them up, translate the misses.

use arrayvec::ArrayVec;
use flow::{Block, Key, slot};
use megaflow::{FlowId, FlowTable, LANES, Lanes, Millis, Miss, SlowPath, Translate};
use packet::{Batch, DropReason};

use super::geneve::LongOptions;
use super::pass::Pass;
use crate::backend::ThreadBackend;
use crate::cache::{Hits, Levels, Lookups};
use crate::connections::ConnectionCache;
use crate::counters::{Stage, ThreadStats};
use crate::cycles::cycles;
use crate::drop_monitor::TracePoint;
use crate::extract::Extractor;
use crate::implementation::Implementation;
use crate::ports::Ports;
use crate::settings::{BatchMode, MAX_FLOWS_PER_THREAD, Settings};

/// How many flows were translated for a batch, and the [work](megaflow::Translation::work) of that.
#[derive(Default)]
pub(super) struct Misses {
    pub count: usize,
    pub work: usize,
}

/// One thread's flows, and the stages of a pass that lead to them.
pub(crate) struct FlowLookup<T: Translate> {
    pub table: FlowTable<T::XlateCache, ThreadBackend>,
    pub connections: ConnectionCache,
    pub slow_path: SlowPath<T>,
    pub stats: ThreadStats,
    pub(super) settings: Settings,
    /// The keys of the current pass, and the flows found for them.
    pub(super) batch: Box<Lookups>,
    pub(super) long_options: LongOptions,
}

impl<T: Translate> FlowLookup<T> {
    pub fn new(translator: T) -> Self {
        let settings = Settings::default();
        Self {
            table: FlowTable::new(ThreadBackend::new(settings.backend)),
            connections: ConnectionCache::default(),
            slow_path: SlowPath::new(translator),
            stats: ThreadStats::default(),
            settings,
            batch: Box::default(),
            long_options: LongOptions::default(),
        }
    }

    #[inline]
    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// Deletes the flows that the new settings would not have made. No packet may be under way.
    pub fn configure(&mut self, settings: Settings, now: Millis) {
        let shape = |it: &Settings| (it.vlan_limit, it.exact_flows);
        if shape(&settings) != shape(&self.settings) {
            self.table.flush();
        }
        if settings.backend != self.settings.backend {
            self.table.replace_backend(ThreadBackend::new(settings.backend), now);
            self.connections.clear();
        }
        self.table.set_limit(settings.flow_limit.min(MAX_FLOWS_PER_THREAD));
        self.slow_path.is_exact = settings.exact_flows;
        self.settings = settings;
    }

    /// Gives each packet a key, and drops those that are too short to have one.
    #[inline]
    pub(super) fn extract(
        &mut self,
        batch: &mut Batch,
        pass: Pass,
        ports: &Ports,
        hits: &mut Hits,
    ) {
        let Settings { extraction: implementation, vlan_limit, .. } = self.settings;
        let extractor = Extractor { implementation, vlan_limit };
        let mut extracted = extractor.extract(batch, pass.in_port, &mut self.batch.keys);
        let runts = batch.len() as u64 - extracted.valid.len();
        if runts > 0 {
            ports.counters(pass.in_port).count_drops(Stage::Receive, DropReason::Runt, runts);
            for lane in Lanes::first(batch.len()).without(extracted.valid) {
                let point = TracePoint::dropped(Stage::Receive, DropReason::Runt);
                ports.monitor.dropped(pass.in_port, point, batch[lane].data());
            }
            let mut lanes = 0..;
            batch.retain(|_| lanes.next().is_some_and(|lane| extracted.valid.contains(lane)));
            extracted = extractor.extract(batch, pass.in_port, &mut self.batch.keys);
        }
        if pass.has_marks {
            add_marks(batch, &mut self.batch.keys);
        }
        self.stats.vectored += extracted.vectored;
        hits.disagreed += extracted.disagreed;
    }

    /// Finds a megaflow for each of the keys in `lanes`.
    #[inline]
    pub(super) fn classify(
        &mut self,
        lanes: Lanes,
        levels: Levels,
        now: Millis,
        hits: &mut Hits,
    ) -> Misses {
        let missed = self.look_up(lanes, levels, hits);
        self.resolve(lanes, missed, levels, now, hits)
    }

    /// Returns the lanes that no megaflow matches. It may overwrite what was found for other lanes.
    #[inline(always)]
    pub(super) fn look_up(&mut self, lanes: Lanes, levels: Levels, hits: &mut Hits) -> Lanes {
        let comparison = self.settings.comparison;
        let missed = self.table.backend.lookup(comparison, levels, &mut self.batch, lanes, hits);
        if self.settings.batch_mode == BatchMode::Autovalidator {
            hits.disagreed += self.disagreements(lanes, missed);
        }
        missed
    }

    /// Translates the `missed` among `lanes`. The others must have their flows.
    #[inline(always)]
    pub(super) fn resolve(
        &mut self,
        lanes: Lanes,
        missed: Lanes,
        levels: Levels,
        now: Millis,
        hits: &mut Hits,
    ) -> Misses {
        if missed.is_empty() {
            return Misses::default();
        }
        let start = cycles();
        let misses = self.translate_misses(lanes, missed, levels, now, hits);
        self.stats.misses += misses.count as u64;
        self.stats.miss_cycles += cycles().saturating_sub(start);
        misses
    }

    /// Looks each key up again, alone and in the classifier only.
    #[cold]
    fn disagreements(&mut self, lanes: Lanes, missed: Lanes) -> u64 {
        let (table, batch) = (&mut self.table, &mut *self.batch);
        let differs = lanes.those(|lane| {
            let batched = batch.found[lane];
            let alone = table.backend.lookup(
                Implementation::Scalar,
                Levels::CLASSIFIER_ONLY,
                batch,
                Lanes::one(lane),
                &mut Hits::default(),
            );
            let single = std::mem::replace(&mut batch.found[lane], batched);
            match (missed.contains(lane), alone.contains(lane)) {
                (false, false) => {
                    !table.backend.matches(batched, &batch.keys[lane])
                        || !table.is_installed(single)
                }
                (missed, missed_alone) => missed != missed_alone,
            }
        });
        differs.len()
    }

    /// Gives a flow to each of the `missed` among `lanes`, in order.
    ///
    /// The result must be as if the packets had come one by one. So a packet first tries the flows
    /// that were installed for those before it. And when a translation invalidates flows, as by
    /// learning a MAC address, the later packets that had hit those flows become misses too.
    #[inline(never)]
    fn translate_misses(
        &mut self,
        lanes: Lanes,
        mut missed: Lanes,
        levels: Levels,
        now: Millis,
        hits: &mut Hits,
    ) -> Misses {
        let Self { table, slow_path, batch, long_options, .. } = self;
        let (mut misses, mut installed) = (Misses::default(), ArrayVec::<FlowId, LANES>::new());
        while let Some(lane) = missed.next() {
            let key = &batch.keys[lane];
            if let Some(&id) = installed.iter().find(|&&id| table.backend.matches(id, key)) {
                hits.megaflow += 1;
                hits.probes += 1;
                batch.found[lane] = id;
            } else {
                let invalidations = slow_path.invalidations.len();
                let miss = Miss { key, job: None, long_options: long_options.of(key) };
                batch.found[lane] = slow_path.handle_miss(&miss, table, now);
                misses.count += 1;
                misses.work += slow_path.last_work();
                if slow_path.invalidations.len() > invalidations {
                    let later = lanes.between(lane + 1, LANES);
                    let stale = later.those(|lane| !table.is_installed(batch.found[lane]));
                    stale.for_each(|lane| missed.insert(lane));
                }
                if !table.is_installed(batch.found[lane]) {
                    continue;
                }
                installed.push(batch.found[lane]);
            }
            table.backend.remember(levels, batch, lane);
        }
        misses
    }

    /// Gives the first key the flow that a job of the control plane asks for.
    pub(super) fn translate_job(&mut self, job: &T::Job, now: Millis) {
        let miss = Miss { key: &self.batch.keys[0], job: Some(job), long_options: &[] };
        self.batch.found[0] = self.slow_path.handle_miss(&miss, &mut self.table, now);
    }

    /// Shows the drop monitor the packets that have hit drop-only flows. That cannot wait for the
    /// drop action: flows share action lists, and by then a packet's flow and rule are unknown.
    #[cold]
    pub(super) fn record_rule_drops(&self, batch: &Batch, pass: Pass, ports: &Ports) {
        let backend = &self.table.backend;
        for ((packet, &id), key) in batch.iter().zip(&self.batch.found).zip(self.batch.keys.iter())
        {
            if let Some(reason) = backend.lists().drop_only_reason(backend.compiled(id).list) {
                let dropping_rule = self.table.dropping_rule(id);
                let point = TracePoint::Dropped { stage: Stage::Forward, reason, dropping_rule };
                ports.monitor.dropped_by_rule(pass.in_port, point, packet.data(), key);
            }
        }
    }

    #[inline]
    pub(super) fn add_hits(&mut self, hits: Hits) {
        if hits.disagreed > 0 {
            tracing::error!(target: "dpif_netdev", "autovalidator: implementations disagreed {} times", hits.disagreed);
        }
        self.stats.hits += hits;
    }
}

#[inline(never)]
fn add_marks(batch: &Batch, keys: &mut [Key; LANES]) {
    for (packet, key) in batch.iter().zip(keys).filter(|(packet, _)| packet.mark() != 0) {
        key.set(slot::PKT_MARK, packet.mark());
        key.use_block(Block::Headers);
    }
}
