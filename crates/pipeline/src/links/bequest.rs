//! The states of a bridge's link protocols, for a successor. Its neighbours notice nothing.

use std::io;

use flow::PortNo;
use handover::Parcels;
use serde::{Deserialize, Serialize};
use serde_json::{Value, from_value, to_value};

use super::tree::TreeRecord;
use crate::BridgeMut;
use crate::bequest::parcel;

#[derive(Serialize, Deserialize)]
struct Record {
    watches: Vec<WatchRecord>,
    tree: Option<TreeRecord>,
}

#[derive(Serialize, Deserialize)]
struct WatchRecord {
    port: u16,
    bfd: Option<Value>,
    cfm: Option<Value>,
}

impl BridgeMut<'_> {
    pub(crate) fn pack_links(&self, parcels: &mut Parcels) -> io::Result<()> {
        let ours = (self.id(), PortNo(0))..=(self.id(), PortNo::NONE);
        let watches = self.common.links.watches.range(ours).map(|((_, port), watch)| {
            Ok(WatchRecord {
                port: port.0,
                bfd: watch.bfd.as_ref().map(|(session, _)| to_value(session)).transpose()?,
                cfm: watch.cfm.as_ref().map(|(endpoint, _)| to_value(endpoint)).transpose()?,
            })
        });
        let record =
            Record { watches: watches.collect::<io::Result<_>>()?, tree: self.pack_tree()? };
        parcels.put(parcel("links", self.name()), &record)
    }

    pub(crate) fn unpack_links(&mut self, parcels: &mut Parcels) -> io::Result<()> {
        let Some(record) = parcels.take::<Record>(&parcel("links", self.name()))? else {
            return Ok(());
        };
        for WatchRecord { port, bfd, cfm } in record.watches {
            let place = (self.id(), PortNo(port));
            let Some(watch) = self.common.links.watch_mut(place) else { continue };
            if let Some(((session, _), saved)) = watch.bfd.as_mut().zip(bfd) {
                *session = from_value(saved)?;
            }
            if let Some(((endpoint, _), saved)) = watch.cfm.as_mut().zip(cfm) {
                *endpoint = from_value(saved)?;
            }
            self.refresh_port(PortNo(port));
        }
        record.tree.map_or(Ok(()), |tree| self.unpack_tree(tree))
    }
}
