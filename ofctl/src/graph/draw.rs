//! Lays a pipeline out so that one of a hundred tables can still be read.

use std::collections::{BTreeMap, BTreeSet};

use flow::PortNo;
use flow::text::Names;
use openflow::text::rule_summary;
use views::dot::{Graph, look};
use views::places::{Place, Way};
use views::text::{counted, grouped};

use super::pipeline::{Pipeline, Table, packets, total};

/// With more tables than this, a run of them shares one box.
const MAX_BOXES: usize = 12;
const MAX_RUN: usize = 32;
/// How many rules of each table every `-m` lists.
const RULES_PER_STEP: usize = 5;

struct Drawing<'a> {
    pipeline: &'a Pipeline,
    names: &'a Names,
    graph: Graph,
    /// The first table of the box that each table is in.
    heads: BTreeMap<u8, u8>,
    /// Whether the pipeline is large, so that only what matters most is drawn.
    is_large: bool,
}

pub fn draw(switch: &str, pipeline: &Pipeline, names: &Names, verbosity: u8) -> String {
    let rules = pipeline.tables.values().map(|table| table.rules.len() as u64).sum();
    let graph = Graph::directed(&format!("{switch}: {}", counted(rules, "rule")));
    let is_large = pipeline.tables.len() > MAX_BOXES && verbosity == 0;
    let mut drawing = Drawing { pipeline, names, graph, heads: BTreeMap::new(), is_large };
    drawing.tables(RULES_PER_STEP * usize::from(verbosity));
    drawing.other_places();
    drawing.edges();
    drawing.graph.finish()
}

