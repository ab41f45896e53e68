//! Sending on a port whose sockets are in several UMEMs. Each packet leaves by a socket of the UMEM that
//! it came in by, so that it is not copied. A flow comes in by one queue, and so stays in order.

use packet::{Batch, HOMES, Packet};

use super::queue::TxQueue;
use crate::{Sent, Transmitter};

pub struct Lanes {
    /// One for each UMEM. The first takes the packets that are in none of them.
    lanes: Vec<Lane>,
    /// The index of the lane for each [home](Packet::home).
    by_home: [usize; HOMES],
}

struct Lane {
    queue: TxQueue,
    is_backlogged: bool,
}

/// The sockets that transmitter number `queue` sends on, given each socket's home: its own, and then
/// one of each other home. Different transmitters get different ones, as far as there are enough.
pub fn choose_sockets(homes: &[usize], queue: usize) -> Vec<usize> {
    let own = queue % homes.len();
    let rank = homes[..own].iter().filter(|home| **home == homes[own]).count();
    let others = (0..HOMES).filter(|home| *home != homes[own]).filter_map(|home| {
        let sockets = Vec::from_iter((0..homes.len()).filter(|socket| homes[*socket] == home));
        Some(sockets[rank.checked_rem(sockets.len())?])
    });
    std::iter::once(own).chain(others).collect()
}

impl Lanes {
    pub fn new(queues: Vec<TxQueue>) -> Self {
        let mut by_home = [0; HOMES];
        queues.iter().enumerate().for_each(|(lane, it)| by_home[it.socket.umem.home()] = lane);
        let lanes = queues.into_iter().map(|queue| Lane { queue, is_backlogged: false });
        Self { lanes: lanes.collect(), by_home }
    }
}

impl Lane {
    fn send(&mut self, batch: &mut Batch, total: &mut Sent) {
        let sent = self.queue.send(batch);
        total.packets += sent.packets;
        total.bytes += sent.bytes;
        total.drops.follow(sent.drops);
        self.is_backlogged = sent.is_backlogged;
    }
}

impl Transmitter for Lanes {
    fn can_backlog(&self) -> bool {
        self.lanes[0].queue.can_backlog()
    }

    fn send(&mut self, batch: &mut Batch) -> Sent {
        let mut total = Sent::default();
        for lane in self.lanes.iter_mut().filter(|lane| lane.is_backlogged) {
            lane.send(&mut Batch::new(), &mut total);
        }
        let lane_of = |packet: &Packet| self.by_home[packet.home()];
        while let Some(lane) = batch.first().map(lane_of) {
            let mut others = Batch::new();
            if batch.iter().any(|packet| lane_of(packet) != lane) {
                let mut own = Batch::new();
                for packet in batch.drain() {
                    if lane_of(&packet) == lane { &mut own } else { &mut others }.push(packet);
                }
                batch.append(&mut own);
            }
            self.lanes[lane].send(batch, &mut total);
            batch.append(&mut others);
        }
        total.is_backlogged = self.lanes.iter().any(|lane| lane.is_backlogged);
        total
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn transmitters_have_a_socket_in_each_umem_and_spread_over_them() {
        let homes = [5, 6, 7, 5, 6, 7, 5];
        assert_eq!(choose_sockets(&homes, 0), [0, 1, 2]);
        assert_eq!(choose_sockets(&homes, 4), [4, 3, 5]);
        assert_eq!(choose_sockets(&homes, 6), [6, 1, 2]);
        assert_eq!(choose_sockets(&[5, 5], 3), [1]);
    }
}
