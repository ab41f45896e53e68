//! Table settings, statistics and features.

use flow::Field::{self, *};
use flow::Narrow;
use flow::Version::{V10, V11, V12, V13, V14, V15};

use crate::Result;
use crate::codec::coder::{Coder, Side, present};
use crate::codec::matching::oxm::{self, EntryHeader};
use crate::error::Error;
use crate::model::*;

const MISS: u32 = 3;

const NAME_LEN: usize = MAX_TABLE_NAME + 1;

// The properties of a table's settings.
const EVICTION: u16 = 2;
const VACANCY: u16 = 3;

// The properties of a table's features. Those about a rule are followed by a twin for the
// table-miss rule, which defaults to the same.
const INSTRUCTIONS: u16 = 0;
const NEXT_TABLES: u16 = 2;
const WRITE_ACTIONS: u16 = 4;
const APPLY_ACTIONS: u16 = 6;
const MATCH: u16 = 8;
const WILDCARDS: u16 = 10;
const WRITE_SET_FIELD: u16 = 12;
const APPLY_SET_FIELD: u16 = 14;

/// The fields that OpenFlow 1.0 can match, each with its bits of the wildcards.
const FIELDS_10: &[(Field, u64)] = &[
    (InPort, 1),
    (VlanVid, 1 << 1),
    (EthSrc, 1 << 2),
    (EthDst, 1 << 3),
    (EthType, 1 << 4),
    (NwProto, 1 << 5),
    (TcpSrc, 1 << 6),
    (TcpDst, 1 << 7),
    (IpSrc, 63 << 8),
    (IpDst, 63 << 14),
    (VlanPcp, 1 << 20),
    (NwTos, 1 << 21),
];

/// The fields that OpenFlow 1.1 can match, lowest bit first.
const FIELDS_11: [Field; 15] = [
    InPort, VlanVid, VlanPcp, EthType, NwTos, NwProto, TcpSrc, TcpDst, MplsLabel, MplsTc, EthType,
    EthSrc, EthDst, IpSrc, IpDst,
];

fn settings(c: &mut Coder, table: &mut TableMod) -> Result<()> {
    if !c.since(V14) {
        return miss(c, &mut table.miss);
    }
    c.flags(table.config.get_or_insert_default(), TableConfig::all())?;
    let kinds = present([
        (EVICTION, table.eviction_flags.is_some()),
        (VACANCY, table.has(TableConfig::VACANCY_EVENTS)),
    ]);
    c.properties(kinds, |c, kind| match kind {
        EVICTION => c.flags(table.eviction_flags.get_or_insert_default(), EvictionFlags::all()),
        VACANCY => {
            let Vacancy { down, up, now } = &mut table.vacancy;
            c.numbers([down, up, now]).and_then(|()| c.pad(1))
        }
        _ => Ok(()),
    })
}

fn miss(c: &mut Coder, miss: &mut Option<TableMiss>) -> Result<()> {
    if c.since(V13) {
        return c.pad(4);
    }
    let bits = c.exchange(u32::from(miss.unwrap_or_default()))? & MISS;
    *miss = Some(bits.try_into().map_err(|_| Error::OFPTMFC_BAD_CONFIG)?);
    Ok(())
}

pub fn table_mod(c: &mut Coder, table: &mut TableMod) -> Result<()> {
    c.number(&mut table.table)?;
    c.pad(3)?;
    settings(c, table)?;
    let Vacancy { down, up, now } = table.vacancy;
    c.expect(down <= up && up <= 100 && now == 0, Error::OFPBPC_BAD_VALUE)
}

fn description(c: &mut Coder, table: &mut TableMod) -> Result<()> {
    c.record(|c| {
        c.number(&mut table.table)?;
        c.pad(1)?;
        settings(c, table)
    })
}

pub fn descriptions(c: &mut Coder, tables: &mut Vec<TableMod>) -> Result<()> {
    c.entries(tables, description)
}

pub fn status(c: &mut Coder, status: &mut TableStatus) -> Result<()> {
    c.choice::<u8, _>(&mut status.reason, Error::OFPBPC_BAD_VALUE)?;
    c.pad(7)?;
    description(c, &mut status.table)
}

pub fn stats(c: &mut Coder, tables: &mut Vec<TableReport>) -> Result<()> {
    c.entries(tables, |c, TableReport { stats, abilities, .. }| {
        c.number(&mut stats.table)?;
        c.pad(if matches!(c.version(), V11 | V12) { 7 } else { 3 })?;
        if !c.since(V13) {
            c.text(&mut stats.name, NAME_LEN)?;
            legacy_abilities(c, abilities)?;
            if c.since(V11) {
                miss(c, &mut stats.miss)?;
            }
            c.number(&mut stats.max_entries)?;
        }
        c.number(&mut stats.active)?;
        c.numbers([&mut stats.lookups, &mut stats.matches])
    })
}

/// Before OpenFlow 1.3, abilities are bitmaps.
fn legacy_abilities(c: &mut Coder, abilities: &mut TableAbilities) -> Result<()> {
    let TableAbilities { rule, matchable, optional, .. } = abilities;
    if c.version() == V10 {
        return field_bitmap(c, matchable).map(|()| optional.clone_from(matchable));
    }
    if c.version() == V11 {
        field_bitmap(c, optional)?;
        field_bitmap(c, matchable)?;
        c.numbers([&mut rule.instructions, &mut rule.write.actions, &mut rule.apply.actions])?;
    } else {
        field_bitmap(c, matchable)?;
        field_bitmap(c, optional)?;
        c.numbers([&mut rule.write.actions, &mut rule.apply.actions])?;
        field_bitmap(c, &mut rule.write.settable)?;
        field_bitmap(c, &mut rule.apply.settable)?;
        c.numbers([&mut abilities.metadata_match, &mut abilities.metadata_write])?;
        c.number(&mut rule.instructions)?;
    }
    abilities.miss.clone_from(rule);
    Ok(())
}

