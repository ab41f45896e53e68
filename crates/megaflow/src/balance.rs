//! Spreads packets over the members of a bond, by a hash of each packet and a table of buckets.

use std::sync::atomic::{AtomicU16, AtomicU32, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use flow::{Slot, slot};
use packet::layers::{Fragment, Ip, Link};
use packet::layout::{eth_type, protocol};
use parking_lot::Mutex;

use crate::counts::Counter;
use crate::hash::fold;
use crate::id::Port;

const BUCKETS: usize = 256;

/// The table can change under the megaflows that use it, so moving a bucket invalidates none of them.
pub struct Balancer {
    pub id: u32,
    basis: AtomicU32,
    /// Zero for a bucket without a member.
    ports: [AtomicU16; BUCKETS],
    /// The bytes that no running thread's counters hold.
    shared_bytes: [AtomicU64; BUCKETS],
    per_thread: Mutex<Vec<Arc<BucketBytes>>>,
}

/// The bytes that one thread has sent through each bucket.
#[repr(align(128))]
pub struct BucketBytes(pub [Counter; BUCKETS]);

impl Balancer {
    pub fn new(id: u32) -> Self {
        Self {
            id,
            basis: AtomicU32::new(0),
            ports: std::array::from_fn(|_| AtomicU16::new(0)),
            shared_bytes: std::array::from_fn(|_| AtomicU64::new(0)),
            per_thread: Mutex::default(),
        }
    }

    pub fn set(&self, basis: u32, ports: [Option<Port>; BUCKETS]) {
        self.basis.store(basis, Relaxed);
        self.ports
            .iter()
            .zip(ports)
            .for_each(|(slot, port)| slot.store(port.unwrap_or(0), Relaxed));
    }

    pub fn basis(&self) -> u32 {
        self.basis.load(Relaxed)
    }

    #[inline]
    pub fn port(&self, bucket: u8) -> Option<Port> {
        Some(self.ports[usize::from(bucket)].load(Relaxed)).filter(|port| *port != 0)
    }

    /// The member that a frame would take now.
    pub fn port_of(&self, frame: &[u8]) -> Option<Port> {
        self.port(frame_bucket(frame, self.basis()))
    }

    /// Counts packets whose member was chosen in translation.
    pub fn add_bytes(&self, bucket: u8, bytes: u64) {
        self.shared_bytes[usize::from(bucket)].fetch_add(bytes, Relaxed);
    }

    /// The bytes that each bucket has sent so far.
    pub fn totals(&self) -> [u64; BUCKETS] {
        let mut per_thread = self.per_thread.lock();
        for ended in per_thread.extract_if(.., |bytes| Arc::get_mut(bytes).is_some()) {
            (0..=u8::MAX)
                .zip(&ended.0)
                .for_each(|(bucket, bytes)| self.add_bytes(bucket, bytes.get()));
        }
        std::array::from_fn(|bucket| {
            let counts = per_thread.iter().map(|bytes| bytes.0[bucket].get());
            counts.fold(self.shared_bytes[bucket].load(Relaxed), u64::wrapping_add)
        })
    }
}

impl PartialEq for Balancer {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
    }
}

/// One thread's counters for each balancer that it has sent through.
#[derive(Default)]
pub struct BondCounters(Vec<(Weak<Balancer>, Arc<BucketBytes>)>);

impl BondCounters {
    #[inline]
    pub fn of(&mut self, balancer: &Arc<Balancer>) -> &BucketBytes {
        let known = self.0.iter().position(|(it, _)| it.as_ptr() == Arc::as_ptr(balancer));
        let index = known.unwrap_or_else(|| self.add(balancer));
        &self.0[index].1
    }

    #[cold]
    fn add(&mut self, balancer: &Arc<Balancer>) -> usize {
        self.0.retain(|(known, _)| known.strong_count() > 0);
        let bytes = Arc::new(BucketBytes(std::array::from_fn(|_| Counter::default())));
        balancer.per_thread.lock().push(bytes.clone());
        self.0.push((Arc::downgrade(balancer), bytes));
        self.0.len() - 1
    }
}

/// Stable across runs. Ports count only for unfragmented packets, so a datagram stays together.
#[inline]
fn bucket(basis: u32, [source, destination]: [u128; 2], ports: u32) -> u8 {
    const SPREAD: u64 = 0x9e37_79b9_7f4a_7c15;
    let narrow = |address: u128| address as u64 ^ fold((address >> 64) as u64, SPREAD);
    let start = fold(SPREAD ^ (u64::from(basis) << 32 | u64::from(ports)), SPREAD);
    (fold(fold(start ^ narrow(source), SPREAD) ^ narrow(destination), SPREAD) >> 56) as u8
}

