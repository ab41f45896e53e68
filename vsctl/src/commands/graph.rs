//! `graph`: bridges, ports and what they lead to, as Graphviz text.

use std::collections::BTreeMap;

use ovsdb::Atom;
use views::dot::{Graph, look};
use views::text::{counted, printable, wrap};

use crate::Result;
use crate::command::{Command, Context};
use crate::store::{Id, Store, table};

/// With more ports of one type on a bridge, those that only end there are drawn as one.
const MAX_ALIKE: usize = 16;
/// An error is wrapped at this many columns.
const ERROR_WIDTH: usize = 48;

const COLUMNS: [(&str, &[&str]); 4] = [
    ("Bridge", &["name", "controller", "fail_mode", "ports"]),
    ("Controller", &["target", "is_connected"]),
    ("Port", &["name", "tag", "trunks", "bond_mode", "interfaces"]),
    ("Interface", &["name", "type", "options", "error", "link_state"]),
];

struct Port {
    name: String,
    /// Its VLANs, and its mode as a bond.
    details: Vec<String>,
    interfaces: Vec<Interface>,
}

struct Interface {
    name: String,
    kind: String,
    peer: Option<String>,
    remote: Option<String>,
    key: Option<String>,
    error: Option<String>,
    is_down: bool,
}

struct Drawing {
    graph: Graph,
    nodes: usize,
    /// The node of each far end of tunnels.
    remotes: BTreeMap<String, usize>,
    /// The node and the peer of each patch port, by name.
    patches: BTreeMap<String, (usize, String)>,
}

pub fn print(context: &mut Context, command: &Command) -> Result<()> {
    let store = &mut context.store;
    store.scan(&COLUMNS.map(|(name, columns)| (table(name), columns)))?;
    let mut bridges = Vec::new();
    for row in store.listed_children(context.root, "bridges")? {
        bridges.push((store.string(row, "name")?, row));
    }
    bridges.sort_by(|a, b| a.0.cmp(&b.0));
    let graph = Graph::undirected(&counted(bridges.len() as u64, "bridge"));
    let mut drawing =
        Drawing { graph, nodes: 0, remotes: BTreeMap::new(), patches: BTreeMap::new() };
    for (name, row) in bridges {
        drawing.bridge(store, name, row, command.has("--all"))?;
    }
    drawing.join_patches();
    context.print(drawing.graph.finish().trim_end());
    Ok(())
}

fn text(store: &mut Store, row: Id, column: &str) -> Result<Option<String>> {
    let value = store.get(row, column)?;
    Ok(value.first().and_then(Atom::as_str).filter(|text| !text.is_empty()).map(String::from))
}

impl Port {
    fn read(store: &mut Store, row: Id) -> Result<Self> {
        let rows = store.listed_children(row, "interfaces")?.into_iter();
        let mut interfaces: Vec<_> =
            rows.map(|it| Interface::read(store, it)).collect::<Result<_>>()?;
        interfaces.sort_by(|a, b| a.name.cmp(&b.name));
        let mut details = Vec::new();
        if interfaces.len() > 1 {
            let mode = text(store, row, "bond_mode")?;
            details.push(format!("bond, {}", mode.as_deref().unwrap_or("active-backup")));
        }
        for column in ["tag", "trunks"] {
            let vlans = store.get(row, column)?;
            let vlans =
                Vec::from_iter(vlans.keys().filter_map(|it| Some(it.as_int()?.to_string())));
            details.extend((!vlans.is_empty()).then(|| format!("{column} {}", vlans.join(","))));
        }
        Ok(Self { name: store.string(row, "name")?, details, interfaces })
    }

    /// The type, if the port has nothing of its own to show but its name and state.
    fn ordinary_kind(&self) -> Option<&str> {
        match &self.interfaces[..] {
            [only] if only.peer.is_none() && only.error.is_none() => Some(&only.kind),
            _ => None,
        }
    }
}

impl Interface {
    fn read(store: &mut Store, row: Id) -> Result<Self> {
        let options = store.get(row, "options")?;
        let option =
            |key: &str| Some(options.get(&key.into())?.value.as_ref()?.as_str()?.to_owned());
        let kind = text(store, row, "type")?.unwrap_or_else(|| "system".to_owned());
        Ok(Self {
            name: store.string(row, "name")?,
            peer: option("peer").filter(|_| kind == "patch"),
            remote: option("remote_ip"),
            key: option("key"),
            error: text(store, row, "error")?,
            is_down: text(store, row, "link_state")?.is_some_and(|state| state == "down"),
            kind,
        })
    }
}

