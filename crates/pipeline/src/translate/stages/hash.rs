//! Choosing a link by a hash of the packet: `multipath` and `bundle`.
//!
//! The hashes never change, so a flow keeps its link across restarts and on every switch.

use flow::action::{Bundle, BundleAlgorithm, HashFields, Multipath, MultipathAlgorithm};
use flow::field::ip_proto;
use flow::{Field, PortNo, Slot, slot};

use super::registers;
use crate::translate::context::{Context, ITEMS_PER_WORK};
use crate::translate::packet_state::Packet;
use crate::translate::packet_state::fields::Fields;

/// With more links than this, `hrw` costs too much and `iter_hash` stands in.
const MAX_HRW_LINKS: u32 = 64;

/// Hashes two values so that their order does not matter.
fn mix_pair(fields: &mut Fields, hash: u64, slots: [Slot; 2]) -> u64 {
    let [a, b] = slots.map(|slot| fields.read(slot));
    mix(mix(hash, a.min(b)), a.max(b))
}

pub fn hash_fields(fields: &mut Fields, which: HashFields, basis: u16) -> u64 {
    use HashFields::*;
    let mut hash = mix(0, basis.into());
    let addresses = match (fields.has(Field::IpSrc), fields.has(Field::Ipv6Src)) {
        (true, _) => Some([slot::NW_SRC, slot::NW_DST]),
        (_, true) => Some([slot::IPV6_SRC, slot::IPV6_DST]),
        _ => None,
    };
    if which == SymmetricL4 {
        hash = mix_pair(fields, hash, [slot::ETH_SRC, slot::ETH_DST]);
        let [outer, inner] = fields.vlans().map(|tag| u128::from(tag.vid()));
        hash = mix(hash, fields.read(slot::ETH_TYPE) << 32 | outer << 16 | inner);
    }
    match (which, addresses) {
        (EthSrc, _) => mix(hash, fields.read(slot::ETH_SRC)),
        (_, None) => hash,
        (NwSrc, Some([source, _])) => mix(hash, fields.read(source)),
        (NwDst, Some([_, destination])) => mix(hash, fields.read(destination)),
        (SymmetricL3, Some(addresses)) => mix_pair(fields, hash, addresses),
        (SymmetricL4 | SymmetricL3L4 | SymmetricL3L4Udp, Some(addresses)) => {
            let proto = fields.read(slot::NW_PROTO);
            hash = mix(mix_pair(fields, hash, addresses), proto);
            let has_ports = matches!(proto as u8, ip_proto::TCP | ip_proto::SCTP)
                || proto as u8 == ip_proto::UDP && which == SymmetricL3L4Udp;
            // All fragments of a datagram must go the same way.
            if has_ports && fields.read(slot::NW_FRAG) == 0 {
                hash = mix_pair(fields, hash, [slot::TP_SRC, slot::TP_DST]);
            }
            hash
        }
    }
}

pub fn multipath(cx: &mut Context, packet: &mut Packet, it: &Multipath) {
    let hash = hash_fields(&mut packet.fields, it.fields, it.basis);
    let link = link(it.algorithm, hash, u32::from(it.max_link) + 1, it.argument);
    packet.write_bits(it.target, link.into());
    registers::note_value(cx, packet, it.target);
}

/// The live member that a `bundle` action takes, or [`PortNo::NONE`].
pub fn bundle_member(cx: &mut Context, fields: &mut Fields, it: &Bundle) -> PortNo {
    cx.out.work += it.members.len() / ITEMS_PER_WORK;
    let is_random = it.algorithm == BundleAlgorithm::HighestRandomWeight;
    let hash = is_random.then(|| hash_fields(fields, it.fields, it.basis));
    let mut live = (0..).zip(&it.members).filter(|(_, port)| {
        (PortNo::IN_PORT..=PortNo::ALL).contains(port) || cx.is_port_live(**port)
    });
    let chosen = match hash {
        Some(hash) => live.max_by_key(|(position, _)| mix(hash, *position)),
        None => live.next(),
    };
    chosen.map_or(PortNo::NONE, |(_, port)| *port)
}

/// Folds `value` into `hash` with the finaliser of SplitMix64.
pub fn mix(hash: u64, value: u128) -> u64 {
    [value as u64, (value >> 64) as u64].into_iter().fold(hash, |hash, word| {
        let mut z = (hash ^ word).wrapping_add(0x9e37_79b9_7f4a_7c15);
        z = (z ^ z >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        z = (z ^ z >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        z ^ z >> 31
    })
}

fn link(algorithm: MultipathAlgorithm, hash: u64, links: u32, argument: u32) -> u32 {
    let draw = |round: u32| mix(hash, round.into());
    match algorithm {
        MultipathAlgorithm::ModuloN => hash as u32 % links,
        MultipathAlgorithm::HashThreshold => (((hash >> 32) * u64::from(links)) >> 32) as u32,
        MultipathAlgorithm::HighestRandomWeight if links <= MAX_HRW_LINKS => {
            (0..links).max_by_key(|link| draw(*link)).unwrap_or(0)
        }
        MultipathAlgorithm::HighestRandomWeight | MultipathAlgorithm::IterativeHash => {
            let is_sensible = (links..=2 * links + 1).contains(&argument);
            let range = if is_sensible { argument } else { links.next_power_of_two() };
            // Each draw succeeds at least one time in three.
            (0..256).map(|round| draw(round) as u32 % range).find(|it| *it < links).unwrap_or(0)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn links_share_flows_evenly_and_a_new_one_moves_few() {
        for &algorithm in MultipathAlgorithm::ALL {
            let choices = |links| -> Vec<_> {
                (0..10_000).map(|flow| link(algorithm, mix(0, flow), links, 16)).collect()
            };
            let (before, after) = (choices(9), choices(10));
            for link in 0..10 {
                let share = after.iter().filter(|chosen| **chosen == link).count();
                assert!((850..1150).contains(&share), "{algorithm:?} {share}");
            }
            let moved = before.iter().zip(&after).filter(|(old, new)| old != new).count();
            let most = match algorithm {
                MultipathAlgorithm::ModuloN => 10_000,
                MultipathAlgorithm::HashThreshold => 5_200,
                _ => 1_150,
            };
            assert!(moved <= most, "{algorithm:?} {moved}");
        }
    }
}
