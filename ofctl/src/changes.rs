//! Commands that change rules, groups and meters, or send packets.

use flow::Version;
use flow::text::{self, Names};
use openflow::text::{
    Parsed, parse_bundle_entry, parse_flow_mod, parse_group_mod, parse_meter_mod, parse_packet_out,
};
use openflow::*;

use crate::context::Context;
use crate::progress::Progress;
use crate::session::{self, Session, decode, xid_of};
use crate::{Result, input};

/// How many changes of a bundle are written at a time.
const CHUNK: usize = 4096;
const ATOMIC_AND_ORDERED: BundleFlags = BundleFlags::all();

/// The formats that can carry all of `requests`.
pub fn common_formats<T>(requests: &[Parsed<T>]) -> Formats {
    requests.iter().fold(Formats::all(), |formats, parsed| formats & parsed.formats)
}

pub fn flows(context: &Context, arguments: &[String], command: FlowCommand) -> Result {
    let command = match (command, context.options.strict) {
        (FlowCommand::Modify, true) => FlowCommand::ModifyStrict,
        (FlowCommand::Delete, true) => FlowCommand::DeleteStrict,
        _ => command,
    };
    from_argument(context, arguments, |text, names| flow_change(text, Some(command), names))
}

pub fn flow_file(context: &Context, arguments: &[String]) -> Result {
    from_file(context, arguments, |text, names| flow_change(text, None, names))
}

fn flow_change(
    text: &str,
    command: Option<FlowCommand>,
    names: &Names,
) -> text::Result<Parsed<Change>> {
    Ok(parse_flow_mod(text, command, names)?.map(Change::Flow))
}

pub fn groups(context: &Context, arguments: &[String], command: GroupCommand) -> Result {
    let may_create = command == GroupCommand::Modify && context.options.may_create;
    let command = if may_create { GroupCommand::AddOrModify } else { command };
    from_argument(context, arguments, |text, names| group_change(text, Some(command), names))
}

pub fn group_file(context: &Context, arguments: &[String]) -> Result {
    from_file(context, arguments, |text, names| group_change(text, None, names))
}

fn group_change(
    text: &str,
    command: Option<GroupCommand>,
    names: &Names,
) -> text::Result<Parsed<Change>> {
    Ok(parse_group_mod(text, command, names)?.map(Change::Group))
}

pub fn bundle_file(context: &Context, arguments: &[String]) -> Result {
    from_file(context, arguments, parse_bundle_entry)
}

pub fn packet_out(context: &Context, arguments: &[String]) -> Result {
    let texts = match &arguments[1..] {
        [text] => vec![text.clone()],
        [port, actions, packets @ ..] if !packets.is_empty() => {
            let as_word = |packet: &String| match text::parse_hex_dump(packet) {
                Some(bytes) => text::HexBytes(&bytes).to_string(),
                None => packet.replace(' ', ""),
            };
            (packets.iter().map(as_word))
                .map(|packet| format!("in_port={port} packet={packet} actions={actions}"))
                .collect()
        }
        _ => return Err("Too many arguments (3)".into()),
    };
    let parse = |text: &String| {
        let parsed = context.parse(&arguments[0], |names| parse_packet_out(text, names))?;
        Ok(parsed.map(|out| Change::PacketOut(Box::new(out))))
    };
    apply(context, &arguments[0], texts.iter().map(parse).collect::<Result<_>>()?)
}

pub fn meter(context: &Context, arguments: &[String], command: MeterCommand) -> Result {
    let requests = match arguments.get(1).map_or("", String::as_str) {
        "-" => input::parse_lines(context, None, "-", |text, _| parse_meter_mod(text, command))?,
        text => vec![parse_meter_mod(text, command)?],
    };
    send_meters(context, &arguments[0], requests)
}

pub fn meter_file(context: &Context, arguments: &[String]) -> Result {
    let parse = |text: &str, _: &Names| parse_meter_mod(text, MeterCommand::Add);
    send_meters(context, &arguments[0], input::parse_lines(context, None, &arguments[1], parse)?)
}

fn send_meters(context: &Context, switch: &str, requests: Vec<MeterMod>) -> Result {
    let mut session = Session::open_for(context, switch, Formats::since(Version::V13))?;
    one_by_one(&mut session, requests.into_iter().map(Message::MeterMod))
}

