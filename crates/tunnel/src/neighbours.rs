//! The Ethernet addresses of the underlay's next hops. Poll-mode threads learn and read them.

use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use ahash::AHashMap;
use packet::checksum;
use packet::layout::{ETH_HEADER, eth_type, protocol, write16};
use parking_lot::RwLock;

use crate::{IpHeader, Mac, Millis};

const MAX_NEIGHBOURS: usize = 65_536;
pub const MAX_AGING: Millis = 3_600_000;
const DEFAULT_AGING: Millis = 900_000;
/// How long before its end an entry that is in use gets asked about.
const RENEWAL: Millis = 5000;

/// An address on the network of a bridge.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Neighbour {
    pub address: IpAddr,
    pub bridge: Arc<str>,
}

struct Entry {
    mac: Mac,
    heard: Millis,
    /// Whether a packet has been sent to it since it was last due for renewal.
    used: AtomicBool,
    is_due: bool,
}

struct State {
    entries: AHashMap<Neighbour, Entry>,
    aging: Millis,
}

pub struct Neighbours(RwLock<State>);

impl Default for Neighbours {
    fn default() -> Self {
        Self(RwLock::new(State { entries: AHashMap::new(), aging: DEFAULT_AGING }))
    }
}

impl Neighbours {
    pub fn aging(&self) -> Millis {
        self.0.read().aging
    }

    pub fn set_aging(&self, aging: Millis) {
        self.0.write().aging = aging;
    }

    /// The address to send to. This counts as using it.
    pub fn resolve(&self, neighbour: &Neighbour) -> Option<Mac> {
        let state = self.0.read();
        let entry = state.entries.get(neighbour)?;
        entry.used.store(true, Relaxed);
        Some(entry.mac)
    }

    pub fn contains(&self, neighbour: &Neighbour) -> bool {
        self.0.read().entries.contains_key(neighbour)
    }

    /// Whether the address is new or has changed.
    pub fn learn(&self, neighbour: &Neighbour, mac: Mac, now: Millis) -> bool {
        let entries = &mut self.0.write().entries;
        if let Some(entry) = entries.get_mut(neighbour) {
            (entry.heard, entry.is_due) = (now, false);
            return std::mem::replace(&mut entry.mac, mac) != mac;
        }
        let entry = Entry { mac, heard: now, used: false.into(), is_due: false };
        entries.len() < MAX_NEIGHBOURS && entries.insert(neighbour.clone(), entry).is_none()
    }

    pub fn list(&self) -> Vec<(Neighbour, Mac)> {
        let state = self.0.read();
        state.entries.iter().map(|(neighbour, entry)| (neighbour.clone(), entry.mac)).collect()
    }

    /// Returns the neighbours that it removed.
    pub fn remove_if(&self, doomed: impl Fn(&Neighbour) -> bool) -> Vec<Neighbour> {
        let entries = &mut self.0.write().entries;
        entries
            .extract_if(|neighbour, _| doomed(neighbour))
            .map(|(neighbour, _)| neighbour)
            .collect()
    }

    /// Returns the neighbours whose megaflows must go, and those to solicit.
    ///
    /// Shortly before an entry ends, its megaflows go. If a packet then needs it again, it is in
    /// use, and is renewed before any packet has to wait.
    pub fn age(&self, now: Millis) -> (Vec<Neighbour>, Vec<Neighbour>) {
        let (mut stale, mut wanted) = (Vec::new(), Vec::new());
        let State { entries, aging } = &mut *self.0.write();
        entries.retain(|neighbour, entry| {
            let left = (entry.heard + *aging).saturating_sub(now);
            if left > RENEWAL.min(*aging / 2) {
                return true;
            }
            stale.push(neighbour.clone());
            let was_used = std::mem::take(entry.used.get_mut());
            if std::mem::replace(&mut entry.is_due, true) && was_used {
                wanted.push(neighbour.clone());
            }
            left > 0
        });
        (stale, wanted)
    }
}

/// An ARP request or a neighbour solicitation for `target`.
pub fn solicitation(mac: Mac, source: IpAddr, target: IpAddr) -> Option<Vec<u8>> {
    match (source, target) {
        (IpAddr::V4(source), IpAddr::V4(target)) => {
            let (kind, request) = (eth_type::ARP.to_be_bytes(), [0, 1, 8, 0, 6, 4, 0, 1]);
            let (source, target) = (source.octets(), target.octets());
            Some([&[0xff; 6][..], &mac, &kind, &request, &mac, &source, &[0; 6], &target].concat())
        }
        (IpAddr::V6(_), IpAddr::V6(target)) => {
            let [.., a, b, c] = target.octets();
            let group = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 1, 0xff00, 0).to_bits()
                | target.to_bits() & 0xff_ffff;
            let mut message =
                [&[135, 0, 0, 0, 0, 0, 0, 0][..], &target.octets(), &[1, 1], &mac].concat();
            let (destination, protocol) = (Ipv6Addr::from(group).into(), protocol::ICMPV6);
            let header =
                IpHeader { source, destination, protocol, tos: 0, ttl: 255, dont_fragment: false };
            let mut frame = Vec::new();
            header.write(&mut frame, [[0x33, 0x33, 0xff, a, b, c], mac], message.len() as u16);
            let pseudo = checksum::pseudo_header(&frame[ETH_HEADER + 8..], protocol, message.len());
            let sum = !checksum::add(pseudo, checksum::sum(&message));
            write16(&mut message, 2, sum);
            Some([frame, message].concat())
        }
        _ => None,
    }
}