impl Drawing {
    fn node(&mut self, lines: &[String], look: &str) -> usize {
        self.nodes += 1;
        self.graph.node(self.nodes, lines, look);
        self.nodes
    }

    fn child(&mut self, parent: usize, lines: &[String], look: &str) -> usize {
        let node = self.node(lines, look);
        self.graph.edge(parent, node, &[], look::PLAIN);
        node
    }

    fn bridge(&mut self, store: &mut Store, name: String, row: Id, shows_all: bool) -> Result<()> {
        let mode = text(store, row, "fail_mode")?.map(|mode| format!("fail mode {mode}"));
        let bridge = self.node(&Vec::from_iter([name.clone()].into_iter().chain(mode)), look::MAIN);
        for controller in store.listed_children(row, "controller")? {
            let (state, look) = match store.get(controller, "is_connected")? == true.into() {
                true => ("controller, connected", look::OUTSIDE),
                false => ("controller, not connected", look::IDLE),
            };
            let node = self.node(&[store.string(controller, "target")?, state.to_owned()], look);
            self.graph.edge(node, bridge, &[], "style=dashed");
        }
        let rows = store.listed_children(row, "ports")?.into_iter();
        let mut ports: Vec<_> = rows.map(|it| Port::read(store, it)).collect::<Result<_>>()?;
        // Shorter names first, so that p2 comes before p10.
        ports.sort_by(|a, b| (a.name.len(), &a.name).cmp(&(b.name.len(), &b.name)));
        let mut kinds = BTreeMap::<_, Vec<_>>::new();
        for port in &ports {
            let kind = port.ordinary_kind().filter(|_| !shows_all && port.name != name);
            kinds.entry(kind).or_default().push(port);
        }
        for (kind, ports) in kinds {
            match kind {
                Some(kind) if ports.len() > MAX_ALIKE => self.crowd(bridge, kind, &ports),
                _ => ports.into_iter().for_each(|port| self.port(bridge, port)),
            }
        }
        Ok(())
    }

    fn crowd(&mut self, bridge: usize, kind: &str, ports: &[&Port]) {
        let down = ports.iter().filter(|port| port.interfaces[0].is_down).count();
        let mut lines = vec![
            counted(ports.len() as u64, &format!("{kind} port")),
            format!("{} ... {}", ports[0].name, ports[ports.len() - 1].name),
        ];
        lines.extend((down > 0).then(|| format!("{down} down")));
        self.child(bridge, &lines, "peripheries=2");
    }

    fn port(&mut self, bridge: usize, port: &Port) {
        if let [only] = &port.interfaces[..]
            && only.name == port.name
        {
            return self.interface(bridge, only, &port.details);
        }
        let lines = [std::slice::from_ref(&port.name), &port.details].concat();
        let node = self.child(bridge, &lines, look::JOINT);
        port.interfaces.iter().for_each(|interface| self.interface(node, interface, &[]));
    }

    fn interface(&mut self, parent: usize, interface: &Interface, details: &[String]) {
        let Interface { name, kind, peer, remote, key, error, is_down } = interface;
        let mut facts = [std::slice::from_ref(kind), details].concat();
        facts.extend(key.iter().map(|key| format!("key {key}")));
        facts.extend(is_down.then(|| "down".to_owned()));
        let mut lines = vec![name.clone(), facts.join(", ")];
        lines.extend(error.iter().flat_map(|error| wrap(&printable(error), ERROR_WIDTH)));
        let look = match error {
            Some(_) => look::FAULTY,
            None if *is_down => look::IDLE,
            None => look::PLAIN,
        };
        let node = self.child(parent, &lines, look);
        self.patches.extend(peer.clone().map(|peer| (name.clone(), (node, peer))));
        if let Some(remote) = remote {
            let known = self.remotes.get(remote).copied();
            let far =
                known.unwrap_or_else(|| self.node(&[format!("remote {remote}")], look::OUTSIDE));
            self.remotes.insert(remote.clone(), far);
            self.graph.edge(node, far, &[], "style=dotted");
        }
    }

    fn join_patches(&mut self) {
        let patches = std::mem::take(&mut self.patches);
        for (name, (node, peer)) in &patches {
            match patches.get(peer).filter(|(_, back)| back == name) {
                Some((other, _)) if name <= peer => self.graph.edge(node, other, &[], "penwidth=2"),
                Some(_) => {}
                None => {
                    _ = self.child(*node, &[format!("{peer} does not lead back")], look::FAULTY)
                }
            }
        }
    }
}
