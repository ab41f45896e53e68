//! A bridge's bonds and their LACP, for a successor.

use std::io;

use flow::PortNo;
use pipeline::snapshot::BridgeView;
use serde::{Deserialize, Serialize};
use serde_json::{Value, from_value, to_value};

use super::Bonds;
use crate::edit::Edit;
use crate::port::Ports;

#[derive(Serialize, Deserialize)]
pub(crate) struct BondRecord {
    name: String,
    /// The member that MAC and multicast entries name.
    lead: Option<u16>,
    bond: Option<Value>,
    lacp: Option<Value>,
}

impl Bonds {
    pub(crate) fn save(&self, bridge: &BridgeView) -> io::Result<Vec<BondRecord>> {
        let records = self.all.iter().map(|(id, aggregate)| {
            Ok(BondRecord {
                name: aggregate.name.clone(),
                lead: bridge.bonds.get(id).map(|view| view.lead.0),
                bond: aggregate.bond.as_ref().map(|(_, bond)| to_value(bond)).transpose()?,
                lacp: aggregate.lacp.as_ref().map(|(_, lacp)| to_value(lacp)).transpose()?,
            })
        });
        records.collect()
    }

    pub(crate) fn restore(
        &mut self,
        records: Vec<BondRecord>,
        ports: &Ports,
    ) -> io::Result<Vec<Edit>> {
        let mut edits = Vec::new();
        for BondRecord { name, lead, bond, lacp } in records {
            let Some(aggregate) = self.named_mut(&name) else { continue };
            if let Some(((_, machine), saved)) = aggregate.bond.as_mut().zip(bond) {
                *machine = from_value(saved)?;
            }
            if let Some(((_, machine), saved)) = aggregate.lacp.as_mut().zip(lacp) {
                *machine = from_value(saved)?;
            }
            edits.extend(aggregate.refresh_members());
            edits.push(aggregate.publish(ports, lead.map(PortNo)));
        }
        Ok(edits)
    }
}
