//! Copies the switch's state to a successor. `docs/internals/formats.md` lists the sections.
//!
//! Nothing but packets may change the switch meanwhile, so only their changes are followed:
//! learned rules, MAC entries and connections. The rest is small, and is sent whole each time.

mod connections;
mod counters;
mod learned;
mod protocols;
mod section;

use std::io;

use journal::{Entry, Saved};
use takeover::SavedState;

use crate::bridge::BridgeMut;
use crate::switch::Switch;
use crate::timers::Protocol;
use section::section;

const CLOCK: &str = "clock";
const UNDERLAY: &str = "underlay";

/// All rules and connections. Any thread can encode them, which takes long.
pub struct Bulk {
    tables: Vec<(String, Vec<Entry>)>,
    conntrack: std::sync::Arc<conntrack::Conntrack>,
}

impl Bulk {
    pub fn save(self, state: &mut SavedState) -> io::Result<()> {
        for (bridge, image) in self.tables {
            state.put_bytes(section("tables", &bridge), journal::encode(image)?);
        }
        connections::save(self.conntrack.copy_all(), state)
    }
}

/// What a successor keeps from one update to the next.
#[derive(Default)]
pub struct Replica(conntrack::Replica);

impl Switch {
    fn try_each_bridge(
        &mut self,
        mut act: impl FnMut(BridgeMut) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut result = Ok(());
        self.for_each_bridge(|bridge| {
            if result.is_ok() {
                result = act(bridge);
            }
        });
        result
    }

    /// Starts following changes. The datapath must settle before the result is encoded.
    pub fn begin_saving(&mut self) -> Bulk {
        let conntrack = self.datapath().conntrack().clone();
        conntrack.watch(true);
        let mut tables = Vec::new();
        self.for_each_bridge(|mut bridge| {
            learned::follow(bridge.tables_mut(), true);
            tables.push((bridge.name().to_owned(), bridge.tables_mut().image()));
        });
        Bulk { tables, conntrack }
    }

    pub fn end_saving(&mut self) {
        self.datapath().conntrack().watch(false);
        self.for_each_bridge(|mut bridge| learned::follow(bridge.tables_mut(), false));
    }

    /// Does what packets and neighbours cannot wait for, while no other task of the switch runs.
    pub fn keep_alive(&mut self) {
        self.take_learned();
        self.run_link_protocols();
        self.serve_unresolved();
    }

    /// See [`datapath::Datapath::hold`].
    pub fn hold(&mut self) -> impl Future<Output = ()> + use<> {
        self.datapath_mut().hold()
    }

    pub fn release(&mut self) {
        self.datapath_mut().release();
    }

    pub fn save_clock(&self, state: &mut SavedState) -> io::Result<()> {
        state.put(CLOCK, &self.clock().now())
    }

    /// Saves what the control thread decides, such as the states of link protocols.
    pub fn save_decisions(&mut self, state: &mut SavedState) -> io::Result<()> {
        connections::save_settings(self.datapath().conntrack(), state)?;
        state.put(UNDERLAY, &self.underlay().save())?;
        self.try_each_bridge(|mut bridge| protocols::save(&bridge.ports_mut(), state))
    }

    /// Saves what packets have changed since the last call.
    pub fn save_changes(&mut self, state: &mut SavedState) -> io::Result<()> {
        self.take_learned();
        self.save_clock(state)?;
        connections::save(self.datapath().conntrack().copy_changes(), state)?;
        self.try_each_bridge(|mut bridge| learned::save(bridge.tables_mut(), state))
    }

    /// The datapath must be held, and its counters brought in.
    pub fn save_counters(&mut self, state: &mut SavedState) -> io::Result<()> {
        self.try_each_bridge(|mut bridge| {
            // A host may not say again for minutes that it has just joined a group.
            bridge.ports_mut().run_protocol(Protocol::Snooping);
            protocols::save_listeners(&bridge.ports_mut(), state)?;
            counters::save(bridge.ports_mut(), state)
        })
    }

    /// Keeps the tables for the bridges that are about to be [restored](BridgeMut::restore).
    pub fn restore_tables(&mut self, state: &mut SavedState) -> io::Result<()> {
        self.clock().skip_to(state.require(CLOCK)?);
        let prefix = section("tables", "");
        let bridges = state.names().filter_map(|name| Some(name.strip_prefix(&prefix)?.into()));
        for bridge in Vec::<String>::from_iter(bridges) {
            let image = state.take_bytes(&section("tables", &bridge)).unwrap_or_default();
            // The predecessor has them whole, and had better go on than have a part left out.
            let whole = |mut saved: Saved| saved.faults.pop().map_or(Ok(saved), Err);
            let saved = Saved::parse(&image).and_then(whole).map_err(|problem| {
                io::Error::other(format!("the tables of {bridge} cannot be read: {problem}"))
            })?;
            self.shared.inherited.insert(bridge, Some(saved));
        }
        Ok(())
    }

    /// Takes in connections, decisions and changes, once the bridges have their ports.
    pub fn restore_changes(
        &mut self,
        replica: &mut Replica,
        state: &mut SavedState,
    ) -> io::Result<()> {
        if let Some(bridge) = self.shared.inherited.keys().next() {
            return Err(io::Error::other(format!("bridge {bridge} could not take its tables")));
        }
        state.take(CLOCK)?.into_iter().for_each(|now| self.clock().skip_to(now));
        let conntrack = self.datapath().conntrack();
        connections::restore(conntrack, &mut replica.0, self.clock().now(), state)?;
        if let Some(record) = state.take(UNDERLAY)? {
            let now = self.clock().now();
            self.try_edit_underlay(|underlay| underlay.restore(record, now))?;
        }
        self.try_each_bridge(|mut bridge| {
            protocols::restore(&mut bridge.ports_mut(), state)?;
            learned::restore(bridge.tables_mut(), state)
        })
    }

    pub fn restore_counters(&mut self, state: &mut SavedState) -> io::Result<()> {
        self.try_each_bridge(|mut bridge| {
            protocols::restore_listeners(&mut bridge.ports_mut(), state, false)?;
            counters::restore(bridge.ports_mut(), state)
        })
    }
}
