//! Turns what has changed into frames.

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use megaflow::Millis;
use pipeline::group::Group;
use pipeline::rule::Rule;
use pipeline::snapshot::BridgeView;
use pipeline::tables::Step;

use crate::file::{self, FRAME_HEADER};
use crate::records::{GroupRecord, Record, Restorable, RuleRecord};

/// Frames are written once they have this many bytes.
const BUFFER: usize = 256 << 10;

/// A change, by reference. The journal's thread makes one or more records of it.
pub enum Entry {
    Rule(Arc<Rule>),
    RuleGone(u64),
    RuleUsed(Arc<Rule>),
    /// A `RuleUsed` for each of its rules with a timeout that has been used since then. The counter
    /// grows by their number, which only the journal's thread finds out.
    UsedSince(Arc<BridgeView>, Millis, Arc<AtomicUsize>),
    Group(Arc<Group>),
    /// All its rules and groups.
    Tables(Arc<BridgeView>),
    Other(Box<Record<'static>>),
}

impl Entry {
    /// The group as `view` has it, or its deletion.
    pub fn group(view: &BridgeView, id: u32) -> Self {
        view.groups.get(&id).cloned().map_or_else(|| Record::GroupGone { id }.into(), Self::Group)
    }

    pub fn step(step: &Step) -> Self {
        match step {
            Step::Added(new) | Step::Replaced { new, .. } => Self::Rule(Arc::clone(new)),
            Step::Removed(old, _) => Self::RuleGone(old.serial()),
        }
    }
}

/// The bytes of a journal that has just these entries.
pub fn encode(entries: Vec<Entry>) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let mut encoder = Encoder::beginning(&mut bytes)?;
    encoder.entries(&entries)?;
    encoder.finish().map(|()| bytes)
}

impl From<Record<'static>> for Entry {
    fn from(record: Record<'static>) -> Self {
        Self::Other(Box::new(record))
    }
}

/// Gives each record a frame of its own, so that damage to one spares the others.
pub(crate) struct Encoder<W> {
    out: W,
    buffer: Vec<u8>,
    /// Where the last frame starts in `buffer`, until it is sealed.
    frame: Option<usize>,
}

impl<W: Write> Encoder<W> {
    pub fn continuing(out: W) -> Self {
        Self { out, buffer: Vec::new(), frame: None }
    }

    pub fn beginning(out: W) -> io::Result<Self> {
        let mut encoder = Self { out, buffer: file::header(), frame: None };
        encoder.record(&Record::Format { version: file::VERSION }).map(|()| encoder)
    }

    pub fn record(&mut self, record: &Record) -> io::Result<()> {
        if self.frame.is_none() || !matches!(record, Record::Commit { .. }) {
            self.seal();
            if self.buffer.len() >= BUFFER {
                self.out.write_all(&self.buffer)?;
                self.buffer.clear();
            }
            self.frame = Some(self.buffer.len());
            self.buffer.extend([0; FRAME_HEADER]);
        }
        postcard::to_io(record, &mut self.buffer).map(drop).map_err(io::Error::other)
    }

    fn seal(&mut self) {
        self.frame.take().into_iter().for_each(|start| file::seal(&mut self.buffer[start..]));
    }

    pub fn entries(&mut self, entries: &[Entry]) -> io::Result<()> {
        for (index, entry) in entries.iter().enumerate() {
            prefetch(&entries[index + 1..]);
            match entry {
                Entry::Rule(rule) => self.record(&Record::Rule(RuleRecord::of(rule))),
                Entry::RuleGone(serial) => self.record(&Record::RuleGone { serial: *serial }),
                Entry::RuleUsed(rule) => self.used(rule),
                Entry::UsedSince(view, since, written) => {
                    let mut used = Vec::new();
                    view.for_each_rule(|it| {
                        used.extend(it.was_refreshed_since(*since).then_some(it))
                    });
                    written.fetch_add(used.len(), Relaxed);
                    used.into_iter().try_for_each(|rule| self.used(rule))
                }
                Entry::Group(group) => self.record(&Record::Group(GroupRecord::of(group))),
                Entry::Tables(view) => self.tables(view),
                Entry::Other(record) => self.record(record),
            }?;
        }
        Ok(())
    }

    fn used(&mut self, rule: &Rule) -> io::Result<()> {
        let (used, modified) = (rule.counters.last_use(), rule.modified.get());
        self.record(&Record::RuleUsed { serial: rule.serial(), used, modified })
    }

    fn tables(&mut self, view: &BridgeView) -> io::Result<()> {
        for group in view.groups.values() {
            self.record(&Record::Group(GroupRecord::of(group)))?;
            if group.is_restored {
                self.record(&Record::Restored(Restorable::Group(group.id)))?;
            }
        }
        let mut rules = Vec::new();
        view.for_each_rule(|rule| rules.push(rule));
        rules.into_iter().try_for_each(|rule| self.record(&Record::Rule(RuleRecord::of(rule))))
    }

    pub fn finish(mut self) -> io::Result<()> {
        self.seal();
        self.out.write_all(&self.buffer)
    }
}

/// A bundle's rules have long left the processor's cache, and each is in four places.
fn prefetch(coming: &[Entry]) {
    if let Some(Entry::Rule(rule)) = coming.get(3) {
        packet::prefetch(&rule.matching);
        packet::prefetch(&rule.table);
        packet::prefetch(&rule.counters);
    }
    if let Some(Entry::Rule(rule)) = coming.get(1) {
        rule.matching.stored_terms().iter().step_by(3).for_each(packet::prefetch);
        rule.actions.iter().take(2).for_each(packet::prefetch);
        packet::prefetch(&*rule.counters);
    }
}