fn field_bitmap(c: &mut Coder, fields: &mut Vec<Field>) -> Result<()> {
    let standard_bit = |field: &Field| {
        let code = field.code(V12).filter(|code| code.since == V12 && code.number < 64)?;
        Some((*field, 1 << code.number))
    };
    let bits: Vec<(Field, u64)> = match c.version() {
        V10 => FIELDS_10.into(),
        V11 => FIELDS_11.into_iter().chain([Metadata]).zip((0..).map(|bit| 1 << bit)).collect(),
        _ => Field::ALL.iter().filter_map(standard_bit).collect(),
    };
    let ours =
        bits.iter().filter(|(field, _)| fields.contains(field)).fold(0, |all, row| all | row.1);
    let bitmap =
        if c.since(V12) { c.exchange(ours)? } else { c.exchange(ours.low::<u32>())?.into() };
    if c.reads() {
        *fields = bits.iter().filter(|(_, bit)| bitmap & bit != 0).map(|row| row.0).collect();
        fields.sort();
        fields.dedup();
    }
    Ok(())
}

pub fn features(c: &mut Coder, tables: &mut Vec<TableReport>) -> Result<()> {
    c.entries(tables, |c, TableReport { stats, command, abilities }| {
        c.record(|c| {
            c.number(&mut stats.table)?;
            match c.since(V15) {
                true => c.choice::<u8, _>(command, Error::OFPTFFC_BAD_COMMAND),
                false => c.pad(1),
            }?;
            c.pad(4)?;
            c.text(&mut stats.name, NAME_LEN)?;
            c.numbers([&mut abilities.metadata_match, &mut abilities.metadata_write])?;
            match c.since(V14) {
                true => c.flags(abilities.config.get_or_insert_default(), TableConfig::all()),
                false => c.pad(4),
            }?;
            c.number(&mut stats.max_entries)?;
            feature_properties(c, abilities)
        })
    })
}

fn feature_properties(c: &mut Coder, abilities: &mut TableAbilities) -> Result<()> {
    let TableAbilities { rule, miss, matchable, optional, maskable, .. } = abilities;
    let has_twins = rule != miss;
    let is_written =
        |kind: &u16| kind.is_multiple_of(2) || has_twins && !matches!(kind & !1, MATCH | WILDCARDS);
    let mut twins = Vec::new();
    c.properties((0..16).filter(is_written), |c, kind| match kind {
        MATCH => field_list(c, matchable, maskable),
        WILDCARDS => field_list(c, optional, &mut Vec::new()),
        16.. => Ok(()),
        _ if kind % 2 == 1 => rule_property(c, *twins.push_mut(kind - 1), miss),
        _ => rule_property(c, kind, rule),
    })?;
    for kind in (0..16).step_by(2).filter(|kind| c.reads() && !twins.contains(kind)) {
        match kind {
            INSTRUCTIONS => miss.instructions = rule.instructions,
            NEXT_TABLES => miss.next_tables.clone_from(&rule.next_tables),
            WRITE_ACTIONS => miss.write.actions = rule.write.actions,
            APPLY_ACTIONS => miss.apply.actions = rule.apply.actions,
            WRITE_SET_FIELD => miss.write.settable.clone_from(&rule.write.settable),
            APPLY_SET_FIELD => miss.apply.settable.clone_from(&rule.apply.settable),
            _ => {}
        }
    }
    Ok(())
}

fn rule_property(c: &mut Coder, kind: u16, rule: &mut RuleAbilities) -> Result<()> {
    match kind {
        INSTRUCTIONS => type_list(c, &mut rule.instructions),
        NEXT_TABLES => c.rest(&mut rule.next_tables),
        WRITE_ACTIONS => type_list(c, &mut rule.write.actions),
        APPLY_ACTIONS => type_list(c, &mut rule.apply.actions),
        WRITE_SET_FIELD => field_list(c, &mut rule.write.settable, &mut Vec::new()),
        APPLY_SET_FIELD => field_list(c, &mut rule.apply.settable, &mut Vec::new()),
        _ => Ok(()),
    }
}

/// Instructions or actions, each reduced to its type and length.
fn type_list(c: &mut Coder, bitmap: &mut u32) -> Result<()> {
    let is_listed = |kind: &u16| !c.reads() && *bitmap >> kind & 1 != 0;
    let mut kinds: Vec<u16> = (0..32).filter(is_listed).collect();
    c.list(&mut kinds, |c, kind| {
        let start = c.mark();
        c.number(kind)?;
        let length = c.length()?;
        c.measured(start, length, |_| Ok(()))
    })?;
    *bitmap = kinds.iter().filter(|kind| **kind < 32).fold(0, |all, kind| all | 1 << kind);
    Ok(())
}

/// Field headers; those that say that they have a mask are also in `masked`.
fn field_list(c: &mut Coder, fields: &mut Vec<Field>, masked: &mut Vec<Field>) -> Result<()> {
    let version = c.version();
    match &mut c.side {
        Side::Write(writer) => fields.iter().for_each(|field| {
            oxm::write_header(*field, version, masked.binary_search(field).is_ok(), writer.out);
        }),
        Side::Read(reader) => {
            fields.clear();
            while !reader.rest.is_empty() {
                let header = EntryHeader::read(reader)?;
                let field = header.field();
                fields.extend(field);
                masked.extend(field.filter(|_| header.has_mask));
            }
            fields.sort();
            masked.sort();
        }
    }
    Ok(())
}
