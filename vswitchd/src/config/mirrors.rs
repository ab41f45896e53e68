//! The Mirror table. What is wrong with a row goes to its bridge's notes.

use std::collections::BTreeSet;

use flow::PortNo;
use ovsdb::{Database, Row, Uuid};
use switch::{MAX_MIRRORS, MirrorSettings, MirrorTarget, VlanSet};

use super::reader::Notes;

/// Ports are named by their rows, since their numbers may change.
pub struct MirrorConfig {
    pub row: Uuid,
    selects_all: bool,
    sources: Vec<Uuid>,
    destinations: Vec<Uuid>,
    vlans: VlanSet,
    target: Target,
    snaplen: Option<u16>,
}

#[derive(Clone, Copy)]
enum Target {
    Port(Uuid),
    Vlan(u16),
}

pub fn read_mirrors(bridge: &Row, database: &Database, notes: &mut Notes) -> Vec<MirrorConfig> {
    let mut rows: Vec<_> = database.children(bridge, "mirrors").collect();
    rows.sort_by_key(|row| row.str("name"));
    let mut mirrors = Vec::new();
    for row in rows {
        let mut own = Notes::default();
        match read_mirror(row, bridge, database, &mut own) {
            Some(_) if mirrors.len() == MAX_MIRRORS => {
                own.invalid("name", format_args!("a bridge has at most {MAX_MIRRORS} mirrors"));
            }
            mirror => mirrors.extend(mirror),
        }
        match row.str("name") {
            "" => notes.adopt(&format!("mirrors:{}", row.uuid()), own),
            name => notes.adopt(&format!("mirrors:{name}"), own),
        }
    }
    mirrors
}

fn read_mirror(
    row: &Row,
    bridge: &Row,
    database: &Database,
    notes: &mut Notes,
) -> Option<MirrorConfig> {
    let mut ports = |column| {
        let is_own =
            |port: &Row| database.parents(port, "Bridge").any(|it| it.uuid() == bridge.uuid());
        let (own, foreign): (Vec<_>, _) = database.children(row, column).partition(|it| is_own(it));
        if let Some(port) = foreign.first() {
            notes.invalid(column, format_args!("port {} is on another bridge", port.str("name")));
        }
        Vec::from_iter(own.iter().map(|port| port.uuid()))
    };
    let [sources, destinations, output] =
        ["select_src_port", "select_dst_port", "output_port"].map(&mut ports);
    let target = match (output.first(), row.opt_int("output_vlan")) {
        (Some(port), vlan) => {
            vlan.inspect(|_| notes.no_effect("output_vlan", "the mirror has an output_port"));
            Target::Port(*port)
        }
        (None, Some(vlan)) => Target::Vlan(vlan as u16),
        (None, None) => {
            notes.invalid(
                "output",
                "the mirror needs an output_port of this bridge, or an output_vlan",
            );
            return None;
        }
    };
    Some(MirrorConfig {
        row: row.uuid(),
        selects_all: row.bool("select_all"),
        sources,
        destinations,
        vlans: row.ints("select_vlan").map(|vlan| vlan as u16).collect(),
        target,
        snaplen: row.opt_int("snaplen").map(|len| len as u16).filter(|len| *len < u16::MAX),
    })
}

impl MirrorConfig {
    /// `numbers` gives those of a Port row's interfaces.
    pub fn settings(&self, numbers: impl Fn(Uuid) -> BTreeSet<PortNo>) -> MirrorSettings {
        let all = |ports: &[Uuid]| ports.iter().flat_map(|port| numbers(*port)).collect();
        MirrorSettings {
            id: self.row.as_u128(),
            selects_all: self.selects_all,
            sources: all(&self.sources),
            destinations: all(&self.destinations),
            vlans: self.vlans.clone(),
            target: match self.target {
                Target::Port(port) => MirrorTarget::Port(numbers(port)),
                Target::Vlan(vlan) => MirrorTarget::Vlan(vlan),
            },
            snaplen: self.snaplen,
        }
    }
}
