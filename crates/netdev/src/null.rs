//! A queue that receives nothing and discards what it is sent.

use packet::{Batch, Drops};

use crate::{Receiver, Sent, Transmitter};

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
