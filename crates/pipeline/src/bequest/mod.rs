//! Copies the switch's state to a successor. `docs/upgrade.md` lists the parcels.
//!
//! Nothing but packets may change the switch meanwhile, so only what they teach is followed:
//! learned rules, MAC entries and connections. The rest is small, and is sent whole each time.

mod connections;
mod underlay;

use std::io;

use handover::Parcels;

use crate::journal::{self, Entry, Saved};
use crate::{BridgeMut, Switch};

const CLOCK: &str = "clock";

/// The name of a bridge's parcel.
pub(crate) fn parcel(part: &str, bridge: &str) -> String {
    format!("{part}/{bridge}")
}

/// All rules and connections. Any thread can pack them, which takes long.
pub struct Bulk {
    tables: Vec<(String, Vec<Entry>)>,
    conntrack: std::sync::Arc<conntrack::Conntrack>,
}

impl Bulk {
    pub fn pack(self, parcels: &mut Parcels) -> io::Result<()> {
        for (bridge, image) in self.tables {
            parcels.put_bytes(parcel("tables", &bridge), journal::encode(image)?);
        }
        connections::pack(self.conntrack.copy_all(), parcels)
    }
}

/// What a successor keeps from one update to the next.
#[derive(Default)]
pub struct Heir(conntrack::Replica);

impl Switch {
    fn try_each_bridge(
        &mut self,
        mut act: impl FnMut(BridgeMut) -> io::Result<()>,
    ) -> io::Result<()> {
        self.bridges.values_mut().try_for_each(|it| act(BridgeMut::new(it, &mut self.common)))
    }

    /// Starts following changes. The datapath must settle before the result is packed.
    pub fn begin_bequest(&mut self) -> Bulk {
        let conntrack = self.datapath().conntrack().clone();
        conntrack.watch(true);
        self.bridges.values_mut().for_each(|bridge| bridge.follow_changes(true));
        let tables = self.bridges().map(|it| (it.name().to_owned(), it.image())).collect();
        Bulk { tables, conntrack }
    }

    pub fn end_bequest(&mut self) {
        self.datapath().conntrack().watch(false);
        self.bridges.values_mut().for_each(|bridge| bridge.follow_changes(false));
    }

    /// Does what packets and neighbours cannot wait for, while no other task of the switch runs.
    pub fn keep_alive(&mut self) {
        self.take_lessons();
        self.serve_links();
        self.run_errands();
    }

    /// See [`datapath::Datapath::hold`].
    pub fn hold(&mut self) -> impl Future<Output = ()> + use<> {
        self.common.datapath.hold()
    }

    pub fn release(&mut self) {
        self.common.datapath.release();
    }

    pub fn pack_clock(&self, parcels: &mut Parcels) -> io::Result<()> {
        parcels.put(CLOCK, &self.clock().now())
    }

    /// Packs what the control thread decides, such as the states of link protocols.
    pub fn pack_decisions(&mut self, parcels: &mut Parcels) -> io::Result<()> {
        connections::pack_settings(self.datapath().conntrack(), parcels)?;
        underlay::pack(&self.common, parcels)?;
        self.try_each_bridge(|bridge| {
            bridge.pack_links(parcels)?;
            bridge.pack_bonds(parcels)?;
            bridge.pack_listeners(parcels)
        })
    }

    /// Packs what packets have changed since the last call.
    pub fn pack_changes(&mut self, parcels: &mut Parcels) -> io::Result<()> {
        self.take_lessons();
        self.pack_clock(parcels)?;
        connections::pack(self.datapath().conntrack().copy_changes(), parcels)?;
        self.try_each_bridge(|mut bridge| bridge.pack_changes(parcels))
    }

    /// The datapath must be held, and its counters brought in.
    pub fn pack_counters(&mut self, parcels: &mut Parcels) -> io::Result<()> {
        self.try_each_bridge(|mut bridge| {
            // A host may not say again for minutes that it has just joined a group.
            bridge.serve_snooping();
            bridge.pack_listeners(parcels)?;
            bridge.pack_counters(parcels)
        })
    }

    /// Keeps the tables for the bridges that are about to be [restored](BridgeMut::restore).
    pub fn inherit_tables(&mut self, parcels: &mut Parcels) -> io::Result<()> {
        self.clock().skip_to(parcels.require(CLOCK)?);
        let prefix = parcel("tables", "");
        let bridges = parcels.names().filter_map(|name| Some(name.strip_prefix(&prefix)?.into()));
        for bridge in Vec::<String>::from_iter(bridges) {
            let image = parcels.take_bytes(&parcel("tables", &bridge)).unwrap_or_default();
            // The predecessor has them whole, and had better go on than have a part left out.
            let whole = |mut saved: Saved| saved.faults.pop().map_or(Ok(saved), Err);
            let saved = Saved::parse(&image).and_then(whole).map_err(|problem| {
                io::Error::other(format!("the tables of {bridge} cannot be read: {problem}"))
            })?;
            self.common.inherited.insert(bridge, Some(saved));
        }
        Ok(())
    }

    /// Takes in connections, decisions and changes, once the bridges have their ports.
    pub fn inherit(&mut self, heir: &mut Heir, parcels: &mut Parcels) -> io::Result<()> {
        if let Some(bridge) = self.common.inherited.keys().next() {
            return Err(io::Error::other(format!("bridge {bridge} could not take its tables")));
        }
        parcels.take(CLOCK)?.into_iter().for_each(|now| self.clock().skip_to(now));
        let conntrack = self.datapath().conntrack();
        connections::unpack(conntrack, &mut heir.0, self.clock().now(), parcels)?;
        underlay::unpack(self, parcels)?;
        self.try_each_bridge(|mut bridge| {
            bridge.unpack_links(parcels)?;
            bridge.unpack_bonds(parcels)?;
            bridge.unpack_listeners(parcels, true)?;
            bridge.unpack_changes(parcels)
        })
    }

    pub fn inherit_counters(&mut self, parcels: &mut Parcels) -> io::Result<()> {
        self.try_each_bridge(|mut bridge| {
            bridge.unpack_listeners(parcels, false)?;
            bridge.unpack_counters(parcels)
        })
    }
}