impl Drawing<'_> {
    fn tables(&mut self, listed: usize) {
        for run in self.runs() {
            let tables = run.iter().map(|number| (*number, &self.pipeline.tables[number]));
            let is_idle = tables.clone().all(|(_, table)| lookups(table) == 0);
            let lines = Vec::from_iter(tables.flat_map(|(number, table)| match self.is_large {
                true => vec![self.row(number, table)],
                false => self.description(number, table, listed),
            }));
            self.heads.extend(run.iter().map(|number| (*number, run[0])));
            let id = self.id(Place::Table(run[0]));
            self.graph.node(id, &lines, if is_idle { look::IDLE } else { look::MAIN });
        }
    }

    /// The tables of each box. One joins the table before it in number if only that leads to it.
    fn runs(&self) -> Vec<Vec<u8>> {
        let mut sources = BTreeMap::<_, BTreeSet<_>>::new();
        for (from, to, way) in self.pipeline.edges.keys().filter(|edge| edge.0 != edge.1) {
            sources.entry(*to).or_default().insert((*from, *way));
        }
        let mut runs: Vec<Vec<u8>> = Vec::new();
        for &number in self.pipeline.tables.keys() {
            let follows = |run: &[u8]| {
                let in_run = |place| run.iter().any(|table| Place::Table(*table) == place);
                let sources = sources.get(&Place::Table(number));
                sources.is_some_and(|all| {
                    all.contains(&(Place::Table(run[run.len() - 1]), Way::Direct))
                        && all.iter().all(|(from, _)| in_run(*from))
                })
            };
            match runs.last_mut() {
                Some(run) if self.is_large && run.len() < MAX_RUN && follows(run) => {
                    run.push(number)
                }
                _ => runs.push(vec![number]),
            }
        }
        runs
    }

    fn title(&self, number: u8) -> String {
        let name = self.names.tables.get(&number).map(|name| format!(" {name}"));
        format!("table {number}{}", name.unwrap_or_default())
    }

    fn row(&self, number: u8, table: &Table) -> String {
        let rules = counted(table.rules.len() as u64, "rule");
        let row = format!("{:8} {rules:>11}", self.title(number));
        Vec::from_iter([row].into_iter().chain(traffic(table))).join(", ")
    }

    fn description(&self, number: u8, table: &Table, listed: usize) -> Vec<String> {
        let mut lines = vec![self.title(number), counted(table.rules.len() as u64, "rule")];
        lines.extend(traffic(table));
        lines.extend(table.rules.iter().take(listed).map(|rule| {
            format!("{:>9}  {}", grouped(packets(rule)), rule_summary(rule, self.names))
        }));
        lines
    }

    fn other_places(&mut self) {
        for (place, packets) in self.pipeline.arrivals() {
            let (title, look) = match place {
                Place::Table(_) => continue,
                Place::Group(id) => (self.group_title(id), look::JOINT),
                Place::OtherGroups(count) => (counted(count as u64, "group"), look::JOINT),
                Place::Port(port) => (self.port_title(port), look::OUTSIDE),
                Place::ChosenPort => ("port chosen for each packet".to_owned(), look::OUTSIDE),
                Place::OtherPorts(count) => (counted(count as u64, "port"), look::OUTSIDE),
            };
            let (id, lines) = (self.id(place), [title, counted(packets, "packet")]);
            match packets {
                0 => self.graph.node(id, &lines[..1], look::IDLE),
                _ => self.graph.node(id, &lines, look),
            }
        }
    }

    fn group_title(&self, id: u32) -> String {
        match self.pipeline.groups.get(&id) {
            Some((kind, n)) => {
                format!("group {id}: {}, {}", kind.name(), counted(*n as u64, "bucket"))
            }
            None => format!("group {id}"),
        }
    }

    fn port_title(&self, port: PortNo) -> String {
        match self.names.ports.get(&port) {
            _ if port.is_reserved() => port.to_string(),
            Some(name) => format!("port {port} {name}"),
            None => format!("port {port}"),
        }
    }

    fn edges(&mut self) {
        let mut edges = BTreeMap::<_, u64>::new();
        for (&(from, to, way), &packets) in &self.pipeline.edges {
            let (tail, head) = (self.id(from), self.id(to));
            // The way down through a box needs no arrow.
            if tail != head || from >= to {
                let sum = edges.entry((tail, head, way)).or_default();
                *sum = sum.saturating_add(packets);
            }
        }
        for ((from, to, way), packets) in edges {
            let (name, style) = match way {
                Way::Direct => ("", "solid"),
                Way::Conntrack => (" ct", "solid"),
                Way::Learn => (" learn", "dashed"),
            };
            let (count, look) = match packets.checked_ilog10() {
                None => (String::new(), look::IDLE.to_owned()),
                Some(digits) => (format!(" {}", grouped(packets)), heavy(digits)),
            };
            let label = Some(format!("{name}{count}")).filter(|label| !label.is_empty());
            self.graph.edge(from, to, label.as_slice(), &format!("style={style} {look}"));
        }
    }

    fn id(&self, place: Place) -> String {
        match place {
            Place::Table(number) => format!("table{}", self.heads[&number]),
            Place::Group(id) => format!("group{id}"),
            Place::Port(port) => format!("port{port}"),
            Place::ChosenPort => "chosen_port".to_owned(),
            Place::OtherGroups(_) => "groups".to_owned(),
            Place::OtherPorts(_) => "ports".to_owned(),
        }
    }
}

/// A busy edge is thicker, and is kept straight at the cost of idle ones.
fn heavy(digits: u32) -> String {
    format!("weight=8 penwidth={:.1}", 1.0 + 0.3 * f64::from(digits.min(10)))
}

fn lookups(table: &Table) -> u64 {
    total(table.rules.iter().map(packets).chain([table.missed]))
}

/// Those of a table's counts that are not zero.
fn traffic(table: &Table) -> impl Iterator<Item = String> {
    let dropped = total(table.rules.iter().filter(|rule| rule.actions.is_empty()).map(packets));
    let all = Some(lookups(table)).filter(|count| *count > 0).map(|it| counted(it, "packet"));
    let parts = [(dropped, "to drop"), (table.missed, "missed")].into_iter().filter(|it| it.0 > 0);
    all.into_iter().chain(parts.map(|(count, what)| format!("{} {what}", grouped(count))))
}
