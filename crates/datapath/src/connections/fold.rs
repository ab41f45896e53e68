//! Makes an entry: takes a copy of one packet through its passes, and notes what they come to.
//!
//! Each step predicts what the action loop would do. Nothing is translated or counted. The edits and
//! the tracking are folded, and whatever follows them in the last pass stays a part of its list.

use std::rc::Rc;

use arrayvec::ArrayVec;
use conntrack::{Lease, Leases, PlainPacket, Tracked};
use flow::field::{eth_type, ip_proto};
use flow::{Block, Key, slot};
use megaflow::{FlowId, Lanes, Track, flow_hash};
use packet::Packet;
use packet::layers::{IPV6_LEN, Link};
use packet::rewrite::{Edit, places};

use super::entry::{self, Entry, FlowRef, MAX_LEASES, MAX_PASSES, Overflow, TCP_PUSH};
use super::rewrite::{Layers, Retag, Rewrite};
use crate::action_list::{DROP_ONLY, Egress, ListRef, Op, SAMPLES, lone_output, starting_at};
use crate::cache::{Cache, Hits, Levels, Lookups};
use crate::implementation::Implementation;

const TCP_ACK: u128 = 0x10;
/// FIN, SYN, RST and ACK.
const TCP_CONTROL: u128 = 0x17;

pub(super) struct Folder<'a> {
    pub cache: &'a mut Cache,
    pub leases: &'a Leases<'a>,
    /// Its first lane holds the key of the present pass.
    pub lookups: &'a mut Lookups,
    pub vlan_limit: usize,
}

/// A packet on its way.
struct Walk {
    packet: Packet,
    retag: Retag,
    flows: ArrayVec<FlowRef, MAX_PASSES>,
    leases: ArrayVec<Lease, MAX_LEASES>,
    /// The tracker's answer and the zone, once a pass has those.
    tracked: Option<(Tracked, u16)>,
}

/// How a pass ends.
enum Next {
    Pass {
        recirc_id: u32,
        hashes: bool,
    },
    /// With the word of what is left to do.
    Exit(u32),
}

/// Whether a packet's connection, if it is established, stays so.
#[inline]
pub(super) fn is_plain(key: &Key) -> bool {
    let is_ip = matches!(key.get(slot::ETH_TYPE) as u16, eth_type::IPV4 | eth_type::IPV6);
    let has_plain_flags = match key.get(slot::NW_PROTO) as u8 {
        ip_proto::TCP => key.get(slot::TCP_FLAGS) & TCP_CONTROL == TCP_ACK,
        protocol => protocol == ip_proto::UDP,
    };
    is_ip && has_plain_flags && key.get(slot::NW_FRAG) == 0 && key.get(slot::IPV6_EXTHDR) == 0
}

