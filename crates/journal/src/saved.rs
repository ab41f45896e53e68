//! Plays a journal to its end.

use std::collections::{BTreeMap, BTreeSet};

use flow::PortNo;
use megaflow::Millis;
use openflow::{GroupDesc, MeterConfig, PortConfig};
use pipeline::rule::Rule;

use crate::port_memory::PortMemory;
use crate::records::{
    GroupRecord, MeterRecord, Record, Restorable, RuleRecord, SettingsRecord, WallTime,
};
use crate::replay::{Outline, replay};

/// A century: no process has run for so long, and times up to it cannot overflow.
const LATEST: Millis = 100 * 365 * 86_400_000;
/// By then every hard timeout has run out.
const LONGEST_DOWNTIME: Millis = 1000 << u16::BITS;

/// A bridge as its journal leaves it. The times are those of the journal's clock.
pub struct Saved {
    /// None if damage has taken them.
    pub settings: Option<SettingsRecord>,
    /// Oldest first.
    pub rules: Vec<Rule>,
    pub groups: Vec<(GroupDesc, Millis)>,
    pub meters: Vec<(MeterConfig, Millis)>,
    /// What the bridge had itself only restored.
    pub restored: BTreeSet<Restorable>,
    pub ports: PortMemory,
    pub has_failed_open: bool,
    pub now: Millis,
    pub checkpointed: Millis,
    /// The time of day at `now`.
    pub wall: Option<WallTime>,
    pub outline: Outline,
    /// What is intact and yet cannot be read, and what has become of it.
    pub faults: Vec<String>,
}

/// Only what is left at the end is worth decoding further.
#[derive(Default)]
struct Latest<'a> {
    settings: Option<SettingsRecord>,
    rules: BTreeMap<u64, Box<RuleRecord<'a>>>,
    groups: BTreeMap<u32, GroupRecord<'a>>,
    meters: BTreeMap<u32, MeterRecord>,
    restored: BTreeSet<Restorable>,
    ports: PortMemory,
    has_failed_open: bool,
    now: Millis,
    checkpointed: Millis,
    clock: Option<(Millis, WallTime)>,
}

impl<'a> Latest<'a> {
    fn apply(&mut self, record: Record<'a>) {
        match record {
            Record::Commit { now, is_checkpoint } => {
                self.now = self.now.max(now);
                self.checkpointed =
                    if is_checkpoint { self.checkpointed.max(now) } else { self.checkpointed };
            }
            Record::Clock { now, wall } => {
                self.now = self.now.max(now);
                self.clock = Some((now, wall));
            }
            Record::Settings(settings) => self.settings = Some(settings),
            Record::Rule(rule) => _ = self.rules.insert(rule.serial, Box::new(rule)),
            Record::RuleGone { serial } => _ = self.rules.remove(&serial),
            Record::RuleUsed { serial, used, modified } => {
                self.rules.entry(serial).and_modify(|it| (it.used, it.modified) = (used, modified));
            }
            Record::Group(group) => _ = self.groups.insert(group.id, group),
            Record::GroupGone { id } => _ = self.groups.remove(&id),
            Record::Meter(meter) => _ = self.meters.insert(meter.id, meter),
            Record::MeterGone { id } => _ = self.meters.remove(&id),
            Record::Restored(item) => _ = self.restored.insert(item),
            Record::Port { name, config } => {
                self.ports.set_config(&name, PortConfig::from_bits_truncate(config));
            }
            Record::PortNumber { name, number } => _ = self.ports.set_number(&name, PortNo(number)),
            Record::LastChosen { number } => self.ports.last_chosen = number,
            Record::FailOpen { on } => self.has_failed_open = on,
            Record::Format { .. } | Record::Synced { .. } => {}
        }
    }
}

/// To leave out a rule whose actions cannot be read would pass its packets on to the next one.
fn read_rule(mut record: RuleRecord, faults: &mut Vec<String>) -> Option<Rule> {
    let fault = match record.to_rule() {
        Ok(rule) => return Some(rule),
        Err(fault) => fault,
    };
    record.clear_actions();
    let rule = record.to_rule().ok();
    let outcome = if rule.is_some() { "drops its packets" } else { "is left out" };
    faults.push(format!("a rule of table {} {outcome} ({fault})", record.table));
    rule
}

impl Saved {
    /// A change that has no commit was never acknowledged, and is left out.
    pub fn parse(bytes: &[u8]) -> Result<Self, String> {
        let (mut latest, mut faults) = (Latest::default(), Vec::new());
        let outline = replay(bytes, Some(&mut |record| latest.apply(record)))?;
        let Latest { settings, restored, ports, has_failed_open, now, checkpointed, .. } = latest;
        if now > LATEST {
            return Err("its clock is a century old".to_owned());
        }
        let rules = latest.rules.into_values().filter_map(|it| read_rule(*it, &mut faults));
        let rules = rules.collect();
        let mut left_out =
            |what, id, fault| faults.push(format!("{what} {id} is left out ({fault})"));
        let groups = latest.groups.into_values().filter_map(|it| {
            Some((it.to_desc().map_err(|fault| left_out("group", it.id, fault)).ok()?, it.created))
        });
        let groups = groups.collect();
        let meters = latest.meters.into_values().filter_map(|it| {
            Some((
                it.to_config().map_err(|fault| left_out("meter", it.id, fault)).ok()?,
                it.created,
            ))
        });
        let meters = meters.collect();
        let wall = latest.clock.map(|(then, wall)| wall.saturating_add(now - then));
        Ok(Self {
            settings,
            rules,
            groups,
            meters,
            restored,
            ports,
            has_failed_open,
            now,
            checkpointed,
            wall,
            outline,
            faults,
        })
    }

    /// The time since the journal's last record. A clock that has been set back counts as none.
    pub fn downtime(&self) -> Millis {
        let since =
            |wall| crate::records::wall_time(std::time::SystemTime::now()).saturating_sub(wall);
        self.wall.map_or(0, since).min(LONGEST_DOWNTIME)
    }
}
