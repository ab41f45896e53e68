//! A bridge's bonds and their LACP, for a successor.

use std::io;

use flow::PortNo;
use handover::Parcels;
use serde::{Deserialize, Serialize};
use serde_json::{Value, from_value, to_value};

use crate::BridgeMut;
use crate::bequest::parcel;
use crate::links::Task;

#[derive(Serialize, Deserialize)]
struct Record {
    name: String,
    /// The member that MAC and multicast entries name.
    lead: Option<u16>,
    bond: Option<Value>,
    lacp: Option<Value>,
}

impl BridgeMut<'_> {
    pub(crate) fn pack_bonds(&self, parcels: &mut Parcels) -> io::Result<()> {
        let ours = self.common.bonds.all.iter().filter(|(_, it)| it.bridge == self.id());
        let records = ours.map(|(id, aggregate)| {
            Ok(Record {
                name: aggregate.name.clone(),
                lead: self.view.bonds.get(id).map(|view| view.lead.0),
                bond: aggregate.bond.as_ref().map(|(_, bond)| to_value(bond)).transpose()?,
                lacp: aggregate.lacp.as_ref().map(|(_, lacp)| to_value(lacp)).transpose()?,
            })
        });
        parcels.put(parcel("bonds", self.name()), &records.collect::<io::Result<Vec<_>>>()?)
    }

    pub(crate) fn unpack_bonds(&mut self, parcels: &mut Parcels) -> io::Result<()> {
        let (bridge, records) = (self.id(), parcels.take(&parcel("bonds", self.name()))?);
        for Record { name, lead, bond, lacp } in records.unwrap_or_else(Vec::new) {
            let mut all = self.common.bonds.all.iter_mut();
            let found = all.find(|(_, it)| it.bridge == bridge && it.name == name);
            let Some((&id, aggregate)) = found else { continue };
            if let Some(((_, machine), saved)) = aggregate.bond.as_mut().zip(bond) {
                *machine = from_value(saved)?;
            }
            if let Some(((_, machine), saved)) = aggregate.lacp.as_mut().zip(lacp) {
                *machine = from_value(saved)?;
            }
            self.attend_members(id);
            self.publish_bond_under(id, lead.map(PortNo));
            self.common.links.agenda.wake(Task::Bond(bridge, id));
        }
        Ok(())
    }
}