fn one_by_one(session: &mut Session, requests: impl ExactSizeIterator<Item = Message>) -> Result {
    let mut progress = Progress::new("sending", requests.len());
    for request in requests {
        if let Some(error) = session.error_for(request)? {
            drop(progress);
            return Err(session.refusal(&error));
        }
        progress.advance(1);
    }
    Ok(())
}

fn from_argument(
    context: &Context,
    arguments: &[String],
    parse: impl Fn(&str, &Names) -> text::Result<Parsed<Change>>,
) -> Result {
    let switch = &arguments[0];
    match arguments.get(1).map_or("", String::as_str) {
        "-" => from_file(context, arguments, parse),
        text => apply(context, switch, vec![context.parse(switch, |names| parse(text, names))?]),
    }
}

fn from_file(
    context: &Context,
    arguments: &[String],
    parse: impl Fn(&str, &Names) -> text::Result<Parsed<Change>>,
) -> Result {
    let changes = input::parse_lines(context, Some(&arguments[0]), &arguments[1], parse)?;
    apply(context, &arguments[0], changes)
}

fn apply(context: &Context, switch: &str, changes: Vec<Parsed<Change>>) -> Result {
    let mut usable = common_formats(&changes);
    if context.options.bundle {
        usable &= Formats::since(Version::V13);
    }
    let mut session = Session::open_for(context, switch, usable)?;
    let changes: Vec<_> = changes.into_iter().map(|parsed| parsed.request).collect();
    changes.iter().try_for_each(|change| check_version(change, session.protocol.version))?;
    send(context, &mut session, changes)
}

fn check_version(change: &Change, version: Version) -> Result {
    let inserts = matches!(change, Change::Group(gm) if gm.command == GroupCommand::InsertBucket);
    if inserts && !matches!(version, Version::V10 | Version::V15) {
        return Err("insert-bucket needs OpenFlow 1.5 or later ('-O OpenFlow15')".into());
    }
    Ok(())
}

/// Sends `changes`. Outside a bundle, those before the first one that fails stay in effect.
pub fn send(context: &Context, session: &mut Session, changes: Vec<Change>) -> Result {
    if !context.options.bundle {
        return one_by_one(session, changes.into_iter().map(Message::from));
    }
    let add = |change| Message::BundleAdd(BundleAdd { id: 0, flags: ATOMIC_AND_ORDERED, change });
    let adds = changes
        .into_iter()
        .map(|change| session.encode(add(change)))
        .collect::<Result<Vec<_>>>()?;
    let mut errors = control(session, BundleStep::OpenRequest)?;
    if errors.is_empty() {
        let mut progress = Progress::new("sending", adds.len());
        for chunk in adds.chunks(CHUNK) {
            errors.extend(session.stream(&chunk.concat())?);
            progress.advance(chunk.len());
        }
        errors.extend(session.send_with_barrier(Vec::new())?);
        let step =
            if errors.is_empty() { BundleStep::CommitRequest } else { BundleStep::DiscardRequest };
        errors.extend(control(session, step)?);
    }
    for error in &errors {
        report(context, session.protocol.version, error, &adds);
    }
    if errors.is_empty() { Ok(()) } else { Err(session.broken("Protocol error")) }
}

/// Takes a step with the bundle, and returns the errors that this causes.
fn control(session: &mut Session, step: BundleStep) -> Result<Vec<Vec<u8>>> {
    let control = BundleControl { id: 0, step, flags: ATOMIC_AND_ORDERED };
    let request = session.encode(Message::BundleControl(control))?;
    session.exchange(&request, |reply| reply.header.xid == xid_of(&request)).map(session::errors)
}

/// Prints an error with the whole request that caused it, which the switch may have cut short.
fn report(context: &Context, version: Version, error: &[u8], adds: &[Vec<u8>]) {
    let Ok(Message::Error(ErrorMessage { number, data })) = decode(error) else { return };
    let name = Error::from_number(version, number).map_or("unknown", Error::name);
    let found = adds.binary_search_by_key(&xid_of(error), |add| xid_of(add));
    let request =
        found.ok().and_then(|index| Envelope::open(&adds[index]).ok()?.bundled()).unwrap_or(&data);
    let request = context.offline_printer(1).message(request);
    runtime::print_error(&format!("Error {name} for: {request}"));
}
