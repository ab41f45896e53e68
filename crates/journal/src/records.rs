//! What a journal says, in `postcard`'s encoding.
//!
//! These declarations are the stored format: variants may be added at the end, and nothing else
//! may change without a new version and a migration. They use only numbers and names that OpenFlow
//! or the flow syntax fix, and those of [actions].

use std::sync::{Arc, LazyLock};
use std::time::SystemTime;

use flow::Narrow;
use flow::{Action, Field, Key, Match, PackedMatch, PortNo, Tlv, Wide};
use megaflow::Millis;
use openflow::{Band, Bucket, FlowFlags, GroupDesc, MeterConfig, MeterFlags, Selection};
use pipeline::group::Group;
use pipeline::rule::{self, Counters, Rule};
use serde::{Deserialize, Serialize};

use crate::actions;

/// Milliseconds since 1970.
pub type WallTime = u64;

pub(crate) fn wall_time(time: SystemTime) -> WallTime {
    time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_millis().saturate()
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Record<'a> {
    /// The records since the last one take effect together. With `is_checkpoint` it is also a checkpoint:
    /// the last use of every rule that has a timeout is known up to `now`.
    Commit {
        now: Millis,
        is_checkpoint: bool,
    },
    Settings(SettingsRecord),
    Rule(#[serde(borrow)] RuleRecord<'a>),
    RuleGone {
        serial: u64,
    },
    RuleUsed {
        serial: u64,
        used: Millis,
        modified: Millis,
    },
    Group(#[serde(borrow)] GroupRecord<'a>),
    GroupGone {
        id: u32,
    },
    Meter(MeterRecord),
    MeterGone {
        id: u32,
    },
    Port {
        name: String,
        config: u32,
    },
    /// Zero is for a port that has been deleted.
    PortNumber {
        name: String,
        number: u16,
    },
    LastChosen {
        number: u16,
    },
    FailOpen {
        on: bool,
    },
    /// The first record, from version 2 on.
    Format {
        version: u32,
    },
    /// Ends each write, and ties the journal's clock to the time of day.
    Clock {
        now: Millis,
        wall: WallTime,
    },
    /// The file was on the disk, but for so many bytes before this record's frame.
    Synced {
        unsynced: u64,
    },
    Restored(Restorable),
}

impl Record<'_> {
    /// The last two only ever follow a commit, and so stand in for one that is damaged.
    pub fn ends_change(&self) -> bool {
        matches!(self, Self::Commit { .. } | Self::Clock { .. } | Self::Synced { .. })
    }
}

/// What a script that expects empty tables would add again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Restorable {
    Group(u32),
    Meter(u32),
    Tlv(u8),
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct SettingsRecord {
    /// Only a bridge that has the same owner takes the tables back.
    pub owner: String,
    pub frags: u16,
    /// Each option's class, type, length and field.
    pub tlvs: Vec<(u16, u8, u8, u8)>,
    pub tables: Vec<TableRecord>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct TableRecord {
    pub table: u8,
    pub name: String,
    pub miss: Option<u32>,
    pub config: u32,
    pub vacancy_down: u8,
    pub vacancy_up: u8,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct RuleRecord<'a> {
    /// Names the rule, and orders those of one priority by age.
    pub serial: u64,
    pub table: u8,
    priority: u16,
    /// Each field's name, value and, unless that is whole, mask.
    #[serde(borrow)]
    fields: Vec<(&'a str, u128, Option<u128>)>,
    /// Each `tun_metadata` field's index, value and mask.
    options: Vec<(u8, Vec<u8>, Vec<u8>)>,
    pub(crate) actions: String,
    cookie: u64,
    idle_timeout: u16,
    hard_timeout: u16,
    importance: u16,
    flags: u8,
    created: Millis,
    pub modified: Millis,
    pub used: Millis,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct GroupRecord<'a> {
    pub id: u32,
    kind: u8,
    method: &'a str,
    parameter: u64,
    #[serde(borrow)]
    fields: Vec<(&'a str, u128)>,
    buckets: Vec<BucketRecord>,
    pub created: Millis,
}

#[derive(Debug, Serialize, Deserialize)]
struct BucketRecord {
    id: u32,
    weight: u16,
    watch_port: u16,
    watch_group: u32,
    actions: String,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct MeterRecord {
    pub id: u32,
    flags: u16,
    /// Each band's type, rate, burst and precedence.
    bands: Vec<(u16, u32, u32, u8)>,
    pub created: Millis,
}

fn read_actions(text: &str) -> Result<Box<[Action]>, String> {
    actions::read(text).map_err(|error| format!("bad actions: {error}"))
}

fn read_field(name: &str) -> Result<Field, String> {
    let field = Field::from_name(name).filter(|field| field.tlv_index().is_none());
    field.ok_or_else(|| format!("unknown field {name:?}"))
}

/// For each word of a key, the fields that have bits in it, and those bits.
static FIELDS_BY_WORD: LazyLock<[Vec<(Field, u64)>; Key::WORDS]> = LazyLock::new(|| {
    let mut words = [const { Vec::new() }; Key::WORDS];
    for &field in Field::ALL.iter().filter(|field| field.tlv_index().is_none()) {
        let mut bits = Key::ZERO;
        bits.set(field.info().slot, field.slot_mask(u128::MAX));
        for (fields, bits) in words.iter_mut().zip(bits.words).filter(|(_, bits)| *bits != 0) {
            fields.push((field, bits));
        }
    }
    words
});

/// Where several fields cover the same bits, the first that the packet has is taken.
fn write_fields(matching: &PackedMatch) -> Vec<(&'static str, u128, Option<u128>)> {
    let Match { value: key, mask: left, .. } = &mut matching.unpack();
    let mut fields = Vec::with_capacity(16);
    for must_be_present in [true, false] {
        for (word, _) in matching.terms() {
            for &(field, bits) in &FIELDS_BY_WORD[word] {
                if left.words[word] == 0 {
                    break;
                }
                if left.words[word] & bits != 0 && (!must_be_present || field.is_present(key)) {
                    let mask = field.get_mask(left);
                    let partial = Some(mask).filter(|_| mask != field.exact_mask());
                    fields.push((field.name(), field.get(key) & mask, partial));
                    left.set_masked(field.info().slot, 0, field.slot_mask(mask));
                }
            }
        }
    }
    fields
}

impl RuleRecord<'_> {
    pub fn of(rule: &Rule) -> Self {
        let bytes = |wide: &Wide| wide.low_bytes(wide.significant()).to_vec();
        let option = |tlv: &Tlv| (tlv.index, bytes(&tlv.value), bytes(&tlv.mask));
        Self {
            serial: rule.serial(),
            table: rule.table,
            priority: rule.priority(),
            options: rule.matching.tlvs().iter().map(option).collect(),
            fields: write_fields(&rule.matching),
            actions: actions::write(&rule.actions),
            cookie: rule.cookie,
            idle_timeout: rule.idle_timeout,
            hard_timeout: rule.hard_timeout,
            importance: rule.importance,
            flags: rule.flags.bits(),
            created: rule.created,
            modified: rule.modified.get(),
            used: rule.counters.last_use(),
        }
    }

    pub fn clear_actions(&mut self) {
        self.actions = actions::write(&[]);
    }

    fn matching(&self) -> Result<PackedMatch, String> {
        let mut matching = Match::default();
        for &(name, value, mask) in &self.fields {
            let field = read_field(name)?;
            // Just these bits: `Field::require` may add others, which would have been stored too.
            let mask = field.slot_mask(mask.unwrap_or(u128::MAX));
            matching.require_masked(field.info().slot, field.slot_mask(value), mask);
        }
        for (index, value, mask) in &self.options {
            let both = Wide::from_bytes(value).zip(Wide::from_bytes(mask));
            let (value, mask) = both.filter(|_| *index < flow::TLV_FIELDS).ok_or("bad option")?;
            matching.tlvs.merge(&Tlv::new(*index, &value, mask));
        }
        Ok(matching.pack())
    }

    /// Its times are still those of the journal's clock.
    pub fn to_rule(&self) -> Result<Rule, String> {
        if usize::from(self.table) >= pipeline::snapshot::TABLES
            || self.serial >= rule::MAX_SERIAL / 2
        {
            return Err("a rule has no possible place".to_owned());
        }
        Ok(Rule {
            matching: self.matching()?,
            actions: read_actions(&self.actions)?,
            rank: rule::rank(self.priority, self.serial),
            cookie: self.cookie,
            counters: Arc::new(Counters::starting(self.used)),
            created: self.created,
            modified: self.modified.into(),
            idle_timeout: self.idle_timeout,
            hard_timeout: self.hard_timeout,
            importance: self.importance,
            table: self.table,
            flags: FlowFlags::from_bits_retain(self.flags),
        })
    }
}

impl GroupRecord<'_> {
    pub fn of(group: &Group) -> Self {
        let bucket = |Bucket { id, weight, watch_port, watch_group, actions }: &Bucket| {
            let actions = actions::write(actions);
            BucketRecord {
                id: *id,
                weight: *weight,
                watch_port: watch_port.0,
                watch_group: *watch_group,
                actions,
            }
        };
        let Selection { method, parameter, fields } = &group.selection;
        Self {
            id: group.id,
            kind: group.kind.into(),
            method: method.name(),
            parameter: *parameter,
            fields: fields.iter().map(|(field, mask)| (field.name(), *mask)).collect(),
            buckets: group.buckets.iter().map(|it| bucket(&it.desc)).collect(),
            created: group.created,
        }
    }

    pub fn to_desc(&self) -> Result<GroupDesc, String> {
        let bucket = |it: &BucketRecord| {
            let BucketRecord { id, weight, watch_port, watch_group, .. } = *it;
            let actions = read_actions(&it.actions)?;
            Ok(Bucket { id, weight, watch_port: PortNo(watch_port), watch_group, actions })
        };
        let fields = self.fields.iter().map(|&(name, mask)| Ok((read_field(name)?, mask)));
        let method = openflow::SelectionMethod::from_name(self.method);
        Ok(GroupDesc {
            id: self.id,
            kind: self.kind.try_into().map_err(|_| "unknown group type")?,
            selection: Selection {
                method: method.ok_or("unknown selection method")?,
                parameter: self.parameter,
                fields: fields.collect::<Result<_, String>>()?,
            },
            buckets: self.buckets.iter().map(bucket).collect::<Result<_, String>>()?,
        })
    }
}

impl MeterRecord {
    pub fn of(config: &MeterConfig, created: Millis) -> Self {
        let band = |it: &Band| (it.kind.into(), it.rate, it.burst, it.precedence);
        let bands = config.bands.iter().map(band).collect();
        Self { id: config.id, flags: config.flags.bits(), bands, created }
    }

    pub fn to_config(&self) -> Result<MeterConfig, String> {
        let band = |&(kind, rate, burst, precedence): &(u16, _, _, _)| {
            Ok(Band { kind: kind.try_into().map_err(|_| "unknown band")?, rate, burst, precedence })
        };
        let bands = self.bands.iter().map(band).collect::<Result<_, String>>()?;
        Ok(MeterConfig { id: self.id, flags: MeterFlags::from_bits_retain(self.flags), bands })
    }
}
