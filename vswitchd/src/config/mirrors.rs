//! The Mirror table. What is wrong with a row goes to its bridge's notes.

use std::collections::BTreeSet;

use flow::text::{Names, pairs, parse_match_term};
use flow::{Field, Match, PackedMatch, PortNo};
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
    filter: PackedMatch,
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
    // Without its filter, the mirror would copy what it was told to leave out.
    let filter = parse_filter(row.str("filter"))
        .map_err(|why| notes.invalid("filter", format_args!("{why}; the mirror is off")))
        .ok()?;
    Some(MirrorConfig {
        filter,
        row: row.uuid(),
        selects_all: row.bool("select_all"),
        sources,
        destinations,
        vlans: row.ints("select_vlan").map(|vlan| vlan as u16).collect(),
        target,
        snaplen: row.opt_int("snaplen").map(|len| len as u16).filter(|len| *len < u16::MAX),
    })
}

fn parse_filter(text: &str) -> Result<PackedMatch, String> {
    let (mut filter, mut named) = (Match::default(), Vec::new());
    for (key, value) in pairs(text) {
        let field = Field::from_any_name(key.split('[').next().unwrap_or(key));
        if matches!(field, Some(Field::InPort | Field::InPortOxm)) {
            return Err("select_src_port chooses the input port".to_owned());
        }
        if !parse_match_term(&mut filter, key, value, Names::NONE).map_err(|it| it.to_string())? {
            return Err(format!("unknown field {key}"));
        }
        named.extend(field);
    }
    // Normalizing takes out the terms that lack their prerequisites.
    let mut normal = filter.clone();
    normal.normalize();
    match named.iter().find(|it| it.get_mask(&normal.mask) != it.get_mask(&filter.mask)) {
        Some(field) => Err(format!("prerequisites not met for {}", field.name())),
        None => Ok(normal.pack()),
    }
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
            filter: self.filter.clone(),
            target: match self.target {
                Target::Port(port) => MirrorTarget::Port(numbers(port)),
                Target::Vlan(vlan) => MirrorTarget::Vlan(vlan),
            },
            snaplen: self.snaplen,
        }
    }
}
