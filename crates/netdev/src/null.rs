//! A port that receives nothing and discards what it is sent.

use std::sync::Arc;

use packet::{Batch, Drops};

use crate::pcap::Pcap;
use crate::types::PortType;
use crate::{Error, Netdev, Options, Receiver, Sent, Transmitter};

/// A null port is a pcap port without files.
pub fn open(name: &str) -> Result<Arc<dyn Netdev>, Error> {
    Ok(Arc::new(Pcap::new(PortType::Null, name, &Options::default())?))
}

pub struct Null;

impl Receiver for Null {
    fn receive(&mut self, _: &mut Batch) -> Drops {
        Drops::default()
    }
}

impl Transmitter for Null {
    fn send(&mut self, batch: &mut Batch) -> Sent {
        let sent = Sent { packets: batch.len() as u64, bytes: batch.bytes(), ..Sent::default() };
        batch.clear();
        sent
    }
}
