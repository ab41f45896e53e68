//! Groups.

use std::collections::HashSet;

use flow::Version::{V13, V15};
use flow::{Field, PortNo};

use crate::check::ensure;
use crate::codec::coder::{Coder, EXPERIMENTER, Length, Side, present};
use crate::codec::matching::oxm;
use crate::error::Error;
use crate::model::*;
use crate::{Result, vendor};

const WEIGHT: u16 = 0;
const WATCH_PORT: u16 = 1;
const WATCH_GROUP: u16 = 2;

/// Nicira's messages have the layouts of OpenFlow 1.5.
fn has_bucket_ids(c: &Coder) -> bool {
    c.since(V15) || c.is_extension()
}

/// The id of a group or a meter.
pub fn padded_id(c: &mut Coder, id: &mut u32) -> Result<()> {
    c.number(id)?;
    c.pad(4)
}

pub fn desc_request(c: &mut Coder, id: &mut u32) -> Result<()> {
    if has_bucket_ids(c) {
        return padded_id(c, id);
    }
    *id = ALL_GROUPS;
    Ok(())
}

pub fn group_mod(c: &mut Coder, gm: &mut GroupMod) -> Result<()> {
    c.choice::<u16, _>(&mut gm.command, Error::OFPGMFC_BAD_COMMAND)?;
    type_and_id(c, &mut gm.group)?;
    if has_bucket_ids(c) {
        let length = c.length()?;
        c.pad(2)?;
        c.number(&mut gm.command_bucket)?;
        buckets_15(c, length, &mut gm.group)?;
        properties(c, &mut gm.group)?;
        let is_whole = matches!(
            gm.command,
            GroupCommand::Add | GroupCommand::Modify | GroupCommand::AddOrModify
        );
        let selects = gm.group.selection != Selection::default();
        c.expect(is_whole || !selects, Error::OFPBPC_BAD_VALUE)?;
    } else {
        let needs_ids =
            matches!(gm.command, GroupCommand::InsertBucket | GroupCommand::RemoveBucket);
        ensure(!needs_ids, Error::OFPGMFC_BAD_COMMAND)?;
        buckets_11(c, &mut gm.group.buckets)?;
    }
    if c.reads() { check(gm) } else { Ok(()) }
}

fn check(GroupMod { command, group, command_bucket }: &GroupMod) -> Result<()> {
    let mut ids = HashSet::new();
    for bucket in &group.buckets {
        ensure(bucket.id <= MAX_BUCKET, Error::OFPGMFC_BAD_BUCKET)?;
        ensure(ids.insert(bucket.id), Error::OFPGMFC_BUCKET_EXISTS)?;
    }
    let names_bucket =
        *command_bucket <= MAX_BUCKET || matches!(*command_bucket, FIRST_BUCKET | LAST_BUCKET);
    let names_all = *command_bucket == ALL_BUCKETS;
    match command {
        GroupCommand::InsertBucket => ensure(names_bucket, Error::OFPGMFC_BAD_BUCKET),
        GroupCommand::RemoveBucket => ensure(
            (names_bucket || names_all) && group.buckets.is_empty(),
            Error::OFPGMFC_BAD_BUCKET,
        ),
        _ if !names_all => Err(Error::OFPGMFC_BAD_BUCKET),
        GroupCommand::Delete => ensure(group.buckets.is_empty(), Error::OFPGMFC_INVALID_GROUP),
        _ => check_buckets(group),
    }
}

fn check_buckets(GroupDesc { kind, buckets, .. }: &GroupDesc) -> Result<()> {
    ensure(*kind != GroupType::Indirect || buckets.len() == 1, Error::OFPGMFC_INVALID_GROUP)?;
    buckets.iter().try_for_each(|bucket| {
        ensure(bucket.weight == 0 || *kind == GroupType::Select, Error::OFPGMFC_INVALID_GROUP)?;
        match kind {
            GroupType::Select => Ok(()),
            GroupType::FastFailover => ensure(bucket.watches(), Error::OFPGMFC_INVALID_GROUP),
            _ => ensure(!bucket.watches(), Error::OFPGMFC_WATCH_UNSUPPORTED),
        }
    })
}

fn type_and_id(c: &mut Coder, group: &mut GroupDesc) -> Result<()> {
    c.choice::<u8, _>(&mut group.kind, Error::OFPGMFC_BAD_TYPE)?;
    c.pad(1)?;
    c.number(&mut group.id)
}

fn buckets_11(c: &mut Coder, buckets: &mut Vec<Bucket>) -> Result<()> {
    c.list(buckets, |c, bucket| {
        c.record(|c| {
            c.number(&mut bucket.weight)?;
            c.wide_port(&mut bucket.watch_port, Error::OFPGMFC_BAD_WATCH)?;
            padded_id(c, &mut bucket.watch_group)?;
            c.actions(&mut bucket.actions)
        })
    })?;
    buckets.iter_mut().zip(0..).for_each(|(bucket, id)| bucket.id = id);
    Ok(())
}

fn buckets_15(c: &mut Coder, length: Length, group: &mut GroupDesc) -> Result<()> {
    let is_select = group.kind == GroupType::Select;
    c.measured(c.mark(), length, |c| {
        c.list(&mut group.buckets, |c, bucket| c.record(|c| bucket_15(c, bucket, is_select)))
    })
}

