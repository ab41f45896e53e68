//! Lists, finds and deletes megaflows.

use std::collections::HashSet;
use std::hash::{DefaultHasher, Hash, Hasher};

use flow::text::{Names, pairs, parse_match_term};
use flow::{Match, PackedMatch, PortNo, slot};
use megaflow::{Megaflow, Millis};
use odp::{ActionsText, MatchText, PortNames};
use runtime::unixctl::MANY;
use switch::{SharedSwitch, Switch};

use crate::appctl::datapath_ports::{ingress_port, parse_datapath_flow, port_names};
use crate::appctl::registry::{Answer, Registry, bridge, check_datapath_name};

/// The values of `type=`, each with whether it lists the threads' megaflows, and the kernel's.
const TYPES: [(&str, [bool; 2]); 7] = [
    ("all", [true, true]),
    ("ovs", [true, false]),
    ("non-offloaded", [true, false]),
    ("tc", [false, true]),
    ("dpdk", [false, false]),
    ("offloaded", [false, true]),
    ("partially-offloaded", [false, false]),
];

pub(super) fn register(registry: &Registry) {
    let usage = "[-m] [--names] [dp] [filter=FLOW] [type=TYPE,...] [pmd=CORE]";
    registry.add_async("dpctl/dump-flows", usage, 0..=MANY, dump_flows);
    let usage = "[-m] [--names | --no-names] bridge";
    registry.add_async("dpif/dump-flows", usage, 1..=MANY, dump_bridge_flows);
    registry.add_async("dpctl/get-flow", "[-m] [--names] [dp] ufid:UFID", 1..=MANY, get_flow);
    registry.add_async("dpctl/del-flow", "[dp] ufid:UFID | FLOW", 1..=MANY, delete_flow);
}

/// A name that follows from the match, and so is the same on every thread.
fn ufid(matching: &PackedMatch) -> String {
    let [high, low] = [0, 1].map(|half| {
        let mut hasher = DefaultHasher::new();
        (half, matching).hash(&mut hasher);
        hasher.finish()
    });
    let hex = format!("{high:016x}{low:016x}");
    format!("ufid:{}", [0..8, 8..12, 12..16, 16..20, 20..32].map(|part| &hex[part]).join("-"))
}

/// Reads an OpenFlow match, whose `in_port` is a datapath port.
fn parse_filter(switch: &Switch, text: &str) -> Result<PackedMatch, String> {
    let ports = port_names(switch).into_iter().map(|(number, name)| (PortNo(number), name));
    let (names, mut filter) =
        (Names { ports: ports.collect(), ..Names::default() }, Match::default());
    for (key, value) in pairs(text) {
        match parse_match_term(&mut filter, key, value, &names) {
            Ok(true) => {}
            Ok(false) => return Err(format!("Failed to parse filter (unknown field {key})")),
            Err(error) => return Err(format!("Failed to parse filter ({error})")),
        }
    }
    Ok(filter.pack())
}

fn parse_types(types: &str) -> Result<[bool; 2], String> {
    types.split(',').try_fold([false; 2], |[of_threads, of_kernel], wanted| {
        let known = TYPES.iter().find(|(name, _)| *name == wanted);
        let (_, lists) = known.ok_or_else(|| format!("Failed to parse type ({wanted})"))?;
        Ok([of_threads | lists[0], of_kernel | lists[1]])
    })
}

/// Which megaflows to print, and how.
#[derive(Default)]
struct Listing {
    names: PortNames,
    /// Gives UFIDs, and says why a megaflow drops its packets.
    verbose: bool,
    core: Option<usize>,
    /// A megaflow is listed if some packet of it matches.
    filter: PackedMatch,
    /// As in [`TYPES`]; none lists all.
    types: Option<[bool; 2]>,
}

impl Listing {
    /// Also returns the words that are not options.
    fn parse(switch: &Switch, args: Vec<String>) -> Result<(Self, Vec<String>), String> {
        let (mut listing, mut names, mut rest) = (Self::default(), None, Vec::new());
        for word in args {
            match word.as_str() {
                "-m" | "--more" => listing.verbose = true,
                "--names" | "--no-names" => names = Some(word == "--names"),
                _ => match word.split_once('=') {
                    Some(("pmd", core)) => {
                        listing.core =
                            Some(core.parse().map_err(|_| format!("{word}: invalid core"))?)
                    }
                    Some(("filter", text)) => listing.filter = parse_filter(switch, text)?,
                    Some(("type", types)) => listing.types = Some(parse_types(types)?),
                    _ => rest.push(word),
                },
            }
        }
        if names.unwrap_or(listing.verbose) {
            listing.names = port_names(switch);
        }
        Ok((listing, rest))
    }

    fn line_with_ufid(&self, flow: &Megaflow, now: Millis) -> String {
        let line = self.line(flow, now);
        if self.verbose { format!("{}, {line}", ufid(&flow.matching)) } else { line }
    }

    fn line(&self, flow: &Megaflow, now: Millis) -> String {
        let idle = now.saturating_sub(flow.used);
        let used = if flow.counts.packets == 0 {
            "never".to_owned()
        } else {
            format!("{}.{:03}s", idle / 1000, idle % 1000)
        };
        let reason = match flow.actions.last() {
            Some(megaflow::Action::Drop(reason)) if self.verbose => {
                format!(", drop-reason:{}", reason.name())
            }
            _ => String::new(),
        };
        format!(
            "{}, packets:{}, bytes:{}, used:{used}, actions:{}{reason}\n",
            MatchText(&flow.matching.unpack(), &self.names),
            flow.counts.packets,
            flow.counts.bytes,
            ActionsText(&flow.actions, &self.names),
        )
    }
}

