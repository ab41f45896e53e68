//! Plays a journal to its end.

use std::collections::BTreeMap;

use datapath::Millis;
use flow::PortNo;
use openflow::{GroupDesc, MeterConfig, PortConfig};

use super::file;
use super::records::{GroupRecord, MeterRecord, Record, RuleRecord, SettingsRecord};
use crate::bridge::PortMemory;
use crate::rule::Rule;

/// A century: no process has run for so long, and times up to it cannot overflow.
const LATEST: Millis = 100 * 365 * 86_400_000;

/// A bridge as its journal leaves it. The times are those of the journal's clock.
pub(crate) struct Saved {
    pub(crate) settings: SettingsRecord,
    /// Oldest first.
    pub(crate) rules: Vec<Rule>,
    pub(crate) groups: Vec<(GroupDesc, Millis)>,
    pub(crate) meters: Vec<(MeterConfig, Millis)>,
    pub(crate) ports: PortMemory,
    pub(crate) has_failed_open: bool,
    pub(crate) now: Millis,
    pub(crate) pulsed: Millis,
    /// The file ends in the middle of a change.
    pub(crate) is_cut_short: bool,
}

/// Only what is left at the end is worth decoding further.
#[derive(Default)]
struct Latest<'a> {
    settings: Option<SettingsRecord>,
    rules: BTreeMap<u64, Box<RuleRecord<'a>>>,
    groups: BTreeMap<u32, GroupRecord<'a>>,
    meters: BTreeMap<u32, MeterRecord>,
    ports: PortMemory,
    has_failed_open: bool,
    now: Millis,
    pulsed: Millis,
}

impl<'a> Latest<'a> {
    fn apply(&mut self, record: Record<'a>) {
        match record {
            Record::Commit { now, is_pulse } => {
                self.now = self.now.max(now);
                self.pulsed = if is_pulse { self.now } else { self.pulsed };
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
            Record::Port { name, config } => {
                self.ports.set_config(&name, PortConfig::from_bits_truncate(config));
            }
            Record::PortNumber { name, number } => _ = self.ports.set_number(&name, PortNo(number)),
            Record::LastChosen { number } => self.ports.last_chosen = number,
            Record::FailOpen { on } => self.has_failed_open = on,
        }
    }
}

impl Saved {
    /// A change that has no commit was never acknowledged, and is left out.
    pub fn parse(bytes: &[u8]) -> Result<Self, String> {
        let (mut latest, mut open) = (Latest::default(), Vec::new());
        let (frames, tail) = file::frames(bytes)?;
        for mut rest in frames {
            while !rest.is_empty() {
                let (record, after) = postcard::take_from_bytes(rest)
                    .map_err(|error| format!("a record cannot be read ({error})"))?;
                let is_commit = matches!(record, Record::Commit { .. });
                open.push(record);
                if is_commit {
                    open.drain(..).for_each(|record| latest.apply(record));
                }
                rest = after;
            }
        }
        let is_cut_short = !open.is_empty() || !tail.is_empty();
        drop(open);
        let Latest { settings, rules, groups, meters, ports, has_failed_open, now, pulsed } =
            latest;
        if now > LATEST {
            return Err("its clock is a century old".to_owned());
        }
        let groups = groups.into_values().map(|it| Ok((it.to_desc()?, it.created)));
        let meters = meters.into_values().map(|it| Ok((it.to_config()?, it.created)));
        Ok(Self {
            // A file gets its name only when its first change is whole.
            settings: settings.ok_or("it is cut short")?,
            rules: rules.into_values().map(|it| it.to_rule()).collect::<Result<_, _>>()?,
            groups: groups.collect::<Result<_, String>>()?,
            meters: meters.collect::<Result<_, String>>()?,
            ports,
            has_failed_open,
            is_cut_short,
            now,
            pulsed,
        })
    }
}
