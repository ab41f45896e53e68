//! A queue that receives nothing and discards what it is sent.

use std::sync::Arc;

use packet::{Batch, Drops};

use crate::error::Error;
use crate::options::Options;
use crate::pcap::Pcap;
use crate::types::PortType;
use crate::{Netdev, Receiver, Sent, Transmitter};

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