/// The megaflows of each core's thread, and then without a core those of the kernel.
async fn megaflows(
    switch: &SharedSwitch,
    listing: &Listing,
) -> (Vec<(Option<usize>, Vec<Megaflow>)>, Millis) {
    let threads = switch.borrow().datapath().megaflows();
    let mut places =
        Vec::from_iter(threads.await.into_iter().map(|(core, flows)| (Some(core), flows)));
    let offload = switch.borrow().datapath().offload().clone();
    if offload.is_started() {
        places.push((None, switch::off_thread(move || offload.megaflows()).await));
    }
    places.retain_mut(|(core, flows)| {
        let is_wanted = listing.types.is_none_or(|types| types[usize::from(core.is_none())]);
        flows.retain(|flow| is_wanted && listing.filter.overlaps(&flow.matching));
        !flows.is_empty() && listing.core.is_none_or(|wanted| Some(wanted) == *core)
    });
    (places, switch.borrow().clock().now())
}

/// Prints `flows`, and lets other tasks run in between.
async fn append(
    text: &mut String,
    flows: Vec<Megaflow>,
    line: impl Fn(&Megaflow) -> Option<String>,
) {
    const LINES_PER_TURN: usize = 256;
    for (count, flow) in (1..).zip(flows) {
        text.extend(line(&flow));
        if count % LINES_PER_TURN == 0 {
            tokio::task::yield_now().await;
        }
    }
}

async fn dump_flows(switch: SharedSwitch, args: Vec<String>) -> Answer {
    let (listing, rest) = Listing::parse(&switch.borrow(), args)?;
    rest.iter().try_for_each(|word| check_datapath_name(word))?;
    let (threads, now) = megaflows(&switch, &listing).await;
    let mut text = String::new();
    for (core, flows) in threads {
        text += &core.map_or_else(
            || "flow-dump from the kernel:\n".to_owned(),
            |core| format!("flow-dump from pmd on cpu core: {core}\n"),
        );
        append(&mut text, flows, |flow| Some(listing.line_with_ufid(flow, now))).await;
    }
    Ok(text)
}

async fn dump_bridge_flows(switch: SharedSwitch, args: Vec<String>) -> Answer {
    let (listing, rest) = Listing::parse(&switch.borrow(), args)?;
    let [name] = &rest[..] else { return Err("exactly one bridge is needed".to_owned()) };
    let ports: HashSet<u128> = bridge(&switch.borrow(), name)
        .map(|it| it.ports().map(|port| ingress_port(it, port).into()).collect())?;
    let (threads, now) = megaflows(&switch, &listing).await;
    let is_ours =
        |flow: &Megaflow| ports.contains(&flow.matching.unpack().value.get(slot::IN_PORT));
    let mut text = String::new();
    for (_, flows) in threads {
        append(&mut text, flows, |flow| is_ours(flow).then(|| listing.line(flow, now))).await;
    }
    Ok(text)
}

/// Takes the last word for a UFID, a megaflow's match as it is printed, or a packet's flow.
async fn find(
    switch: &SharedSwitch,
    args: Vec<String>,
) -> Result<(Listing, Vec<Megaflow>, Millis), String> {
    let (listing, mut rest) = Listing::parse(&switch.borrow(), args)?;
    let wanted = rest.pop().ok_or("a UFID or a flow is needed")?;
    rest.iter().try_for_each(|word| check_datapath_name(word))?;
    let (threads, now) = megaflows(switch, &listing).await;
    let mut flows = Vec::from_iter(threads.into_iter().flat_map(|(_, flows)| flows));
    let spellings = [PortNames::new(), port_names(&switch.borrow())];
    let is_printed_so = |flow: &Megaflow| {
        spellings.iter().any(|it| MatchText(&flow.matching.unpack(), it).to_string() == wanted)
    };
    if wanted.starts_with("ufid:") {
        flows.retain(|flow| ufid(&flow.matching).eq_ignore_ascii_case(&wanted));
    } else if flows.iter().any(is_printed_so) {
        flows.retain(is_printed_so);
    } else {
        let key = parse_datapath_flow(&switch.borrow(), &wanted)?;
        flows.retain(|flow| flow.matching.matches(&key));
    }
    if flows.is_empty() {
        return Err(format!("no megaflow for {wanted}"));
    }
    Ok((listing, flows, now))
}

/// The match of the megaflow with this UFID, on any thread or on the one of `core`.
pub(super) async fn match_of(
    switch: &SharedSwitch,
    wanted: &str,
    core: Option<usize>,
) -> Option<PackedMatch> {
    let (threads, _) = megaflows(switch, &Listing { core, ..Listing::default() }).await;
    let mut matches = threads.into_iter().flat_map(|(_, flows)| flows).map(|flow| flow.matching);
    matches.find(|matching| ufid(matching).eq_ignore_ascii_case(wanted))
}

async fn get_flow(switch: SharedSwitch, args: Vec<String>) -> Answer {
    let (listing, flows, now) = find(&switch, args).await?;
    Ok(flows.iter().map(|flow| listing.line_with_ufid(flow, now)).collect())
}

async fn delete_flow(switch: SharedSwitch, args: Vec<String>) -> Answer {
    let (listing, flows, _) = find(&switch, args).await?;
    let matches = Vec::from_iter(flows.into_iter().map(|flow| flow.matching));
    switch.borrow().datapath().delete_flows(listing.core, &matches);
    switch::settle(&switch).await;
    Ok(String::new())
}
