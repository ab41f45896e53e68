//! Reading group-mods.

use flow::text::{Names, Result, pairs, parse_actions, parse_number, parse_value};
use flow::{Field, PortNo, Version, parse_error};

use super::{Parsed, action_formats, first_word};
use crate::model::*;
use crate::protocol::Formats;
use GroupCommand::{Add, AddOrModify, Delete, InsertBucket, Modify, RemoveBucket};

/// Marks a bucket whose id is not given.
const NO_BUCKET_ID: u32 = ALL_BUCKETS;

pub(super) fn parse_group_id(text: &str) -> Result<u32> {
    match text.to_ascii_lowercase().as_str() {
        "all" => Ok(ALL_GROUPS),
        "any" => Ok(ANY_GROUP),
        _ => parse_number(text, "group"),
    }
}

/// Reads a group-mod. Without a `command`, the text may begin with one; the default is `add`.
pub fn parse_group_mod(
    text: &str,
    command: Option<GroupCommand>,
    names: &Names,
) -> Result<Parsed<GroupMod>> {
    let (command, text) = command.map_or_else(|| split_command(text), |command| (command, text));
    let mut pieces = text.split("bucket=");
    let mut gm = GroupMod { command, ..GroupMod::default() };
    parse_head(&mut gm, pieces.next().unwrap_or_default())?;
    for text in pieces {
        if matches!(command, Delete | RemoveBucket) {
            return Err(parse_error!("bucket is not needed"));
        }
        let bucket = parse_bucket(text, &gm, names)?;
        gm.group.buckets.push(bucket);
    }
    if gm.group.kind == GroupType::Indirect && gm.group.buckets.len() > 1 {
        return Err(parse_error!("Indirect groups can have at most one bucket."));
    }
    number_buckets(&mut gm.group.buckets);
    let with_ids = Formats::of_version(Version::V10) | Formats::OF15;
    let is_extended = command == RemoveBucket || gm.group.selection != Selection::default();
    let has_command = if is_extended { with_ids } else { Formats::all() };
    let formats = gm.group.buckets.iter().map(|bucket| action_formats(&bucket.actions));
    Ok(Parsed { formats: formats.fold(has_command, Formats::intersection), request: gm })
}

fn split_command(text: &str) -> (GroupCommand, &str) {
    match first_word(text) {
        ("add", rest) => (Add, rest),
        ("modify", rest) => (Modify, rest),
        ("add_or_mod", rest) => (AddOrModify, rest),
        ("delete", rest) => (Delete, rest),
        ("insert_bucket", rest) => (InsertBucket, rest),
        ("remove_bucket", rest) => (RemoveBucket, rest),
        _ => (Add, text),
    }
}

/// Reads what precedes the buckets.
fn parse_head(gm: &mut GroupMod, text: &str) -> Result<()> {
    let needs_type = matches!(gm.command, Add | Modify | AddOrModify);
    let needs_bucket_id = matches!(gm.command, InsertBucket | RemoveBucket);
    let (mut id, mut kind, mut bucket_id) = (None, None, None);
    let selection = &mut gm.group.selection;
    for (key, value) in pairs(text) {
        match key {
            "group_id" => id = Some(parse_group_id(value)?),
            "type" if !needs_type => return Err(parse_error!("type is not needed")),
            "type" => {
                let name = if value == "fast_failover" { "ff" } else { value };
                let found = GroupType::from_name(name);
                kind = Some(found.ok_or_else(|| parse_error!("invalid group type {value}"))?);
            }
            "command_bucket_id" if !needs_bucket_id => {
                return Err(parse_error!("command bucket id is not needed"));
            }
            "command_bucket_id" => bucket_id = Some(parse_command_bucket(value, gm.command)?),
            "selection_method" if !needs_type => {
                return Err(parse_error!("selection method is not needed"));
            }
            "selection_method" => {
                selection.method = SelectionMethod::from_name(value)
                    .ok_or_else(|| parse_error!("unknown selection method {value}"))?;
            }
            "selection_method_param" => selection.parameter = parse_number(value, key)?,
            "fields" => parse_hashed_fields(&mut selection.fields, value)?,
            _ => return Err(parse_error!("unknown keyword {key}")),
        }
    }
    check_selection(selection, kind)?;
    gm.group.id = match id {
        Some(id) if id <= MAX_GROUP || id == ALL_GROUPS => id,
        Some(id) => return Err(parse_error!("invalid group id {id}")),
        None if gm.command == Delete => ALL_GROUPS,
        None => return Err(parse_error!("must specify a group_id")),
    };
    if needs_type {
        gm.group.kind = kind.ok_or_else(|| parse_error!("must specify a type"))?;
    }
    match bucket_id {
        Some(id) => gm.command_bucket = id,
        None if gm.command == InsertBucket => {
            return Err(parse_error!("must specify a command bucket id"));
        }
        None => {}
    }
    Ok(())
}

