//! Sorts a batch into groups that each run one program, without reordering any flow.
//!
//! Groups run one after the other, each to the end of all its passes. A packet joins the group of its
//! program unless an earlier packet of its flow is in a later group, and then starts a new one. So
//! mixed traffic runs in few, large groups, and only a flow that alternates is taken apart.

use arrayvec::ArrayVec;
use flow::{Block, Key, slot};
use packet::{Batch, Packet};

use super::conntrack::Carried;
use super::forward::{Forwarder, Pass};
use super::pending::{Step, Task};
use crate::Translate;
use crate::program::{BRANCHES, Op, Program, RECIRCULATES, SHAPE, TRACKS};
use megaflow::fold;
use megaflow::{LANES, Lanes};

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
    /// Each one's program, or [`TRACKS`] for all programs of that shape.
    groups: ArrayVec<(u32, Lanes), LANES>,
    /// A guess at each program's latest group. A wrong one only makes a group more.
    guesses: [u8; 256],
    tracks: u8,
}

impl Groups {
    /// Puts a packet in a group whose number is at least `earliest`, and returns that number.
    #[inline(always)]
    fn join(&mut self, lane: usize, program: u32, earliest: u8) -> u8 {
        let (program, guess) = match program & SHAPE {
            TRACKS => (TRACKS, &mut self.tracks),
            _ => (program, &mut self.guesses[usize::from(program as u8)]),
        };
        match self.groups.get_mut(usize::from(*guess).wrapping_sub(1)) {
            Some((known, lanes)) if *known == program && *guess >= earliest => lanes.insert(lane),
            _ => {
                self.groups.push((program, Lanes::one(lane)));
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

impl<T: Translate> Forwarder<T> {
    /// Sends the lone outputs that need not wait, leaves the first group in `batch` and returns its
    /// task. The other groups become pending. Unless `ORDERED`, no order of groups harms a flow.
    pub(super) fn group<const ORDERED: bool>(
        &mut self,
        programs: &[u32; LANES],
        batch: &mut Batch,
        pass: Pass,
    ) -> Option<Task> {
        let mut groups = Groups { groups: ArrayVec::new(), guesses: [0; 256], tracks: 0 };
        // The packets that wait, each with the lane that it had.
        let mut held = ArrayVec::<(Option<Packet>, usize), LANES>::new();
        let keys = &self.lookups.keys;
        // Only the first fragment has ports.
        let with_ports = ORDERED && keys[..batch.len()].iter().all(|it| it.get(slot::NW_FRAG) == 0);
        // The group of each flow's latest packet.
        let mut latest = [0u8; FLOW_SLOTS];
        for (lane, (mut packet, &program)) in batch.drain().zip(programs).enumerate() {
            let flow = ORDERED.then(|| flow_slot(&keys[lane], with_ports));
            let after = flow.map_or(0, |flow| latest[flow]);
            if let (Program::Output(port), 0) = (Program::decode(program), after) {
                self.ports.push(port, packet);
                continue;
            }
            if program & SHAPE == TRACKS && !self.edit_before_tracking(program, &mut packet, pass) {
                continue;
            }
            let group = if carries_connection(program, &keys[lane]) {
                groups.isolate(held.len())
            } else {
                groups.join(held.len(), program, after + u8::from(program & SHAPE == BRANCHES))
            };
            flow.into_iter().for_each(|flow| latest[flow] = group);
            held.push((Some(packet), lane));
        }
        for (index, &(group, lanes)) in groups.groups.iter().enumerate().rev() {
            let first = held[lanes.clone().next()?].1;
            let (program, key) = (programs[first], &keys[first]);
            let mut task = Task::run(program, pass);
            if group == TRACKS {
                task.step = Step::Track;
                self.pending.push_programs(lanes.map(|lane| programs[held[lane].1]));
            } else if carries_connection(program, key) {
                task.connection = Some(Carried::of(key));
            }
            let packets = lanes.filter_map(|lane| held[lane].0.take());
            if index == 0 {
                batch.extend(packets);
                return Some(task);
            }
            self.pending.push(task, packets);
        }
        None
    }

    /// Runs all but the last step of a program of the shape [`TRACKS`]. False if the packet is lost.
    #[inline]
    fn edit_before_tracking(&self, program: u32, packet: &mut Packet, pass: Pass) -> bool {
        let edited = self.flows.programs.ops(program).iter().try_for_each(|op| match op {
            Op::Edit(edit) => edit.apply(packet),
            _ => Ok(()),
        });
        edited.inspect_err(|reason| self.lose(pass, *reason, packet)).is_ok()
    }
}

/// Such a packet goes alone, so that its connection can follow it through copies and drops.
#[inline(always)]
fn carries_connection(program: u32, key: &Key) -> bool {
    program & RECIRCULATES != 0 && key.has_block(Block::Conntrack)
}
