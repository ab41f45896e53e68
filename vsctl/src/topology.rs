//! Bridges, ports and interfaces by name, fake bridges included. Only rows that can be reached
//! from the root row count.

use ovsdb::Atom;
use ovsdb::schema::ROOT;

use crate::store::{Id, Search, Store};
use crate::{Result, bail};

#[derive(Clone, PartialEq)]
pub struct Bridge {
    pub name: String,
    /// The Bridge row: its own or, for a fake bridge, its parent's.
    pub row: Id,
    pub fake: Option<Fake>,
}

/// A fake bridge is a port that stands for one VLAN of its bridge.
#[derive(Clone, Copy, PartialEq)]
pub struct Fake {
    pub port: Id,
    pub vlan: i64,
}

#[derive(Clone, Copy, PartialEq)]
pub struct Port {
    pub row: Id,
    /// The Bridge row that holds it.
    pub parent: Id,
}

#[derive(Clone, Copy)]
pub struct Interface {
    pub row: Id,
    pub port: Port,
}

impl Store<'_> {
    /// Looks up what each name may be, in one round trip.
    pub fn prepare_names(&mut self, names: &[&str]) -> Result<()> {
        let searches = names.iter().flat_map(|&name| {
            ["Bridge", "Port", "Interface"].map(|table| Search::new(table, "name", name))
        });
        self.search(&searches.collect::<Vec<_>>())
    }

    /// The first of `rows` for which `pick` has a result.
    fn first<T>(
        &mut self,
        rows: Vec<Id>,
        pick: impl Fn(&mut Self, Id) -> Result<Option<T>>,
    ) -> Result<Option<T>> {
        rows.into_iter().find_map(|row| pick(self, row).transpose()).transpose()
    }

    fn attached_bridge(&mut self, row: Id) -> Result<Option<Id>> {
        Ok(self.find(ROOT, "bridges", row.uuid)?.first().map(|_| row))
    }

    fn attached_port(&mut self, row: Id) -> Result<Option<Port>> {
        let holders = self.find("Bridge", "ports", row.uuid)?;
        Ok(self.first(holders, Self::attached_bridge)?.map(|parent| Port { row, parent }))
    }

    fn attached_interface(&mut self, row: Id) -> Result<Option<Interface>> {
        let holders = self.find("Port", "interfaces", row.uuid)?;
        Ok(self.first(holders, Self::attached_port)?.map(|port| Interface { row, port }))
    }

    fn tag(&mut self, port: Id) -> Result<Option<i64>> {
        Ok(self.get(port, "tag")?.first().and_then(Atom::as_int))
    }

    fn real_bridge(&mut self, row: Id) -> Result<Bridge> {
        Ok(Bridge { name: self.string(row, "name")?, row, fake: None })
    }

    fn as_fake_bridge(&mut self, port: Port) -> Result<Option<Bridge>> {
        if self.get(port.row, "fake_bridge")? != true.into() {
            return Ok(None);
        }
        let name = self.string(port.row, "name")?;
        Ok(self.tag(port.row)?.map(|vlan| Bridge {
            name,
            row: port.parent,
            fake: Some(Fake { port: port.row, vlan }),
        }))
    }

    pub fn fake_bridges(&mut self) -> Result<Vec<Bridge>> {
        let mut bridges = Vec::new();
        for row in self.find("Port", "fake_bridge", true)? {
            if let Some(port) = self.attached_port(row)? {
                bridges.extend(self.as_fake_bridge(port)?);
            }
        }
        Ok(bridges)
    }

    pub fn fake_bridge(&mut self, parent: Id, vlan: i64) -> Result<Option<Bridge>> {
        let mut all = self.fake_bridges()?.into_iter();
        Ok(all.find(|bridge| {
            bridge.row == parent && bridge.fake.is_some_and(|fake| fake.vlan == vlan)
        }))
    }

    pub fn find_bridge(&mut self, name: &str) -> Result<Option<Bridge>> {
        let rows = self.find("Bridge", "name", name)?;
        if let Some(row) = self.first(rows, Self::attached_bridge)? {
            return Ok(Some(Bridge { name: name.to_owned(), row, fake: None }));
        }
        self.any_port(name)?.map_or(Ok(None), |port| self.as_fake_bridge(port))
    }

    pub fn bridge(&mut self, name: &str) -> Result<Bridge> {
        self.find_bridge(name)?.ok_or_else(|| missing("bridge", name).into())
    }

    /// The row of a bridge that must be real.
    pub fn bridge_row(&mut self, name: &str) -> Result<Id> {
        let bridge = self.bridge(name)?;
        if bridge.fake.is_some() { bail!("{name} is a fake bridge") } else { Ok(bridge.row) }
    }

    /// The real or fake bridge that a port is in.
    pub fn bridge_of(&mut self, port: Port) -> Result<Bridge> {
        let fake =
            self.tag(port.row)?.map_or(Ok(None), |vlan| self.fake_bridge(port.parent, vlan))?;
        fake.map_or_else(|| self.real_bridge(port.parent), Ok)
    }

    /// The Port rows of a real or fake bridge, its local port included.
    pub fn ports_of(&mut self, bridge: &Bridge) -> Result<Vec<Id>> {
        let siblings = self.fake_bridges()?.into_iter().filter(|other| other.row == bridge.row);
        let fake_vlans: Vec<_> = siblings.filter_map(|other| Some(other.fake?.vlan)).collect();
        let mut ports = Vec::new();
        for port in self.children(bridge.row, "ports", &["name", "tag", "interfaces"])? {
            if self.tag(port)?.filter(|tag| fake_vlans.contains(tag))
                == bridge.fake.map(|fake| fake.vlan)
            {
                ports.push(port);
            }
        }
        Ok(ports)
    }

    fn any_port(&mut self, name: &str) -> Result<Option<Port>> {
        let rows = self.find("Port", "name", name)?;
        self.first(rows, Self::attached_port)
    }

    fn any_interface(&mut self, name: &str) -> Result<Option<Interface>> {
        let rows = self.find("Interface", "name", name)?;
        self.first(rows, Self::attached_interface)
    }

    /// Whether `name` is that of the bridge that `port` is in.
    fn is_local(&mut self, name: &str, port: Port) -> Result<bool> {
        Ok(self.find_bridge(name)?.is_some() && self.bridge_of(port)?.name == name)
    }

    /// A bridge's local port does not count.
    pub fn find_port(&mut self, name: &str) -> Result<Option<Port>> {
        let Some(port) = self.any_port(name)? else { return Ok(None) };
        Ok((!self.is_local(name, port)?).then_some(port))
    }

    pub fn port(&mut self, name: &str) -> Result<Port> {
        self.find_port(name)?.ok_or_else(|| missing("port", name).into())
    }

    /// A bridge's local interface does not count.
    pub fn find_interface(&mut self, name: &str) -> Result<Option<Interface>> {
        let Some(interface) = self.any_interface(name)? else { return Ok(None) };
        Ok((!self.is_local(name, interface.port)?).then_some(interface))
    }

    /// Refuses a name that a bridge, port or interface has. `what` is, say, "a port".
    pub fn claim_name(&mut self, what: &str, name: &str) -> Result<()> {
        let refusal = format!("cannot create {what} named {name} because");
        if self.find_bridge(name)?.is_some() {
            bail!("{refusal} a bridge named {name} already exists");
        }
        let rival = match self.any_port(name)? {
            Some(port) => Some(("a port", port)),
            None => self.any_interface(name)?.map(|interface| ("an interface", interface.port)),
        };
        match rival {
            Some((kind, port)) => bail!(
                "{refusal} {kind} named {name} already exists on bridge {}",
                self.bridge_of(port)?.name
            ),
            None => Ok(()),
        }
    }

    /// Fetches the interfaces of many ports in one round trip.
    pub fn interfaces_of(&mut self, ports: &[Id]) -> Result<Vec<Id>> {
        self.all_children(ports, "interfaces", &["name"])
    }

    pub fn names(&mut self, rows: &[Id]) -> Result<Vec<String>> {
        rows.iter().map(|&row| self.string(row, "name")).collect()
    }

    pub fn delete_ports(&mut self, parent: Id, ports: &[Id]) -> Result<()> {
        self.interfaces_of(ports)?.into_iter().for_each(|interface| self.delete(interface));
        for &port in ports {
            self.remove(parent, "ports", port);
            self.delete(port);
        }
        Ok(())
    }
}

pub fn missing(kind: &str, name: &str) -> String {
    format!("no {kind} named {name}")
}
