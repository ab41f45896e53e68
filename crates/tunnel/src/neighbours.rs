//! The Ethernet addresses of the underlay's next hops. Poll-mode threads learn and read them.

use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use dashmap::DashMap;
use flow::Narrow;
use packet::checksum;
use packet::layout::{ETH_HEADER, eth_type, protocol, write16};

use crate::format::ip::IpHeader;
use crate::{Mac, Millis};

const MAX_NEIGHBOURS: usize = 65_536;
pub const MAX_AGING: Millis = 3_600_000;
const DEFAULT_AGING: Millis = 900_000;
/// How long before its end an entry that is in use is solicited again.
const RENEWAL: Millis = 5000;

/// An address on the network of a bridge.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Neighbour {
    pub address: IpAddr,
    pub bridge: Arc<str>,
}

struct Entry {
    mac: Mac,
    learned: Millis,
    /// Whether a packet has been sent to it since it was last due for renewal.
    used: bool,
    is_due: bool,
}

pub struct Neighbours {
    entries: DashMap<Neighbour, Entry, ahash::RandomState>,
    /// The map's own count would lock every shard.
    len: AtomicUsize,
    aging: AtomicU64,
}

impl Default for Neighbours {
    fn default() -> Self {
        Self { entries: DashMap::default(), len: 0.into(), aging: DEFAULT_AGING.into() }
    }
}

impl Neighbours {
    pub fn aging(&self) -> Millis {
        self.aging.load(Relaxed)
    }

    pub fn set_aging(&self, aging: Millis) {
        self.aging.store(aging, Relaxed);
    }

    /// The address to send to. This counts as using it.
    pub fn resolve(&self, neighbour: &Neighbour) -> Option<Mac> {
        let mut entry = self.entries.get_mut(neighbour)?;
        entry.used = true;
        Some(entry.mac)
    }

    pub fn contains(&self, neighbour: &Neighbour) -> bool {
        self.entries.contains_key(neighbour)
    }

    /// Whether the address is new or has changed.
    pub fn learn(&self, neighbour: &Neighbour, mac: Mac, now: Millis) -> bool {
        match self.entries.entry(neighbour.clone()) {
            dashmap::Entry::Occupied(mut known) => {
                let entry = known.get_mut();
                (entry.learned, entry.is_due) = (now, false);
                std::mem::replace(&mut entry.mac, mac) != mac
            }
            dashmap::Entry::Vacant(vacant) => {
                let has_room = reserve(&self.len, 1, MAX_NEIGHBOURS);
                if has_room {
                    vacant.insert(Entry { mac, learned: now, used: false, is_due: false });
                }
                has_room
            }
        }
    }

    pub fn list(&self) -> Vec<(Neighbour, Mac)> {
        self.entries.iter().map(|entry| (entry.key().clone(), entry.mac)).collect()
    }

    fn retain(&self, mut keep: impl FnMut(&Neighbour, &mut Entry) -> bool) {
        self.entries.retain(|neighbour, entry| {
            let is_kept = keep(neighbour, entry);
            if !is_kept {
                self.len.fetch_sub(1, Relaxed);
            }
            is_kept
        });
    }

    /// Returns the neighbours that it removed.
    pub fn remove_if(&self, is_unwanted: impl Fn(&Neighbour) -> bool) -> Vec<Neighbour> {
        let mut removed = Vec::new();
        self.retain(|neighbour, _| {
            is_unwanted(neighbour).then(|| removed.push(neighbour.clone())).is_none()
        });
        removed
    }

    /// Returns the neighbours whose megaflows must be invalidated, and those to solicit.
    ///
    /// A cache hit does not touch this table, so it cannot tell which entries are in use. Shortly
    /// before an entry expires, its megaflows are therefore invalidated. If a packet then resolves it
    /// again, it is in use, and is solicited before any packet has to wait.
    pub fn age(&self, now: Millis) -> (Vec<Neighbour>, Vec<Neighbour>) {
        let (mut stale, mut wanted, aging) = (Vec::new(), Vec::new(), self.aging());
        self.retain(|neighbour, entry| {
            let left = (entry.learned + aging).saturating_sub(now);
            if left > RENEWAL.min(aging / 2) {
                return true;
            }
            stale.push(neighbour.clone());
            let was_used = std::mem::take(&mut entry.used);
            if std::mem::replace(&mut entry.is_due, true) && was_used {
                wanted.push(neighbour.clone());
            }
            left > 0
        });
        (stale, wanted)
    }
}

/// Adds `amount` to `total`, unless that would take it past `limit`.
pub(crate) fn reserve(total: &AtomicUsize, amount: usize, limit: usize) -> bool {
    total
        .try_update(Relaxed, Relaxed, |total| Some(total + amount).filter(|sum| *sum <= limit))
        .is_ok()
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
            header.write(
                &mut frame,
                [[0x33, 0x33, 0xff, a, b, c], mac],
                message.len().narrow::<u16>(),
            );
            let pseudo = checksum::pseudo_header(&frame[ETH_HEADER + 8..], protocol, message.len());
            let sum = !checksum::add(pseudo, checksum::sum(&message));
            write16(&mut message, 2, sum);
            Some([frame, message].concat())
        }
        _ => None,
    }
}
