//! The line that a trace prints for each event, in OVS's words where it has any.

use flow::text::{ActionsText, Hex, MatchText, Names, ValueText};
use flow::{Action, Subfield, Wide};
use openflow::FlowFlags;
use pipeline::rule::Rule;
use pipeline::translate::Event;

/// What kind of line it is.
#[derive(Clone, Copy)]
pub enum Style {
    Bridge,
    /// A table, or what stands in for one.
    Heading,
    Action,
    /// What an action came to.
    Detail,
    /// Why it came to nothing.
    Warning,
    Error,
}

#[rustfmt::skip]
pub fn describe(event: &Event, names: &Names) -> (Style, String) {
    use Style::{Detail, Error, Heading, Warning};
    let actions = |list: &[Action]| ActionsText(list, names).to_string();
    match event {
        Event::Bridge(name) => (Style::Bridge, format!("bridge(\"{name}\")")),
        Event::Lookup { table, rule } => (Heading, lookup(*table, rule.as_deref(), names)),
        Event::Clause(rule) => {
            (Detail, format!("conj. priority={},{}", rule.priority(), MatchText(&rule.matching.unpack(), names)))
        }
        Event::FragmentDropped { table } => {
            (Heading, format!("{table:2}. Packets are IP fragments and the fragment handling mode is \"drop\"."))
        }
        Event::Resume => (Heading, "thaw".into()),
        Event::ResumeAt { table } => (Heading, format!("Resuming from table {}", names.table(*table))),

        Event::Action(action) => (Style::Action, actions(std::slice::from_ref(action))),
        Event::NoActions => (Style::Action, "drop".into()),
        Event::MissToController => (Style::Action, "controller(reason=no_match)".into()),
        Event::InBand => (Style::Action, "NORMAL, for in-band control".into()),
        Event::Value(bits, value) => (Detail, format!("{bits} is now {}", value_of(*bits, value, names))),
        Event::ActionSetWritten(set) if set.is_empty() => (Detail, "action set is empty".into()),
        Event::ActionSetWritten(set) => (Detail, format!("action set is: {}", actions(set))),
        Event::ActionSetCleared(set) if set.is_empty() => (Detail, "action set was empty".into()),
        Event::ActionSetCleared(set) => (Detail, format!("was: {}", actions(set))),
        Event::ActionSetRuns => (Heading, "--. Executing action set:".into()),

        Event::Bucket(id) => (Style::Action, format!("bucket {id}")),
        Event::BucketChosen(Some(id)) => (Detail, format!("using bucket {id}")),
        Event::BucketChosen(None) => (Detail, "no live bucket".into()),
        Event::BucketDown { id, port, group } => {
            let port = port.map(|port| format!("port {}", names.port(port)));
            let watched = Vec::from_iter(port.into_iter().chain(group.map(|group| format!("group {group}"))));
            (Detail, format!("bucket {id}: not live due to {}", watched.join(" and ")))
        }
        Event::NeedsHash => (Detail, "selection method in use is dp_hash, recirculating".into()),

        Event::ConntrackFork { table } => {
            let forked = "A clone of the packet is forked to recirculate.";
            (Detail, format!("{forked} The forked pipeline will be resumed at table {}.", names.table(*table)))
        }
        Event::Untracked => {
            (Detail, "Sets the packet to an untracked state, and clears all the conntrack fields.".into())
        }
        Event::Learned(rule) => (Detail, learned(rule)),
        Event::LearnSkipped => (Warning, "suppressing side effects, so learn action ignored".into()),
        Event::NoCollectorSet(id) => (Warning, format!("no collector set {id}")),

        Event::OutputPort(port) => (Detail, format!("output port is {port}")),
        Event::OutputPortOutOfRange(number) => (Warning, format!("output port {number} is out of range")),
        Event::TruncatedToPatch(port) => (Error, format!("output_trunc does not support patch port {port}")),
        Event::InputBlocked(protocol) => (Warning, format!("{protocol} not in forwarding state, dropping")),
        Event::OutputBlocked(protocol) => (Warning, format!("{protocol} not in forwarding state, skipping output")),
        Event::MirrorToPort => (Detail, "mirroring to a port".into()),
        Event::MirrorToVlan(vlan) => (Detail, format!("mirroring to VLAN {vlan}")),
        Event::KernelTunnel => (Detail, "output to kernel tunnel".into()),
        Event::NativeTunnel => (Detail, "output to native tunnel".into()),
        Event::TunnelRoute { remote, port } => (Detail, format!("tunneling to {remote} via {port}")),
        Event::AwaitingNeighbour { address, bridge } => {
            (Detail, format!("waiting for neighbor {address} on bridge {bridge}"))
        }

        Event::Forwarded(why) => (Detail, why.to_string()),
        Event::Refused(why) => (Warning, why.to_string()),
        Event::Failed(why) => (Error, why.to_string()),
    }
}

fn lookup(table: u8, rule: Option<&Rule>, names: &Names) -> String {
    let table = names.table(table).to_string();
    let Some(rule) = rule else { return format!("{table:>2}. No match.") };
    let matching = MatchText(&rule.matching.unpack(), names).to_string();
    let separator = if matching.is_empty() { "" } else { ", " };
    let cookie =
        if rule.cookie == 0 { String::new() } else { format!(", cookie {}", Hex(rule.cookie)) };
    format!("{table:>2}. {matching}{separator}priority {}{cookie}", rule.priority())
}

/// A whole field is printed in its own format, and a part of one as a number.
fn value_of(bits: Subfield, value: &Wide, names: &Names) -> String {
    let field = bits.field;
    if bits != Subfield::whole(field) || field.tlv_index().is_some() {
        return value.to_string();
    }
    ValueText { field, value: value.get(0, 128), mask: field.exact_mask(), names }.to_string()
}

fn learned(rule: &Rule) -> String {
    let (matching, names) = (rule.matching.unpack(), Names::NONE);
    let mut text = format!("table={} {}", rule.table, MatchText(&matching, names));
    text = format!("{} priority={}", text.trim_end(), rule.priority());
    let options = [
        (rule.cookie != 0, format!("cookie={:#x}", rule.cookie)),
        (rule.idle_timeout != 0, format!("idle={}", rule.idle_timeout)),
        (rule.hard_timeout != 0, format!("hard={}", rule.hard_timeout)),
        (rule.flags.contains(FlowFlags::SEND_FLOW_REM), "send_flow_rem".to_owned()),
        (true, format!("actions={}", ActionsText(&rule.actions, names))),
    ];
    options.into_iter().filter(|option| option.0).fold(text, |text, option| text + " " + &option.1)
}
