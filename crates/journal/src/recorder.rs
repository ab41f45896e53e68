//! One bridge's end of the journal: what it queues, and when its file should be written afresh.

use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use flow::PortNo;
use megaflow::{Clock, Millis};
use openflow::PortConfig;
use pipeline::rule::Rule;
use pipeline::snapshot::BridgeView;
use pipeline::tables::MANY;

use crate::encode::Entry;
use crate::port_memory::PortMemory;
use crate::records::Record;
use crate::writer::Writer;

/// How many more outdated records than present ones a journal holds before it is rewritten.
const SLACK: usize = 1 << 14;
/// How often the use of rules is noted, unless there are so many that it would take too long.
const CHECKPOINT_INTERVAL: Millis = 1000;
const RULES_PER_MILLISECOND: Millis = 10;
/// How long after a failure the journal is tried again.
const RETRY: Millis = 5000;

pub struct Recorder {
    bridge: String,
    clock: Clock,
    /// Dangling while the journal is off or closed.
    pub(crate) writer: Weak<Writer>,
    /// Says whose tables these are: only a bridge with the same owner takes them back. Nothing is
    /// written until there is one.
    pub owner: Option<String>,
    pub ports: PortMemory,
    /// About how many records a rewritten journal would not need.
    outdated: usize,
    /// More of those, which the journal's thread has written for [`Entry::UsedSince`].
    use_records: Arc<AtomicUsize>,
    checkpointed: Millis,
    rewritten: Millis,
}

impl Recorder {
    pub fn new(bridge: &str, clock: Clock) -> Self {
        Self {
            bridge: bridge.to_owned(),
            clock,
            writer: Weak::new(),
            owner: None,
            ports: PortMemory::default(),
            outdated: 0,
            use_records: Arc::default(),
            checkpointed: 0,
            rewritten: 0,
        }
    }

    fn writer(&self) -> Option<Rc<Writer>> {
        self.writer.upgrade().filter(|_| self.owner.is_some())
    }

    pub fn is_on(&self) -> bool {
        self.owner.is_some() && self.writer.strong_count() > 0
    }

    /// Queues one atomic change, of which `new_rules` entries add a rule that replaces none.
    pub fn record(&mut self, entries: Vec<Entry>, new_rules: usize) {
        if !entries.is_empty() {
            self.commit(entries, new_rules, false);
        }
    }

    /// Notes the time, and which of the `timed` rules of `view` have had their timeouts restarted since
    /// the last checkpoint. Where those are many, and a fair share of all, the journal's thread looks
    /// through the whole view instead.
    pub fn checkpoint<'a>(
        &mut self,
        view: &Arc<BridgeView>,
        timed: impl ExactSizeIterator<Item = &'a Arc<Rule>>,
    ) {
        let since = std::mem::replace(&mut self.checkpointed, self.clock.now());
        let used = if timed.len() >= MANY.max(view.rule_count() / 16) {
            vec![Entry::UsedSince(Arc::clone(view), since, Arc::clone(&self.use_records))]
        } else {
            timed.filter(|it| it.was_refreshed_since(since)).cloned().map(Entry::RuleUsed).collect()
        };
        self.commit(used, 0, true);
    }

    fn commit(&mut self, mut entries: Vec<Entry>, new_rules: usize, is_checkpoint: bool) {
        let Some(writer) = self.writer() else { return };
        entries.push(Record::Commit { now: self.clock.now(), is_checkpoint }.into());
        let weight = |entry: &Entry| match entry {
            Entry::Group(group) => 1 + group.buckets.len(),
            _ => 1,
        };
        self.outdated += entries.iter().map(weight).sum::<usize>() - new_rules;
        writer.append(&self.bridge, entries, !is_checkpoint);
    }

    /// Has the file written afresh from `image`, which says everything in about `size` records.
    pub fn rewrite(&mut self, image: Vec<Entry>, size: usize) {
        (self.outdated, self.rewritten) = (0, self.clock.now());
        self.use_records.store(0, Relaxed);
        self.writer().inspect(|writer| writer.rewrite(&self.bridge, image, size));
    }

    /// Goes on with the file that the tables came from, whose changes end at `len` if that is known.
    /// The next checkpoint covers every rule.
    pub fn resume(&mut self, len: Option<u64>) {
        self.writer().inspect(|writer| writer.resume(&self.bridge, len));
        self.checkpointed = 0;
    }

    /// Whether the file has grown far beyond the `present` records that it needs.
    pub fn is_bloated(&self, present: usize) -> bool {
        self.outdated + self.use_records.load(Relaxed) > present + SLACK
    }

    /// Whether the file lacks changes, because they could not be written.
    pub fn has_failed(&self) -> bool {
        self.writer().is_some_and(|writer| writer.has_failed(&self.bridge))
    }

    pub fn is_retry_due(&self) -> bool {
        self.clock.now() - self.rewritten >= RETRY
    }

    /// For a bridge that has `timed` rules with a timeout.
    pub fn is_checkpoint_due(&self, timed: usize) -> bool {
        let interval = CHECKPOINT_INTERVAL.max(timed as Millis / RULES_PER_MILLISECOND);
        timed > 0 && self.clock.now() - self.checkpointed >= interval
    }

    pub fn remember_number(&mut self, port: &str, number: PortNo, last_chosen: u16) {
        let mut entries = Vec::from_iter(self.ports.set_number(port, number));
        if std::mem::replace(&mut self.ports.last_chosen, last_chosen) != last_chosen {
            entries.push(Record::LastChosen { number: last_chosen }.into());
        }
        self.record(entries, 0);
    }

    pub fn remember_config(&mut self, port: &str, config: PortConfig) {
        let entry = self.ports.set_config(port, config);
        self.record(entry.into_iter().collect(), 0);
    }

    /// For a port that is no longer configured, rather than just absent.
    pub fn forget_port(&mut self, port: &str) {
        self.remember_number(port, PortNo(0), self.ports.last_chosen);
        self.remember_config(port, PortConfig::empty());
    }
}