fn parse_hashed_fields(fields: &mut Vec<(Field, u128)>, text: &str) -> Result<()> {
    for (name, text) in pairs(text) {
        let field = (Field::from_name(name)
            .filter(|it| it.tlv_index().is_none() && !it.info().codes.is_empty()))
        .ok_or_else(|| parse_error!("unknown field {name}"))?;
        let exact = field.exact_mask();
        let mask = match if text.is_empty() {
            (exact, exact)
        } else {
            parse_value(field, text, Names::NONE)?
        } {
            _ if fields.iter().any(|(known, _)| *known == field) => {
                Err(parse_error!("{name}: duplicate field"))
            }
            (_, mask) if mask != exact => Err(parse_error!("{text}: wildcards not allowed here")),
            (0, _) => {
                Err(parse_error!("{name}: values are wildcards here and must not be all-zeros"))
            }
            (value, _) => Ok(value),
        }?;
        fields.push((field, mask));
    }
    fields.sort();
    Ok(())
}

fn check_selection(selection: &Selection, kind: Option<GroupType>) -> Result<()> {
    let complaint = match selection.method {
        SelectionMethod::Default | SelectionMethod::DpHash if !selection.fields.is_empty() => {
            "fields may only be specified with \"selection_method=hash\""
        }
        SelectionMethod::Default if selection.parameter != 0 => {
            "selection_method_param is only allowed with \"selection_method\""
        }
        SelectionMethod::Hash | SelectionMethod::DpHash if kind != Some(GroupType::Select) => {
            "only select groups can have a selection_method"
        }
        _ => return Ok(()),
    };
    Err(parse_error!("{complaint}"))
}

fn parse_command_bucket(text: &str, command: GroupCommand) -> Result<u32> {
    match text {
        "first" => Ok(FIRST_BUCKET),
        "last" => Ok(LAST_BUCKET),
        "all" if command == RemoveBucket => Ok(ALL_BUCKETS),
        "all" => Err(parse_error!("command_bucket_id=all is not permitted")),
        _ => parse_id(text, MAX_BUCKET, "command bucket"),
    }
}

fn parse_bucket(text: &str, gm: &GroupMod, names: &Names) -> Result<Bucket> {
    let is_select = gm.group.kind == GroupType::Select;
    let mut bucket = Bucket { id: NO_BUCKET_ID, weight: is_select.into(), ..Bucket::default() };
    let mut actions = Vec::new();
    for (key, value) in pairs(text) {
        match key.to_ascii_lowercase().as_str() {
            "weight" => bucket.weight = parse_number(value, key)?,
            "watch_port" => {
                let is_port = |port: &PortNo| {
                    !port.is_reserved() || matches!(*port, PortNo::ANY | PortNo::CONTROLLER)
                };
                bucket.watch_port = (names.parse_port(value).filter(is_port))
                    .ok_or_else(|| parse_error!("{value}: invalid watch_port"))?;
            }
            "watch_group" => bucket.watch_group = parse_id(value, MAX_GROUP, "watch_group")?,
            "bucket_id" => bucket.id = parse_id(value, MAX_BUCKET, "bucket")?,
            "action" | "actions" => actions.push(value.to_owned()),
            _ => actions.push(format!("{key}({value})")),
        }
    }
    if actions.is_empty() {
        return Err(parse_error!("bucket must specify actions"));
    }
    if gm.group.kind == GroupType::FastFailover && !bucket.watches() {
        return Err(parse_error!("fast failover bucket requires watch_port or watch_group"));
    }
    if bucket.weight != 0 && !is_select && gm.command != InsertBucket {
        return Err(parse_error!("Only select groups can have bucket weights."));
    }
    bucket.actions = parse_actions(&actions.join(","), names)?;
    Ok(bucket)
}

fn parse_id(text: &str, max: u32, what: &str) -> Result<u32> {
    match parse_number(text, what)? {
        id if id <= max => Ok(id),
        id => Err(parse_error!("invalid {what} id {id}")),
    }
}

/// Gives each bucket without an id the lowest one that is free.
fn number_buckets(buckets: &mut [Bucket]) {
    let taken: Vec<u32> =
        buckets.iter().map(|bucket| bucket.id).filter(|id| *id != NO_BUCKET_ID).collect();
    let free = (0..).filter(|id| !taken.contains(id));
    let unnumbered = buckets.iter_mut().filter(|bucket| bucket.id == NO_BUCKET_ID);
    unnumbered.zip(free).for_each(|(bucket, id)| bucket.id = id);
}
