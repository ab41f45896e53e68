//! Commands that print what a switch holds.

use std::cmp::Ordering;

use flow::text::{Names, parse_integer};
use flow::{Field, Match, PortNo, Version, Wide};
use openflow::text::{Parsed, Printer, parse_group_mod, parse_meter_mod, parse_selector};
use openflow::*;

use crate::context::Context;
use crate::options::Format;
use crate::session::{Session, decode, xid_of};
use crate::{Result, json};

/// Prints the replies to `requests`. As text, an error is printed like any other reply.
fn print_replies(
    context: &Context,
    printer: Printer,
    session: &mut Session,
    requests: Vec<Message>,
) -> Result {
    let mut replies = Vec::new();
    for request in requests {
        match context.options.format {
            Format::Json => replies.extend(session.query(request)?),
            Format::Text => {
                session
                    .request(request)?
                    .iter()
                    .for_each(|reply| context.print_rules(&printer.message(reply)));
            }
        }
    }
    if context.options.format == Format::Json {
        json::print(join_groups(replies), printer.names);
    }
    Ok(())
}

/// Puts together the groups that were too large for one message, and so are listed several times.
fn join_groups(mut replies: Vec<Message>) -> Vec<Message> {
    use Message::{GroupDescReply, GroupStatsReply};
    replies.dedup_by(|later, earlier| match (later, earlier) {
        (GroupDescReply(later), GroupDescReply(earlier)) => move_all(later, earlier),
        (GroupStatsReply(later), GroupStatsReply(earlier)) => move_all(later, earlier),
        _ => false,
    });
    for reply in &mut replies {
        match reply {
            GroupDescReply(groups) => {
                groups.dedup_by(|b, a| a.id == b.id && move_all(&mut b.buckets, &mut a.buckets))
            }
            GroupStatsReply(groups) => {
                groups.dedup_by(|b, a| a.id == b.id && move_all(&mut b.buckets, &mut a.buckets))
            }
            _ => {}
        }
    }
    replies
}

/// Always true, which has `dedup_by` drop the emptied list.
fn move_all<T>(from: &mut Vec<T>, to: &mut Vec<T>) -> bool {
    to.append(from);
    true
}

pub fn plain(context: &Context, arguments: &[String], request: Message) -> Result {
    let printer = context.printer(&arguments[0], 1)?;
    print_replies(context, printer, &mut Session::open(context, &arguments[0])?, vec![request])
}

pub fn show(context: &Context, arguments: &[String]) -> Result {
    let printer = context.offline_printer(1);
    let mut session = Session::open(context, &arguments[0])?;
    if context.options.format == Format::Json {
        let mut replies = session.query(Message::FeaturesRequest)?;
        if let [Message::FeaturesReply(features)] = &mut replies[..] {
            features.ports = session.ports()?;
        }
        replies.extend(session.query(Message::GetConfigRequest)?);
        json::print(replies, Names::NONE);
        return Ok(());
    }
    let mut features = session.request(Message::FeaturesRequest)?.concat();
    let mut lists_ports = session.protocol.version < Version::V13;
    // A nearly full message may have had no room for some ports.
    if let (true, Ok(Message::FeaturesReply(mut cut))) =
        (features.len() > MAX_MESSAGE - 64, decode(&features))
    {
        cut.ports.clear();
        features = Message::FeaturesReply(cut).to_bytes(session.protocol, xid_of(&features))?;
        lists_ports = false;
    }
    runtime::print(&printer.message(&features));
    if !lists_ports {
        print_replies(context, printer, &mut session, vec![Message::PortDescRequest(PortNo::ANY)])?;
    }
    print_replies(
        context,
        printer,
        &mut Session::open(context, &arguments[0])?,
        vec![Message::GetConfigRequest],
    )
}

pub fn table_features(context: &Context, arguments: &[String]) -> Result {
    let mut session = Session::open(context, &arguments[0])?;
    let (tables, version) = (session.table_features()?, session.protocol.version);
    match context.options.format {
        Format::Text => {
            runtime::print(&context.offline_printer(1).table_features(&tables, version))
        }
        Format::Json => json::print([Message::TableFeaturesReply(tables)], Names::NONE),
    }
    Ok(())
}

fn port_argument(context: &Context, arguments: &[String]) -> Result<PortNo> {
    match arguments.get(1) {
        Some(port) if !port.is_empty() && !port.eq_ignore_ascii_case("all") => {
            context.parse_port(&arguments[0], port)
        }
        _ => Ok(PortNo::ANY),
    }
}

pub fn ports(context: &Context, arguments: &[String], request: fn(PortNo) -> Message) -> Result {
    plain(context, arguments, request(port_argument(context, arguments)?))
}

fn queue_arguments(context: &Context, arguments: &[String]) -> Result<QueueSelector> {
    let queue = match arguments.get(2) {
        Some(queue) if !queue.eq_ignore_ascii_case("all") => {
            parse_integer(queue).ok_or(format!("{queue}: invalid queue"))?
        }
        _ => ALL_QUEUES,
    };
    Ok(QueueSelector { port: port_argument(context, arguments)?, queue })
}

pub fn queue_stats(context: &Context, arguments: &[String]) -> Result {
    plain(context, arguments, Message::QueueStatsRequest(queue_arguments(context, arguments)?))
}

