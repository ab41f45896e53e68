//! `inspect/trace`: what `ofproto/trace` prints, as steps. It has no effect on the switch.

use std::collections::BTreeMap;

use flow::text::{Names, parse_flow};
use flow::{Block, slot};
use inspect::trace::{Ending, EndingKind, Pass, Step, StepKind, Trace, TraceQuery};
use megaflow::{Action, DroppingRule};
use netdev::Netdev;
use odp::{ActionsText, PortNames, Style};
use pipeline::translate::{Event, Metadata};
use switch::{Bridge, Port, Switch};

use super::{Inspector, find_port, rules};
use crate::appctl::datapath_ports::{ingress_port, port_names};
use crate::appctl::trace::{MAX_PASSES, TracedPass};
use crate::appctl::trace_request::{Request, names, parse_ct_state};

/// The most steps that are listed, in all passes together.
const MAX_STEPS: usize = 2000;

pub async fn follow(inspector: Inspector, query: TraceQuery) -> Result<Trace, String> {
    let switch = &mut *inspector.switch.borrow_mut();
    let request = request(switch, &query)?;
    let mut recorder = Recorder {
        trace: Trace { passes: Vec::new(), endings: Vec::new(), offload: None },
        ports: port_names(switch),
        names: BTreeMap::new(),
        room: MAX_STEPS,
    };
    request.follow(switch, None, |switch, pass| recorder.add(switch, pass))?;
    Ok(recorder.trace)
}

fn request(switch: &Switch, query: &TraceQuery) -> Result<Request, String> {
    let (bridge, number) = entrance(switch, query)?;
    let parsed = parse_flow(&query.flow, &bridge.map(names).unwrap_or_default());
    let (mut key, tlvs) = parsed.map_err(|error| error.0)?;
    key.set(slot::IN_PORT, number);
    if let Some(outer) = query.tunnel.as_deref().map(odp::parse_key).transpose()? {
        key.words[Block::Tunnel.words()].copy_from_slice(&outer.words[Block::Tunnel.words()]);
    }
    let state = query.ct_state.as_deref().map(parse_ct_state).transpose()?;
    Ok(Request {
        described: Metadata { key, tlvs },
        bridge: bridge.map(Bridge::id),
        ct_states: state.iter().flat_map(|state| [*state; MAX_PASSES]).collect(),
        ..Request::default()
    })
}

