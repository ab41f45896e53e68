//! The `dpctl/*` commands for connections and their limits.

use std::collections::BTreeMap;
use std::fmt::Write;

use conntrack::{Connection, Conntrack, Expected, MAX_CONNECTIONS, Tuple};
use flow::field::ip_proto;
use flow::text::{pairs, parse_integer};
use megaflow::Millis;
use runtime::unixctl::MANY;
use switch::{SharedSwitch, connections};

use crate::appctl::registry::{Answer, Registry, is_datapath_name};

const PROTOCOLS: [(u8, &str); 7] = [
    (ip_proto::TCP, "TCP"),
    (ip_proto::UDP, "UDP"),
    (ip_proto::SCTP, "SCTP"),
    (136, "UDPLITE"),
    (ip_proto::ICMP, "ICMP"),
    (ip_proto::ICMPV6, "ICMPV6"),
    (2, "IGMP"),
];

pub(super) fn register(registry: &Registry) {
    registry.add_async("dpctl/dump-conntrack", "[-m] [-s] [dp] [zone=N]", 0..=4, dump);
    registry.add_async("dpctl/dump-conntrack-exp", "[dp] [zone=N]", 0..=2, dump_expected);
    registry.add_async("dpctl/ct-stats-show", "[-m] [dp] [zone=N]", 0..=3, statistics);
    registry.add_async("dpctl/ct-get-nconns", "[dp]", 0..=1, async |switch, args| {
        Listing::parse(&args)?;
        let count = connections::fold(&switch.borrow(), None, |count: &mut u32, _| *count += 1);
        Ok(format!("{}\n", count.await))
    });
    let usage = "[dp] [zone=N] [mark=X[/M]] [labels=Y[/N]] [ct-orig-tuple] [ct-reply-tuple]";
    registry.add_async("dpctl/flush-conntrack", usage, 0..=6, async |switch, args| {
        let flush = openflow::text::parse_ct_flush(after_datapath(&args)).map_err(invalid)?;
        let flushed = switch.borrow().flush_connections(&flush);
        flushed.await;
        Ok(String::new())
    });
    let add =
        |name, usage, most, handler: Handler| add_setting(registry, name, usage, most, handler);
    add("dpctl/ct-bkts", "[dp] [gt=N]", 1, buckets);
    add("dpctl/ct-get-maxconns", "[dp]", 0, |ct, _| Ok(format!("{}\n", ct.limits.max())));
    add("dpctl/ct-set-maxconns", "[dp] maxconns", 1, set_max);
    add("dpctl/ct-enable-tcp-seq-chk", "[dp]", 0, |ct, _| check_sequences(ct, true));
    add("dpctl/ct-disable-tcp-seq-chk", "[dp]", 0, |ct, _| check_sequences(ct, false));
    add("dpctl/ct-get-tcp-seq-chk", "[dp]", 0, |ct, _| {
        Ok(format!(
            "TCP sequence checking: {}\n",
            if ct.is_liberal() { "disabled" } else { "enabled" }
        ))
    });
    add("dpctl/ct-set-limits", "[dp] [default=L] [zone=N,limit=L]...", MANY, set_limits);
    add("dpctl/ct-get-limits", "[dp] [zone=N1[,N2]...]", 1, get_limits);
    add("dpctl/ct-del-limits", "[dp] [default] [zone=N1[,N2]...]", 2, delete_limits);
}

pub(super) type Handler = fn(&Conntrack, &[String]) -> Answer;

/// Adds a command that takes the datapath's name, if any, and at `most` so many more arguments.
pub(super) fn add_setting(
    registry: &Registry,
    name: &'static str,
    usage: &'static str,
    most: usize,
    handler: Handler,
) {
    registry.add(
        name,
        usage,
        0..=most.saturating_add(1),
        move |switch, args| match after_datapath(args) {
            args if args.len() > most => {
                Err(invalid(format_args!("{}: no such datapath", args[0])))
            }
            args => handler(switch.datapath().conntrack(), args),
        },
    );
}

pub(super) fn invalid(problem: impl std::fmt::Display) -> String {
    format!("ovs-vswitchd: {problem} (Invalid argument)")
}

fn after_datapath(args: &[String]) -> &[String] {
    &args[args.first().filter(|first| is_datapath_name(first)).iter().count()..]
}

pub(super) fn enabling(on: bool) -> &'static str {
    if on { "enabling" } else { "disabling" }
}

#[derive(Default)]
pub(super) struct Listing {
    pub verbose: bool,
    timeouts: bool,
    zone: Option<u16>,
}