pub fn queue_config(context: &Context, arguments: &[String]) -> Result {
    let selector = queue_arguments(context, arguments)?;
    let printer = context.printer(&arguments[0], 1)?;
    let mut session = Session::open(context, &arguments[0])?;
    let mut ports = vec![selector.port];
    // OpenFlow 1.0 cannot ask about every port at once.
    if selector.port == PortNo::ANY && session.protocol.version == Version::V10 {
        ports = session.ports()?.iter().map(|port| port.number).collect();
        ports.retain(|port| !port.is_reserved());
        ports.sort();
    }
    let request = |port| Message::QueueConfigRequest(QueueSelector { port, ..selector });
    print_replies(context, printer, &mut session, ports.into_iter().map(request).collect())
}

pub fn groups(context: &Context, arguments: &[String]) -> Result {
    let id = match arguments.get(1).map(|text| text.trim_start_matches("group_id=")) {
        Some(id) if !id.eq_ignore_ascii_case("all") => {
            parse_integer(id).ok_or(format!("{id}: invalid group id"))?
        }
        _ => ALL_GROUPS,
    };
    plain(context, arguments, Message::GroupDescRequest(id))
}

pub fn group_stats(context: &Context, arguments: &[String]) -> Result {
    let text = arguments.get(1).map_or("", String::as_str);
    let parsed = parse_group_mod(text, Some(GroupCommand::Delete), Names::NONE)?;
    plain(context, arguments, Message::GroupStatsRequest(parsed.request.group.id))
}

pub fn meters(context: &Context, arguments: &[String], request: fn(u32) -> Message) -> Result {
    let id = parse_meter_mod(arguments.get(1).map_or("", String::as_str), MeterCommand::Delete)?
        .meter
        .id;
    let mut session = Session::open_for(context, &arguments[0], Formats::since(Version::V13))?;
    print_replies(context, context.printer(&arguments[0], 1)?, &mut session, vec![request(id)])
}

/// Opens a connection in the format that loses least of the rules that it dumps.
pub fn open_for_dump<'a>(
    context: &'a Context,
    switch: &'a str,
    usable: Formats,
) -> Result<Session<'a>> {
    Session::open_preferring(context, switch, usable, !Formats::OF10)
}

pub fn select<'a>(
    context: &'a Context,
    arguments: &'a [String],
) -> Result<(Session<'a>, Selector)> {
    let (switch, text) = (&arguments[0], arguments.get(1).map_or("", String::as_str));
    let Parsed { request, formats } = context.parse(switch, |names| parse_selector(text, names))?;
    Ok((open_for_dump(context, switch, formats)?, request))
}

pub fn aggregate(context: &Context, arguments: &[String]) -> Result {
    let (mut session, selector) = select(context, arguments)?;
    let printer = context.printer(&arguments[0], 1)?;
    print_replies(context, printer, &mut session, vec![Message::AggregateRequest(selector)])
}

pub fn fetch_rules(session: &mut Session, selector: Selector) -> Result<Vec<FlowStats>> {
    let parts = session.query(Message::FlowStatsRequest(selector))?.into_iter();
    Ok(parts
        .flat_map(|part| if let Message::FlowStatsReply(rules) = part { rules } else { Vec::new() })
        .collect())
}

pub fn flows(context: &Context, arguments: &[String]) -> Result {
    let options = context.options;
    let keys = options.sort_keys.iter().map(SortKey::new).collect::<Result<Vec<_>>>()?;
    let (mut session, selector) = select(context, arguments)?;
    let printer = context.printer(&arguments[0], 1)?;
    if keys.is_empty() && !options.no_stats && !context.shows_names() {
        return print_replies(
            context,
            printer,
            &mut session,
            vec![Message::FlowStatsRequest(selector)],
        );
    }
    let mut rules = fetch_rules(&mut session, selector)?;
    rules.sort_by(|a, b| {
        keys.iter().fold(Ordering::Equal, |order, key| order.then_with(|| key.compare(a, b)))
    });
    if options.format == Format::Json {
        json::print_rules(&rules, !options.no_stats, printer.names);
        return Ok(());
    }
    let lines = rules.into_iter().map(|mut rule| {
        if session.protocol.version == Version::V10 {
            (rule.idle_age, rule.hard_age) = (None, None);
        }
        format!(" {}\n", printer.rule(&rule, !options.no_stats))
    });
    context.print_rules(&String::from_iter(lines));
    Ok(())
}

struct SortKey {
    /// `None` for the priority.
    field: Option<Field>,
    descends: bool,
}

impl SortKey {
    fn new((name, descends): &(String, bool)) -> Result<Self> {
        let field = match Field::from_name(name) {
            None if !name.eq_ignore_ascii_case("priority") => {
                return Err(format!("{name}: unknown field name").into());
            }
            field => field,
        };
        Ok(Self { field, descends: *descends })
    }

    fn value(&self, rule: &FlowStats) -> Option<[u8; Wide::BYTES]> {
        let Some(field) = self.field else { return Some(Wide::from(u128::from(rule.priority)).0) };
        let Match { value, mask, tlvs } = rule.matching.unpack();
        match field.tlv_index() {
            Some(index) => tlvs.get(index).map(|tlv| tlv.value.0),
            None => (field.is_present(&value) && field.get_mask(&mask) != 0)
                .then(|| Wide::from(field.get(&value)).0),
        }
    }

    /// Rules that do not match the field come last in either direction.
    fn compare(&self, a: &FlowStats, b: &FlowStats) -> Ordering {
        match (self.value(a), self.value(b)) {
            (Some(a), Some(b)) if !self.descends => a.cmp(&b),
            (a, b) => b.cmp(&a),
        }
    }
}
