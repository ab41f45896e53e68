//! `upcall/*`, `bridge/dump-flows`, and the commands for parts that this datapath does not have.

use datapath::Settings;
use flow::text::{ActionsText, MatchText, Names};
use flow::{Action, PortNo};
use megaflow::Millis;
use openflow::{Counts, DEFAULT_PRIORITY, FlowStats, Selector};
use pipeline::snapshot::BridgeView;
use pipeline::tag::Subject;
use runtime::unixctl::MANY;
use switch::FlowTables;
use switch::{SharedSwitch, Switch};
use tokio::task::spawn_blocking;

use crate::appctl::registry::{Answer, Registry, bridge, datapath_name};

/// What Open vSwitch's lowest in-band rule has. No OpenFlow rule's is as high.
const HIDDEN_PRIORITY: u32 = 180_000;

const ONE_DATAPATH: &str =
    "there is one datapath, which all bridges share; use vsctl add-br and del-br";
const PORTS_FOLLOW_DATABASE: &str =
    "the datapath's ports are those of the bridges; use vsctl set Interface";
const FLOWS_FOLLOW_TABLES: &str = "megaflows only cache the OpenFlow tables; change those with ofctl, \
     or use dpctl/dump-flows and dpctl/del-flows";
const NO_REVALIDATORS: &str = "there are no revalidators: a change retires its megaflows at once";

const REFUSALS: [(&str, &[&str]); 6] = [
    (ONE_DATAPATH, &["dpctl/add-dp", "dpctl/del-dp"]),
    (PORTS_FOLLOW_DATABASE, &["dpctl/set-if"]),
    (
        FLOWS_FOLLOW_TABLES,
        &["dpctl/add-flow", "dpctl/add-flows", "dpctl/mod-flow", "dpctl/mod-flows"],
    ),
    ("there are no terse dumps; dpctl/dump-flows -m shows UFIDs", &["upcall/enable-ufid"]),
    (NO_REVALIDATORS, &["revalidator/pause", "revalidator/resume"]),
    (
        "expired connections are swept all the time, in short slices",
        &["dpctl/ct-get-sweep-interval", "dpctl/ct-set-sweep-interval"],
    ),
];

pub(super) fn register(registry: &Registry) {
    registry.add_async("upcall/show", "", 0..=0, show);
    registry.add("upcall/disable-megaflows", "", 0..=0, |switch, _| {
        configure(switch, |settings| settings.exact_flows = true, "megaflows disabled")
    });
    registry.add("upcall/enable-megaflows", "", 0..=0, |switch, _| {
        configure(switch, |settings| settings.exact_flows = false, "megaflows enabled")
    });
    registry.add("upcall/set-flow-limit", "flow-limit-number", 1..=1, |switch, args| {
        let limit: u32 = args[0].parse().map_err(|_| format!("{}: invalid flow limit", args[0]))?;
        let answer = format!("set flow_limit to {limit}");
        configure(switch, |settings| settings.flow_limit = limit as usize, &answer)
    });
    registry.add("upcall/disable-ufid", "", 0..=0, |_, _| {
        Ok("Datapath dumping tersely using UFID disabled".to_owned())
    });
    registry.add_async("dpif/del-flows", "bridge", 1..=1, async |switch, args| {
        let change = Subject::Bridge.change(bridge(&switch.borrow(), &args[0])?.id());
        switch.borrow().datapath().invalidate(&[change]);
        switch::settle(&switch).await;
        Ok(String::new())
    });
    registry.add_async("bridge/dump-flows", "bridge", 1..=1, dump_rules);
    for (why, names) in REFUSALS {
        for name in names {
            registry.add(name, "(not supported)", 0..=MANY, move |_, _| Err(why.to_owned()));
        }
    }
}

fn configure(switch: &mut Switch, edit: impl FnOnce(&mut Settings), answer: &str) -> Answer {
    switch.configure(edit).map_err(|error| error.to_string())?;
    Ok(answer.to_owned())
}

async fn show(switch: SharedSwitch, _: Vec<String>) -> Answer {
    let reports = switch.borrow().datapath().reports();
    let reports = reports.await;
    let switch = switch.borrow();
    let flows: usize = reports.iter().map(|report| report.flows).sum();
    let Settings { flow_limit, exact_flows, .. } = switch.datapath().settings();
    let mut text = format!(
        "{}:\n  flows         : (current {flows}) (limit {flow_limit})\n  megaflows     : {}\n  ufid enabled : false\n\n",
        datapath_name(&switch),
        if *exact_flows { "disabled" } else { "enabled" },
    );
    text.extend(
        reports.iter().map(|report| format!("  {}: (keys {})\n", report.core, report.flows)),
    );
    Ok(text)
}

/// The hidden rules, and then all others.
async fn dump_rules(switch: SharedSwitch, args: Vec<String>) -> Answer {
    switch::sync(&switch).await;
    let (view, now) = {
        let switch = switch.borrow();
        (
            switch.bridge_named(&args[0]).ok_or("Unknown bridge")?.view().clone(),
            switch.clock().now(),
        )
    };
    let rules = FlowTables::new(switch, view.id).flow_stats(Selector::default()).await;
    let rules = rules.map_err(|_| "Unknown bridge")?;
    let text = spawn_blocking(move || print_rules(&view, rules, now));
    text.await.map_err(|error| error.to_string())
}

pub(super) fn rule_line(
    seconds: u64,
    Counts { packets, bytes }: Counts,
    priority: u32,
    matching: flow::Match,
    actions: &[Action],
) -> String {
    let priority =
        (priority != u32::from(DEFAULT_PRIORITY)).then(|| format!("priority={priority}"));
    let terms = Some(MatchText(&matching, Names::NONE).to_string()).filter(|it| !it.is_empty());
    let actions = format!("actions={}", ActionsText(actions, Names::NONE));
    let rule = Vec::from_iter([priority, terms, Some(actions)].into_iter().flatten()).join(",");
    format!("duration={seconds}s, n_packets={packets}, n_bytes={bytes}, {rule}\n")
}

fn print_rules(view: &BridgeView, rules: impl Iterator<Item = FlowStats>, now: Millis) -> String {
    let mut text = String::new();
    if let Some(in_band) = &view.in_band {
        let seconds = (now - in_band.created) / 1000;
        let queue = in_band.settings.queue.map(Action::SetQueue);
        let actions = Vec::from_iter(queue.into_iter().chain([Action::output(PortNo::NORMAL)]));
        for rule in &in_band.rules {
            text += &rule_line(
                seconds,
                rule.counters.get(),
                HIDDEN_PRIORITY,
                rule.matching(),
                &actions,
            );
        }
    }
    for rule in rules {
        if rule.table != 0 {
            text += &format!("table_id={}, ", rule.table);
        }
        let (seconds, priority) = (rule.duration.as_secs(), rule.priority.into());
        text += &rule_line(seconds, rule.counts, priority, rule.matching.unpack(), &rule.actions);
    }
    text
}