/// A bridge and the number of its port, or else a port of the datapath.
fn entrance<'a>(
    switch: &'a Switch,
    query: &TraceQuery,
) -> Result<(Option<&'a Bridge>, u16), String> {
    let in_bridge = |(bridge, port): (&'a Bridge, &Port)| (Some(bridge), port.desc.number.0);
    // Drops from tunnels count against the datapath port that those share, which is in no bridge.
    let mut all_shared = switch.underlay().shared_ports();
    let Some((shared, _)) = all_shared.find(|it| it.1.sockets.name() == query.port) else {
        return find_port(switch, &query.port).map(in_bridge);
    };
    if query.tunnel.is_some() {
        return Ok((None, shared));
    }
    let ports = switch.bridges().flat_map(|bridge| bridge.ports().map(move |it| (bridge, it)));
    match Vec::from_iter(ports.filter(|(bridge, port)| ingress_port(bridge, port) == shared))[..] {
        [only] => Ok(in_bridge(only)),
        _ => Err(format!(
            "several tunnels share {}; name the one that the packet came out of",
            query.port
        )),
    }
}

struct Recorder {
    trace: Trace,
    ports: PortNames,
    /// For each bridge that the packet has entered.
    names: BTreeMap<String, Names>,
    /// For so many more steps.
    room: usize,
}

impl Recorder {
    fn add(&mut self, switch: &Switch, pass: TracedPass) {
        let actions = &pass.translation.actions;
        let mut endings = Vec::new();
        self.find_endings(switch, actions, &mut endings);
        // A packet that is sent somewhere, or goes on in another pass, has not been dropped.
        let is_dropped = pass.trace.passes.is_empty() && endings.iter().all(is_drop);
        endings.retain(|it| is_dropped || !is_drop(it));
        self.trace.endings.extend(endings);

        let listed = &pass.trace.steps[..pass.trace.steps.len().min(self.room)];
        self.room -= listed.len();
        let culprit = pass.translation.dropping_rule.filter(|_| is_dropped);
        let steps = self.steps(switch, listed, culprit);
        self.trace.offload = self.trace.offload.take().or(pass.offload);
        self.trace.passes.push(Pass {
            cause: pass.cause,
            steps,
            omitted: pass.trace.steps.len() - listed.len(),
            datapath_actions: ActionsText(actions, &self.ports).to_string(),
        });
    }

    fn steps(
        &mut self,
        switch: &Switch,
        steps: &[pipeline::translate::Step],
        culprit: Option<DroppingRule>,
    ) -> Vec<Step> {
        // The bridges that the packet is inside, each with the depth at which it entered.
        let mut inside: Vec<(usize, &str)> = Vec::new();
        let mut described = Vec::new();
        for pipeline::translate::Step { depth, event } in steps {
            inside.truncate(inside.iter().take_while(|(entered, _)| entered < depth).count());
            if let Event::Bridge(name) = event {
                inside.push((*depth, name));
            }
            let name = inside.last().map_or("", |(_, name)| name);
            let bridge = switch.bridge_named(name);
            let names = (self.names.entry(name.to_owned()))
                .or_insert_with(|| bridge.map(names).unwrap_or_default());
            let (style, text) = odp::describe_event(event, names);
            let (table, rule) = match event {
                Event::Lookup { table, rule } => (Some(*table), rule.as_deref()),
                _ => (None, None),
            };
            let lookup = bridge.zip(table).map(|(bridge, table)| DroppingRule {
                bridge: bridge.id().0,
                table,
                rule: rule.and_then(|rule| rule.rank.try_into().ok()),
            });
            described.push(Step {
                kind: if table.is_some() { StepKind::Lookup } else { kind(style) },
                depth: *depth,
                text,
                bridge: name.to_owned(),
                table,
                rule: rule.map(|rule| rules::describe(rule, names, switch.clock().now())),
                drops: culprit.is_some() && lookup == culprit,
            });
        }
        described
    }

    fn find_endings(&self, switch: &Switch, actions: &[Action], endings: &mut Vec<Ending>) {
        use EndingKind::{Controller, Drop, Output, Tunnel, Unknown};
        let tunnel = |headers: &tunnel::Encapsulation, way: &str| {
            let (kind, remote) = (headers.kind.name(), headers.metadata.destination);
            let text =
                format!("enters a {kind} tunnel to {remote} with key {}{way}", headers.metadata.id);
            (Tunnel, remote.to_string(), text)
        };
        for action in actions {
            let (kind, name, text) = match action {
                Action::Clone(inner) => {
                    self.find_endings(switch, inner, endings);
                    continue;
                }
                Action::Output(port)
                | Action::Enqueue { port, .. }
                | Action::Truncate { port, .. } => {
                    let name = self.ports.get(port).cloned().unwrap_or_else(|| port.to_string());
                    let text = format!("leaves by {name}");
                    (Output, name, text)
                }
                Action::Balance { bond, .. } => {
                    let mut bonds = switch.bridges().flat_map(|it| it.protocols().bonds.iter());
                    let name = bonds.find(|it| it.id == *bond).map_or("", |it| &it.name);
                    (Output, name.to_owned(), format!("leaves by the bond {name}"))
                }
                Action::Encapsulate(native) => tunnel(&native.headers, ""),
                Action::KernelTunnel(it) => tunnel(&it.headers, ", by the host's routes"),
                Action::AwaitNeighbour(it) => {
                    let address = it.neighbour.address;
                    (Unknown, String::new(), format!("waits until the next hop {address} answers"))
                }
                Action::Upcall(_) => (Controller, String::new(), "goes to the controllers".into()),
                Action::Punt { .. } => {
                    (Controller, String::new(), "goes to a link protocol of the switch".into())
                }
                Action::Recirculate { .. } | Action::Decapsulate { .. } => {
                    let text = "goes on in a pass that depends on its hash or its inner headers";
                    (Unknown, String::new(), text.into())
                }
                Action::Drop(reason) => {
                    (Drop, reason.name().into(), format!("is dropped: {reason}"))
                }
                _ => continue,
            };
            endings.push(Ending { kind, name, text });
        }
    }
}

fn is_drop(ending: &Ending) -> bool {
    ending.kind == EndingKind::Drop
}

fn kind(style: Style) -> StepKind {
    match style {
        Style::Bridge => StepKind::Bridge,
        Style::Heading => StepKind::Heading,
        Style::Action => StepKind::Action,
        Style::Detail => StepKind::Detail,
        Style::Warning => StepKind::Warning,
        Style::Error => StepKind::Error,
    }
}
