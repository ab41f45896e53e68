//! Table settings, statistics and features.

use flow::Field::{self, *};
use flow::Version::{V10, V11, V12, V13, V14};

use crate::codec::coder::{Coder, Side};
use crate::codec::matching::oxm::{self, EntryHeader};
use crate::model::*;
use crate::{Error, Result};

const MISS: u32 = 3;
const EVICTION: u32 = 4;
const VACANCY_EVENTS: u32 = 8;

const NAME_LEN: usize = 32;

// The properties of a table. Each has a twin for the table-miss rule, which defaults to the same.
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
    if c.since(V14) {
        let bit = |setting, bit| if setting == Some(true) { bit } else { 0 };
        let bits =
            c.exchange(bit(table.eviction, EVICTION) | bit(table.vacancy_events, VACANCY_EVENTS))?;
        table.eviction = Some(bits & EVICTION != 0);
        table.vacancy_events = Some(bits & VACANCY_EVENTS != 0);
        return c.properties([], |_, _| Ok(()));
    }
    miss(c, &mut table.miss)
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
    settings(c, table)
}

pub fn descriptions(c: &mut Coder, tables: &mut Vec<TableMod>) -> Result<()> {
    c.entries(tables, |c, table| {
        c.record(|c| {
            c.number(&mut table.table)?;
            c.pad(1)?;
            settings(c, table)
        })
    })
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

/// Before OpenFlow 1.3, abilities are bitmaps. Pairs that differ in a switch count as the second.
fn legacy_abilities(c: &mut Coder, abilities: &mut TableAbilities) -> Result<()> {
    field_bitmap(c, &mut abilities.matchable)?;
    if c.version() == V10 {
        return Ok(());
    }
    field_bitmap(c, &mut abilities.matchable)?;
    if c.version() == V11 {
        c.number(&mut abilities.instructions)?;
    }
    c.exchange(abilities.actions)?;
    c.number(&mut abilities.actions)?;
    if c.version() == V12 {
        field_bitmap(c, &mut abilities.settable)?;
        field_bitmap(c, &mut abilities.settable)?;
        c.numbers([&mut abilities.metadata_match, &mut abilities.metadata_write])?;
        c.number(&mut abilities.instructions)?;
    }
    Ok(())
}

fn field_bitmap(c: &mut Coder, fields: &mut Vec<Field>) -> Result<()> {
    let standard_bit = |field: &Field| {
        let code = field.code(V12).filter(|code| code.since == V12)?;
        Some((*field, 1 << code.number))
    };
    let bits: Vec<(Field, u64)> = match c.version() {
        V10 => FIELDS_10.into(),
        V11 => FIELDS_11.into_iter().chain([Metadata]).zip((0..).map(|bit| 1 << bit)).collect(),
        _ => Field::ALL.iter().filter_map(standard_bit).collect(),
    };
    let ours =
        bits.iter().filter(|(field, _)| fields.contains(field)).fold(0, |all, row| all | row.1);
    let bitmap = if c.since(V12) { c.exchange(ours)? } else { c.exchange(ours as u32)?.into() };
    if c.reads() {
        *fields = bits.iter().filter(|(_, bit)| bitmap & bit != 0).map(|row| row.0).collect();
        fields.sort();
        fields.dedup();
    }
    Ok(())
}

pub fn features(c: &mut Coder, tables: &mut Vec<TableReport>) -> Result<()> {
    c.entries(tables, |c, TableReport { stats, next_tables, abilities }| {
        c.record(|c| {
            c.number(&mut stats.table)?;
            c.pad(5)?;
            c.text(&mut stats.name, NAME_LEN)?;
            c.numbers([&mut abilities.metadata_match, &mut abilities.metadata_write])?;
            c.pad(4)?;
            c.number(&mut stats.max_entries)?;
            c.properties((INSTRUCTIONS..=APPLY_SET_FIELD).step_by(2), |c, kind| match kind {
                INSTRUCTIONS => type_list(c, &mut abilities.instructions),
                NEXT_TABLES => c.rest(next_tables),
                WRITE_ACTIONS | APPLY_ACTIONS => type_list(c, &mut abilities.actions),
                MATCH => field_list(c, &mut abilities.matchable, &mut abilities.maskable),
                WILDCARDS => field_list(c, &mut abilities.matchable, &mut Vec::new()),
                WRITE_SET_FIELD | APPLY_SET_FIELD => {
                    field_list(c, &mut abilities.settable, &mut Vec::new())
                }
                _ => Ok(()),
            })
        })
    })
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
                fields.extend(header.field());
                masked.extend(header.field().filter(|_| header.has_mask));
            }
            fields.sort();
            masked.sort();
        }
    }
    Ok(())
}