fn bucket_15(c: &mut Coder, bucket: &mut Bucket, is_select: bool) -> Result<()> {
    let length = c.length()?;
    c.number(&mut bucket.id)?;
    c.measured(c.mark(), length, |c| c.actions(&mut bucket.actions))?;
    if c.reads() {
        bucket.weight = is_select.into();
    }
    let kinds = present([
        (WEIGHT, is_select || bucket.weight != 0),
        (WATCH_PORT, bucket.watch_port != PortNo::ANY),
        (WATCH_GROUP, bucket.watch_group != ANY_GROUP),
    ]);
    c.properties(kinds, |c, kind| match kind {
        WEIGHT => c.number(&mut bucket.weight),
        WATCH_PORT => c.wide_port(&mut bucket.watch_port, Error::OFPGMFC_BAD_WATCH),
        WATCH_GROUP => c.number(&mut bucket.watch_group),
        _ => Err(Error::OFPBPC_BAD_TYPE),
    })
}

/// The only property of a group is Netronome's selection method.
fn properties(c: &mut Coder, GroupDesc { kind, selection, .. }: &mut GroupDesc) -> Result<()> {
    const SELECTION: u32 = 1;
    let kinds = present([(EXPERIMENTER, selection.method != SelectionMethod::Default)]);
    c.properties(kinds, |c, property| {
        ensure(property == EXPERIMENTER, Error::OFPBPC_BAD_TYPE)?;
        let is_known =
            matches!(c.exchange(vendor::NETRONOME)?, vendor::NETRONOME | vendor::NETRONOME_OLD);
        ensure(is_known, Error::OFPBPC_BAD_EXPERIMENTER)?;
        ensure(c.exchange(SELECTION)? == SELECTION, Error::OFPBPC_BAD_EXP_TYPE)?;
        c.expect(*kind == GroupType::Select, Error::OFPBPC_BAD_VALUE)?;
        c.pad(4)?;
        let mut name = selection.method.name().to_owned();
        c.text(&mut name, 16)?;
        let method = SelectionMethod::from_name(&name).filter(|_| !name.is_empty());
        selection.method = method.ok_or(Error::OFPBPC_BAD_VALUE)?;
        c.number(&mut selection.parameter)?;
        c.expect(
            selection.method == SelectionMethod::Hash || c.unread() == 0,
            Error::OFPBPC_BAD_VALUE,
        )?;
        hashed_fields(c, &mut selection.fields)
    })
}

/// Match entries whose values are masks.
fn hashed_fields(c: &mut Coder, fields: &mut Vec<(Field, u128)>) -> Result<()> {
    let version = c.version();
    match &mut c.side {
        Side::Write(writer) => fields.iter().for_each(|&(field, mask)| {
            oxm::write_entry(field, mask, field.exact_mask(), version, writer.out);
        }),
        Side::Read(reader) => {
            while !reader.rest.is_empty() {
                let header = oxm::EntryHeader::read(reader)?;
                let field = header.field().filter(|field| field.tlv_index().is_none());
                let field = field.ok_or(Error::OFPBMC_BAD_FIELD)?;
                let (mask, _) = header.payload(reader, 0)?;
                ensure(!header.has_mask && mask != 0, Error::OFPBMC_BAD_MASK)?;
                ensure(fields.iter().all(|(known, _)| *known != field), Error::OFPBMC_DUP_FIELD)?;
                fields.push((field, mask));
            }
            fields.sort();
        }
    }
    Ok(())
}

/// A group that fits in no message is listed several times, each with some of its buckets.
fn second_half<T>(buckets: &mut Vec<T>) -> Option<Vec<T>> {
    (buckets.len() > 1).then(|| buckets.split_off(buckets.len() / 2))
}

pub fn descriptions(c: &mut Coder, groups: &mut Vec<GroupDesc>) -> Result<()> {
    let halve = |group: &mut GroupDesc| {
        let buckets = second_half(&mut group.buckets)?;
        Some(GroupDesc { buckets, selection: group.selection.clone(), ..*group })
    };
    c.divisible_entries(groups, halve, |c, group| {
        c.record(|c| {
            type_and_id(c, group)?;
            if !has_bucket_ids(c) {
                return buckets_11(c, &mut group.buckets);
            }
            let length = c.length()?;
            c.pad(6)?;
            buckets_15(c, length, group)?;
            properties(c, group)
        })
    })
}

pub fn stats(c: &mut Coder, groups: &mut Vec<GroupStats>) -> Result<()> {
    let halve = |group: &mut GroupStats| {
        Some(GroupStats { buckets: second_half(&mut group.buckets)?, ..*group })
    };
    c.divisible_entries(groups, halve, |c, group| {
        c.record(|c| {
            c.pad(2)?;
            c.numbers([&mut group.id, &mut group.references])?;
            c.pad(4)?;
            c.counts(&mut group.counts)?;
            if c.since(V13) || c.is_extension() {
                c.optional_duration(&mut group.duration)?;
            }
            c.list(&mut group.buckets, Coder::counts)
        })
    })
}

pub fn features(c: &mut Coder, features: &mut GroupFeatures) -> Result<()> {
    c.numbers([&mut features.types, &mut features.capabilities])?;
    c.numbers(features.max_groups.each_mut())?;
    c.numbers(features.actions.each_mut())
}