impl Listing {
    pub fn parse(args: &[String]) -> Result<Self, String> {
        let mut listing = Self::default();
        for word in args.iter().filter(|word| !is_datapath_name(word)) {
            match (word.as_str(), word.strip_prefix("zone=").and_then(parse_integer)) {
                ("-m" | "--more" | "verbose", _) => listing.verbose = true,
                ("-s" | "--statistics", _) => listing.timeouts = true,
                (_, Some(zone)) => listing.zone = Some(zone),
                _ => return Err(invalid(format_args!("{word}: no such datapath or option"))),
            }
        }
        Ok(listing)
    }

    fn line(&self, connection: &Connection, now: Millis) -> String {
        let Tuple { protocol, zone, .. } = connection.original;
        let parts = [
            Some(protocol_name(protocol)),
            Some(format!("orig=({}),reply=({})", tuple_text(&connection.original), tuple_text(&connection.reply()))),
            self.verbose.then(|| "id=0".to_owned()),
            (zone != 0).then(|| format!("zone={zone}")),
            self.verbose.then(|| "status=0".to_owned()),
            self.timeouts.then(|| format!("timeout={}", connection.time_left(now) / 1000)),
            (connection.mark != 0).then(|| format!("mark={}", connection.mark)),
            (connection.label() != 0).then(|| format!("labels={:#x}", connection.label())),
            connection.tcp_states().map(|[original, reply, whole]| match self.verbose {
                true => format!("protoinfo=(state_orig={original},state_reply={reply},flags_orig=0,flags_reply=0)"),
                false => format!("protoinfo=(state={whole})"),
            }),
            connection.helper.map(|helper| format!("helper={}", helper.name())),
            connection.parent().filter(|_| self.verbose).map(|parent| format!("parent=({})", tuple_text(&parent))),
        ];
        parts.into_iter().flatten().collect::<Vec<_>>().join(",") + "\n"
    }
}

fn protocol_name(protocol: u8) -> String {
    let known = PROTOCOLS.iter().find(|known| known.0 == protocol);
    known.map_or(protocol.to_string(), |(_, name)| name.to_lowercase())
}

fn tuple_text(tuple: &Tuple) -> String {
    let hosts = format!("src={},dst={}", tuple.ip(tuple.source), tuple.ip(tuple.destination));
    let [kind, code] = tuple.icmp();
    match tuple.is_icmp() {
        true => format!("{hosts},id={},type={kind},code={code}", tuple.source_port),
        false => format!("{hosts},sport={},dport={}", tuple.source_port, tuple.destination_port),
    }
}

async fn dump(switch: SharedSwitch, args: Vec<String>) -> Answer {
    let (listing, now) = (Listing::parse(&args)?, switch.borrow().clock().now());
    let text = connections::fold(&switch.borrow(), listing.zone, move |text: &mut String, it| {
        *text += &listing.line(it, now);
    });
    Ok(text.await)
}

async fn dump_expected(switch: SharedSwitch, args: Vec<String>) -> Answer {
    let (wanted, now) = (Listing::parse(&args)?.zone, switch.borrow().clock().now());
    let conntrack = std::sync::Arc::clone(switch.borrow().datapath().conntrack());
    let line = move |Expected { tuple, parent, mark, label }| {
        let parts = [
            Some(format!("{},orig=({})", protocol_name(tuple.protocol), tuple_text(&tuple))),
            (tuple.zone != 0).then(|| format!("zone={}", tuple.zone)),
            (mark != 0).then(|| format!("mark={mark}")),
            (label != 0).then(|| format!("labels={label:#x}")),
            Some(format!("parent=({})\n", tuple_text(&parent))),
        ];
        let is_wanted = wanted.is_none_or(|zone| zone == tuple.zone);
        is_wanted.then(|| Vec::from_iter(parts.into_iter().flatten()).join(","))
    };
    Ok(switch::off_thread(move || conntrack.expected(now).into_iter().filter_map(line).collect())
        .await)
}