fn has_ports(proto: u8) -> bool {
    matches!(proto, protocol::TCP | protocol::UDP | protocol::SCTP)
}

/// By its IP addresses and ports, or else by its Ethernet addresses.
#[inline]
pub fn frame_bucket(frame: &[u8], basis: u32) -> u8 {
    let by_ip = || {
        let link = Link::parse(frame, 2)?;
        let packet = &frame[link.end..];
        let v4 = |at: usize| Some(u32::from_be_bytes(*packet[at..].first_chunk()?).into());
        let v6 = |at: usize| Some(u128::from_be_bytes(*packet[at..].first_chunk()?));
        let (ip, addresses) = match link.eth_type? {
            eth_type::IPV4 => (Ip::parse_v4(packet)?, [v4(12)?, v4(16)?]),
            eth_type::IPV6 => (Ip::parse_v6(packet)?, [v6(8)?, v6(24)?]),
            _ => return None,
        };
        let ports = packet[ip.payload].first_chunk();
        let ports = ports.filter(|_| ip.fragment == Fragment::No && has_ports(ip.proto));
        Some(bucket(basis, addresses, ports.map_or(0, |ports| u32::from_be_bytes(*ports))))
    };
    by_ip().unwrap_or_else(|| {
        let bytes = |at| frame.iter().skip(at).take(6);
        let mac = |at| bytes(at).fold(0, |mac, byte| mac << 8 | u128::from(*byte));
        bucket(basis, [mac(6), mac(0)], 0)
    })
}

/// The bucket that the datapath would find for a sound packet, from the slots of its key.
pub fn key_bucket(mut read: impl FnMut(Slot) -> u128, basis: u32) -> u8 {
    let addresses = match read(slot::ETH_TYPE) as u16 {
        eth_type::IPV4 => [slot::NW_SRC, slot::NW_DST].map(&mut read),
        eth_type::IPV6 => [slot::IPV6_SRC, slot::IPV6_DST].map(&mut read),
        _ => return bucket(basis, [slot::ETH_SRC, slot::ETH_DST].map(read), 0),
    };
    let counts = read(slot::NW_FRAG) == 0 && has_ports(read(slot::NW_PROTO) as u8);
    let ports = if counts { read(slot::TP_SRC) << 16 | read(slot::TP_DST) } else { 0 };
    bucket(basis, addresses, ports as u32)
}

#[cfg(test)]
mod tests {
    use flow::Key;

    use super::*;

    #[test]
    fn frames_and_keys_find_the_same_bucket() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..5000 {
            let mut key = Key::ZERO;
            let addresses = [slot::ETH_SRC, slot::ETH_DST, slot::NW_SRC, slot::NW_DST];
            let others = [slot::IPV6_SRC, slot::IPV6_DST, slot::TP_SRC, slot::TP_DST];
            for slot in addresses.into_iter().chain(others) {
                key.set(slot, rng.u128(..) >> (128 - 8 * slot.len));
            }
            let mut any = |choices: &[u16]| *rng.choice(choices).unwrap();
            key.set(slot::ETH_TYPE, any(&[eth_type::IPV4, eth_type::IPV6, eth_type::ARP]));
            key.set(slot::NW_PROTO, any(&[1, 6, 17, 47, 132]));
            key.set(slot::NW_FRAG, any(&[0, 0, 1, 3]));
            key.set(slot::VLAN_TCI, any(&[0, slot::VLAN_PRESENT | 5]));
            let (frame, basis) = (packet::compose(&key, None), rng.u32(..));
            assert!(packet::extract(&frame, 1, 2, &mut key));
            assert_eq!(frame_bucket(&frame, basis), key_bucket(|slot| key.get(slot), basis));
        }
    }

    #[test]
    fn neighbouring_flows_fill_the_buckets_evenly() {
        let flows: [fn(u32) -> u8; 3] = [
            |flow| bucket(0, [1, 2], flow),
            |flow| bucket(0, [flow.into(), 2], 80),
            |flow| bucket(7, [1, u128::from(flow) << 64], 80),
        ];
        for flow in flows {
            let mut sizes = [0; BUCKETS];
            (0..25_600).for_each(|number| sizes[usize::from(flow(number))] += 1);
            assert!(sizes.iter().all(|size| (60..140).contains(size)), "{sizes:?}");
        }
    }
}