impl Folder<'_> {
    /// `packet` is [plain](is_plain), has `key`, and has hit the megaflow `first`. None if its
    /// connections are not all established, or if it does what cannot be folded.
    pub fn fold(&mut self, packet: &Packet, key: &Key, first: FlowId) -> Option<(Entry, Overflow)> {
        let plain = PlainPacket::check(packet)?;
        let mut walk = Walk {
            packet: packet.duplicate().ok()?,
            retag: Retag::default(),
            flows: ArrayVec::new(),
            leases: ArrayVec::new(),
            tracked: None,
        };
        self.lookups.keys[0] = *key;
        let mut id = first;
        let exit = loop {
            self.ignores_push(id).then_some(())?;
            walk.flows.try_push(FlowRef::new(self.cache, id, walk.retag.growth())).ok()?;
            let list = self.cache.compiled(id).list;
            // Only the first pass's samples see the packet before the rewrite.
            (list & SAMPLES == 0 || walk.flows.len() == 1).then_some(())?;
            // The drop monitor learns of a drop from its megaflow, even if a sample comes first.
            (list & DROP_ONLY == 0).then_some(())?;
            match self.run(list & !SAMPLES, &mut walk)? {
                Next::Exit(exit) => break exit,
                Next::Pass { recirc_id, hashes } => {
                    self.extract(&walk, key, recirc_id, hashes);
                    id = self.look_up()?;
                }
            }
        };
        walk.leases.first()?;
        let (mut entry, mut overflow) = entry::assemble(key, &walk.flows, &walk.leases);
        entry.exit = exit;
        (entry.rewrite, overflow.ipv6) = walk.rewrite(packet, plain, key)?;
        Some((entry, overflow))
    }

    fn ignores_push(&mut self, id: FlowId) -> bool {
        let key = &mut self.lookups.keys[0];
        if key.get(slot::NW_PROTO) != ip_proto::TCP.into() {
            return true;
        }
        key.bytes_mut(slot::TCP_FLAGS)[1] ^= TCP_PUSH;
        self.cache.matches(id, key)
    }

    fn run(&self, list: u32, walk: &mut Walk) -> Option<Next> {
        if let ListRef::Output(_) = ListRef::decode(list) {
            return Some(Next::Exit(list));
        }
        let ops = Rc::clone(self.cache.lists().ops(list));
        for (at, op) in ops.iter().enumerate() {
            match *op {
                Op::Edit(ref edit) if is_foldable(edit) => walk.edit(edit)?,
                Op::Track { ref track, keeps } if track.resume.is_none() || !keeps => {
                    let tracked = walk.track(self.leases, track)?;
                    if let Some(recirc_id) = track.resume {
                        walk.tracked = Some((tracked, track.request.zone));
                        return Some(Next::Pass { recirc_id, hashes: false });
                    }
                }
                Op::Recirculate { id, hash } => {
                    return Some(Next::Pass { recirc_id: id, hashes: hash });
                }
                Op::Output { to: Egress::Port { port, queue: 0 }, keeps: false } => {
                    return Some(Next::Exit(lone_output(port)));
                }
                // Drops are explained by their megaflow, and a further pass may need this one's key.
                Op::Drop { .. } => return None,
                _ if ops[at..].iter().any(Op::recirculates) => return None,
                _ => return starting_at(list, at).map(Next::Exit),
            }
        }
        None
    }

    /// Makes the key of the next pass. `first` is that of the first.
    fn extract(&mut self, walk: &Walk, first: &Key, recirc_id: u32, hashes: bool) {
        let key = &mut self.lookups.keys[0];
        packet::extract(walk.packet.data(), first.get(slot::IN_PORT) as u16, self.vlan_limit, key);
        if let mark @ 1.. = first.get(slot::PKT_MARK) {
            key.set(slot::PKT_MARK, mark);
            key.use_block(Block::Headers);
        }
        walk.tracked.iter().for_each(|(tracked, zone)| tracked.write_fields(*zone, key));
        key.set(slot::RECIRC_ID, recirc_id);
        if hashes {
            key.set(slot::DP_HASH, flow_hash(key));
            key.use_block(Block::Headers);
        }
    }

    fn look_up(&mut self) -> Option<FlowId> {
        let (levels, hits) = (Levels::CLASSIFIER_ONLY, &mut Hits::default());
        let missed =
            self.cache.lookup(Implementation::Scalar, levels, self.lookups, Lanes::one(0), hits);
        missed.is_empty().then_some(self.lookups.found[0])
    }
}

/// Whether an edit changes only what both the key and a [`Rewrite`] hold.
fn is_foldable(edit: &Edit) -> bool {
    match edit {
        Edit::Ipv4(header) => header.mask.iter().enumerate().all(|(at, mask)| {
            *mask == 0 || places::IPV4.iter().any(|(_, place)| place.contains(&at))
        }),
        Edit::Ipv6(header) => header.mask[0] & 0xf0 == 0 && header.mask[4..7] == [0; 3],
        Edit::Ethernet(_) | Edit::Transport { .. } | Edit::PushVlan { .. } | Edit::PopVlan => true,
        _ => false,
    }
}

impl Walk {
    fn edit(&mut self, edit: &Edit) -> Option<()> {
        let retag = &mut self.retag;
        match *edit {
            Edit::PushVlan { tpid, tci } => {
                let tag = (u32::from(tpid) << 16 | u32::from(tci)).to_be_bytes();
                retag.pushes.replace(tag).is_none().then_some(())?;
            }
            Edit::PopVlan if Link::parse(self.packet.data(), 1)?.tags == 0 => {}
            Edit::PopVlan if retag.pushes.is_some() => retag.pushes = None,
            Edit::PopVlan if retag.pops => return None,
            Edit::PopVlan => retag.pops = true,
            _ => {}
        }
        edit.apply(&mut self.packet).ok()
    }

    fn track(&mut self, leases: &Leases, track: &Track) -> Option<Tracked> {
        let (tracked, lease) = leases.grant(&mut self.packet, &track.request)?;
        if !self.leases.iter().any(|earlier| lease.repeats(*earlier)) {
            self.leases.try_push(lease).ok()?;
        }
        Some(tracked)
    }

    /// What has been done to the copy of `original`.
    fn rewrite(
        &self,
        original: &Packet,
        plain: PlainPacket,
        key: &Key,
    ) -> Option<(Rewrite, super::rewrite::Ipv6Rewrite)> {
        let is_ipv6 = key.get(slot::ETH_TYPE) == eth_type::IPV6.into();
        let is_udp = key.get(slot::NW_PROTO) == ip_proto::UDP.into();
        debug_assert!(!is_ipv6 || usize::from(plain.transport - plain.network) == IPV6_LEN);
        let layers =
            [(original, 0), (&self.packet, self.retag.growth())].map(|(packet, growth)| {
                let from = |at: u16| &packet.data()[at.wrapping_add_signed(growth.into()).into()..];
                Layers { ip: from(plain.network), transport: from(plain.transport) }
            });
        Rewrite::between(layers, *self.packet.data().first_chunk()?, self.retag, (is_ipv6, is_udp))
    }
}
