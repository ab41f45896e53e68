//! Sorts a batch into groups that each run one action list, without reordering any flow.
//!
//! Groups run one after the other, each to the end of all its passes. A packet joins the group of its
//! list unless an earlier packet of its flow is in a later group, and then starts a new one. So
//! mixed traffic runs in few, large groups, and only a flow that alternates is taken apart.

use arrayvec::ArrayVec;
use flow::{Block, Key, slot};
use megaflow::{LANES, Lanes, fold};
use packet::{Batch, Packet};

use super::pass::{CtMetadata, Pass};
use super::pending::{Pending, Step, Task};
use crate::action_list::{ActionLists, BRANCHES, ListRef, Op, RECIRCULATES, SHAPE, TRACKS};
use crate::ports::Ports;

/// Flows that share one of these are kept in order together, which at worst makes a group more.
const FLOW_SLOTS: usize = 1024;

/// A hash of what all packets of a flow have in common: its addresses, and its ports if asked.
#[inline(always)]
fn flow_slot(key: &Key, with_ports: bool) -> usize {
    const SPREAD: u64 = 0x9e37_79b9_7f4a_7c15;
    let word = |slot| key.get(slot) as u64;
    let ports = if with_ports { word(slot::TP_SRC) << 16 | word(slot::TP_DST) } else { 0 };
    let mut hosts = word(slot::NW_SRC) << 32 | word(slot::NW_DST);
    if key.has_block(Block::Headers) {
        hosts ^= word(slot::IPV6_SRC) ^ word(slot::IPV6_DST).rotate_left(32);
    }
    fold(hosts ^ ports.rotate_left(13) ^ SPREAD, SPREAD) as usize % FLOW_SLOTS
}

/// Groups are numbered from one. Zero stands for the lone outputs, which are sent before any runs.
struct Groups {
    /// Each one's list, or [`TRACKS`] for all lists of that shape.
    groups: ArrayVec<(u32, Lanes), LANES>,
    /// A guess at each list's latest group. A wrong one only makes a group more.
    guesses: [u8; 256],
    tracks: u8,
}

impl Groups {
    /// Puts a packet in a group whose number is at least `earliest`, and returns that number.
    #[inline(always)]
    fn join(&mut self, lane: usize, list: u32, earliest: u8) -> u8 {
        let (list, guess) = match list & SHAPE {
            TRACKS => (TRACKS, &mut self.tracks),
            _ => (list, &mut self.guesses[usize::from(list as u8)]),
        };
        match self.groups.get_mut(usize::from(*guess).wrapping_sub(1)) {
            Some((known, lanes)) if *known == list && *guess >= earliest => lanes.insert(lane),
            _ => {
                self.groups.push((list, Lanes::one(lane)));
                *guess = self.groups.len() as u8;
            }
        }
        *guess
    }

    /// Gives a packet a group that no other joins.
    fn isolate(&mut self, lane: usize) -> u8 {
        self.groups.push((u32::MAX, Lanes::one(lane)));
        self.groups.len() as u8
    }
}

/// A batch whose packets cannot all run one action list together.
pub(super) struct MixedBatch<'a> {
    /// Each packet's action list and key.
    pub lists: &'a [u32; LANES],
    pub keys: &'a [Key; LANES],
    pub stored: &'a ActionLists,
    pub pass: Pass,
}

impl MixedBatch<'_> {
    /// Sends the lone outputs that need not wait, leaves the first group in `batch` and returns its
    /// task. The other groups become pending. Without `ORDERED`, the caller knows that no order of
    /// groups can reorder a flow, and flows are not told apart.
    ///
    /// The first loop gives each packet a group no earlier than that of its flow's previous packet.
    /// The second pushes the groups, the last first, since pending tasks are a stack.
    pub fn split<const ORDERED: bool>(
        &self,
        batch: &mut Batch,
        ports: &mut Ports,
        pending: &mut Pending,
    ) -> Option<Task> {
        let Self { lists, keys, pass, .. } = *self;
        let mut groups = Groups { groups: ArrayVec::new(), guesses: [0; 256], tracks: 0 };
        // The packets that wait, each with the lane that it had.
        let mut held = ArrayVec::<(Option<Packet>, usize), LANES>::new();
        // Only the first fragment has ports.
        let with_ports = ORDERED && keys[..batch.len()].iter().all(|it| it.get(slot::NW_FRAG) == 0);
        // The group of each flow's latest packet.
        let mut latest = [0u8; FLOW_SLOTS];
        for (lane, (packet, &list)) in batch.drain().zip(lists).enumerate() {
            let flow = ORDERED.then(|| flow_slot(&keys[lane], with_ports));
            let after = flow.map_or(0, |flow| latest[flow]);
            if let (ListRef::Output(port), 0) = (ListRef::decode(list), after) {
                ports.push(port, packet);
                continue;
            }
            let packet = match list & SHAPE {
                TRACKS => self.edit_before_tracking(list, packet, ports),
                _ => Some(packet),
            };
            if packet.is_none() {
                continue;
            }
            let group = if needs_ct_metadata(list, &keys[lane]) {
                groups.isolate(held.len())
            } else {
                groups.join(held.len(), list, after + u8::from(list & SHAPE == BRANCHES))
            };
            flow.into_iter().for_each(|flow| latest[flow] = group);
            held.push((packet, lane));
        }
        for (index, &(group, lanes)) in groups.groups.iter().enumerate().rev() {
            let first = held[lanes.clone().next()?].1;
            let (list, key) = (lists[first], &keys[first]);
            let mut task = Task::run(list, pass);
            if group == TRACKS {
                task.step = Step::Track;
                pending.push_lists(lanes.map(|lane| lists[held[lane].1]));
            } else if needs_ct_metadata(list, key) {
                task.ct_metadata = Some(CtMetadata::of(key));
            }
            let packets = lanes.filter_map(|lane| held[lane].0.take());
            if index == 0 {
                batch.extend(packets);
                return Some(task);
            }
            pending.push(task, packets);
        }
        None
    }

    /// Runs all but the last step of a list of the shape [`TRACKS`]. None if the packet is lost.
    ///
    /// It takes the packet by value. A reference would keep the caller's in memory, for all packets.
    #[inline(never)]
    fn edit_before_tracking(&self, list: u32, mut packet: Packet, ports: &Ports) -> Option<Packet> {
        let edited = self.stored.ops(list).iter().try_for_each(|op| match op {
            Op::Edit(edit) => edit.apply(&mut packet),
            _ => Ok(()),
        });
        edited
            .inspect_err(|reason| self.pass.drop_one(ports, *reason, &packet))
            .ok()
            .map(|()| packet)
    }
}

/// Such a packet goes alone, so that its conntrack metadata can follow it through copies and drops.
#[inline(always)]
fn needs_ct_metadata(list: u32, key: &Key) -> bool {
    list & RECIRCULATES != 0 && key.has_block(Block::Conntrack)
}