/// Connections by protocol, and those of TCP by state.
type Counts = ([usize; PROTOCOLS.len() + 1], BTreeMap<&'static str, usize>);

async fn statistics(switch: SharedSwitch, args: Vec<String>) -> Answer {
    let listing = Listing::parse(&args)?;
    let count = |(counts, states): &mut Counts, connection: &Connection| {
        let protocol = connection.original.protocol;
        counts[PROTOCOLS.iter().take_while(|known| known.0 != protocol).count()] += 1;
        if let Some([.., whole]) = connection.tcp_states() {
            *states.entry(whole).or_default() += 1;
        }
    };
    let counted = connections::fold(&switch.borrow(), listing.zone, count);
    let (counts, states) = counted.await;
    let mut text = format!("Connections Stats:\n    Total: {}\n", counts.iter().sum::<usize>());
    let names = PROTOCOLS.iter().map(|known| known.1).chain(["Other"]);
    for (name, count) in names.zip(counts).filter(|(_, count)| *count > 0) {
        _ = writeln!(text, "  {name}: {count}");
        if name == "TCP" && listing.verbose {
            let states: String =
                states.iter().map(|(state, count)| format!("  [{state}]={count}")).collect();
            _ = writeln!(text, "    Conn per TCP states:\n\t{states}");
        }
    }
    Ok(text)
}

/// A bucket is a shard of the table.
fn buckets(conntrack: &Conntrack, args: &[String]) -> Answer {
    const RULE: &str = "+-----------+-----------------------------------------+\n";
    let threshold = |word: &String| word.strip_prefix("gt=").and_then(parse_integer::<usize>);
    let threshold =
        args.first().map_or(Some(0), threshold).ok_or_else(|| invalid("malformed threshold"))?;
    let sizes = conntrack.shard_sizes();
    let mut text = format!(
        "Total Buckets: {}\nCurrent Connections: {}\n\n",
        sizes.len(),
        conntrack.limits.count()
    );
    text.extend([RULE, "|  Buckets  |         Connections per Buckets         |\n", RULE]);
    for (first, row) in (0..).step_by(8).zip(sizes.chunks(8)) {
        let cell =
            |size: &usize| if *size > threshold { format!("{size:5}") } else { "    .".to_owned() };
        _ = writeln!(
            text,
            " {first:3}..{:3}   | {}",
            first + 7,
            row.iter().map(cell).collect::<String>()
        );
    }
    Ok(text + "\n")
}

fn set_max(conntrack: &Conntrack, args: &[String]) -> Answer {
    match args.first().and_then(|word| parse_integer(word)) {
        None => return Err(invalid("maxconns missing or malformed")),
        Some(max) if max > MAX_CONNECTIONS => {
            return Err(invalid(format_args!("maxconns is over {MAX_CONNECTIONS}")));
        }
        Some(max) => conntrack.limits.set_max(max),
    }
    Ok("setting maxconns successful".to_owned())
}

fn check_sequences(conntrack: &Conntrack, on: bool) -> Answer {
    conntrack.set_liberal(!on);
    Ok(format!("{} TCP sequence checking successful", enabling(on)))
}

/// The database and `dpctl` would undo each other's limits.
fn check_unmanaged(conntrack: &Conntrack, command: &str) -> Result<(), String> {
    if !conntrack.limits.are_managed() {
        return Ok(());
    }
    Err(format!(
        "ovs-vswitchd: the zone limits are set via database, use 'ovs-vsctl {command} <...>' instead. \
         (Operation not permitted)"
    ))
}

fn delete_limits(conntrack: &Conntrack, args: &[String]) -> Answer {
    check_unmanaged(conntrack, "del-zone-limit")?;
    let (default, lists): (Vec<_>, Vec<_>) = args.iter().partition(|word| *word == "default");
    let zones = match lists[..] {
        [] if !default.is_empty() => Vec::new(),
        [list] => zones(Some(list))?,
        _ => return Err(invalid("invalid zone")),
    };
    if !default.is_empty() {
        conntrack.limits.set_default_limit(0);
    }
    zones.into_iter().for_each(|zone| conntrack.limits.set_zone_limit(zone, None));
    Ok(String::new())
}

fn set_limits(conntrack: &Conntrack, args: &[String]) -> Answer {
    check_unmanaged(conntrack, "set-zone-limit")?;
    let parse = |word: &String| match pairs(word).collect::<Vec<_>>()[..] {
        [("default", limit)] => Some((None, parse_integer(limit)?)),
        [("zone", zone), ("limit", limit)] | [("limit", limit), ("zone", zone)] => {
            Some((Some(parse_integer(zone)?), parse_integer(limit)?))
        }
        _ => None,
    };
    let limits: Option<Vec<_>> = args.iter().map(parse).collect();
    for (zone, limit) in limits
        .filter(|limits| !limits.is_empty())
        .ok_or_else(|| invalid("failed to parse zone limit"))?
    {
        match zone {
            Some(zone) => conntrack.limits.set_zone_limit(zone, Some(limit)),
            None => conntrack.limits.set_default_limit(limit),
        }
    }
    Ok(String::new())
}

fn zones(word: Option<&String>) -> Result<Vec<u16>, String> {
    let list = word.and_then(|word| word.strip_prefix("zone="));
    list.and_then(|list| list.split(',').map(parse_integer).collect())
        .ok_or_else(|| invalid("invalid zone"))
}

fn get_limits(conntrack: &Conntrack, args: &[String]) -> Answer {
    let limits = &conntrack.limits;
    let zones = match args.first() {
        None => (0..=u16::MAX).filter(|zone| limits.zone_limit(*zone).is_some()).collect(),
        word => zones(word)?,
    };
    let line = |zone| {
        let limit = limits.zone_limit(zone).unwrap_or(limits.default_limit());
        format!("zone={zone},limit={limit},count={}\n", limits.zone_count(zone))
    };
    Ok(format!("default limit={}\n", limits.default_limit())
        + &zones.into_iter().map(line).collect::<String>())
}
