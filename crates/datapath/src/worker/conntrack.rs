//! The `ct` action, and the pass that follows it.

use arrayvec::ArrayVec;
use conntrack::{Reassembly, Request, Tracked, Verdict};
use flow::{Block, Key, Slot, slot};
use packet::{BATCH, Batch, DropReason};

use super::forward::{Forwarder, Pass};
use super::pending::{Step, Task};
use crate::program::{Op, Programs};
use crate::{Track, Translate};
use megaflow::Lanes;

/// What the tracker has said of the packets that go on, each with its zone and its next pass.
type Results = ArrayVec<(Tracked, u16, u32), BATCH>;

/// What a key says of its packet's connection.
#[derive(Clone, Copy)]
pub(super) struct Carried {
    in_core: [u16; Self::IN_CORE.len()],
    block: [u64; Block::Conntrack.words().end - Block::Conntrack.words().start],
}

impl Carried {
    const IN_CORE: [Slot; 3] = [slot::CT_STATE, slot::CT_ZONE, slot::CT_NW_PROTO];

    pub fn of(key: &Key) -> Self {
        let block = std::array::from_fn(|index| key.words[Block::Conntrack.words()][index]);
        Self { in_core: Self::IN_CORE.map(|slot| key.get(slot) as u16), block }
    }

    pub fn write(&self, key: &mut Key) {
        Self::IN_CORE.into_iter().zip(self.in_core).for_each(|(slot, value)| key.set(slot, value));
        key.words[Block::Conntrack.words()].copy_from_slice(&self.block);
        key.use_block(Block::Conntrack);
    }
}

/// Writes to a key whose connection fields are zero.
#[inline(always)]
fn store(tracked: &Tracked, zone: u16, key: &mut Key) {
    key.set(slot::CT_STATE, tracked.state);
    key.set(slot::CT_ZONE, zone);
    key.set(slot::CT_MARK, tracked.mark);
    key.set(slot::CT_LABEL, tracked.label);
    key.use_block(Block::Conntrack);
    let Some(tuple) = &tracked.original else { return };
    let [source_port, destination_port] = if tuple.is_icmp() {
        tuple.icmp().map(u16::from)
    } else {
        [tuple.source_port, tuple.destination_port]
    };
    key.set(slot::CT_NW_PROTO, tuple.protocol);
    key.set(slot::CT_TP_SRC, source_port);
    key.set(slot::CT_TP_DST, destination_port);
    if tuple.ipv6 {
        key.set(slot::CT_IPV6_SRC, tuple.source);
        key.set(slot::CT_IPV6_DST, tuple.destination);
    } else {
        key.set(slot::CT_NW_SRC, tuple.source);
        key.set(slot::CT_NW_DST, tuple.destination);
    }
}

/// The `ct` that a program of the shape [`TRACKS`](crate::program::TRACKS) ends with.
#[inline(always)]
fn last_track(programs: &Programs, program: u32) -> &Track {
    match programs.ops(program).last() {
        Some(Op::Track { track, .. }) => track,
        _ => unreachable!("a program's shape follows from its steps"),
    }
}

impl<T: Translate> Forwarder<T> {
    /// Leaves in `batch` the packets that go straight on to the next step. The tasks lead to this
    /// step and to the next.
    #[inline(never)]
    pub(super) fn track(
        &mut self,
        track: &Track,
        keeps: bool,
        [this, next]: [Task; 2],
        batch: &mut Batch,
    ) {
        let (mut results, pass) = (Results::new(), this.pass);
        let done = self.consult(|_| track, &mut results, batch, pass);
        if results.len() < batch.len() {
            // A fragment is dealt with when it is the first, so that no packet overtakes another.
            self.postpone(this, results.len() + usize::from(done == 0), batch);
            if done == 0 && !self.reassemble(track, this, &mut results, batch) {
                return;
            }
        }
        if track.resume.is_none() {
            return;
        }
        if keeps {
            // A copy that cannot be made ends the run, so that lanes and results stay in step.
            let mut copies: Batch = batch.iter().map_while(|it| it.duplicate().ok()).collect();
            self.count_drops(pass, DropReason::NoBuffer, batch.len() - copies.len());
            self.pending.push(next, batch.drain());
            batch.append(&mut copies);
        }
        self.resume(&results, batch, pass);
    }

    /// Does a [`Step::Track`], and leaves `batch` empty.
    #[inline(never)]
    pub(super) fn track_each(&mut self, task: Task, batch: &mut Batch) {
        let programs: ArrayVec<_, BATCH> = self.pending.pop_programs(batch.len()).collect();
        let (mut results, lists) = (Results::new(), &self.flows.programs);
        let tracks: ArrayVec<_, BATCH> = programs.iter().map(|it| last_track(lists, *it)).collect();
        let done = self.consult(|lane| tracks[lane], &mut results, batch, task.pass);
        drop(tracks);
        if let Some(&program) = programs.get(done) {
            // The fragment goes alone, between the packets before it and those behind it.
            self.pending.push_programs(programs[done + 1..].iter().copied());
            self.postpone(task, results.len() + 1, batch);
            let at = self.flows.programs.ops(program).len() as u32 - 1;
            self.postpone(Task { step: Step::Run { program, at }, ..task }, results.len(), batch);
        }
        self.resume(&results, batch, task.pass);
    }

    /// Tracks the packets up to the first fragment, and returns how many those were. The ones that
    /// are refused leave `batch`, and each of the others gets a result.
    #[inline(always)]
    fn consult<'t>(
        &self,
        track: impl Fn(usize) -> &'t Track,
        results: &mut Results,
        batch: &mut Batch,
        pass: Pass,
    ) -> usize {
        let (mut refused, mut reasons) = (Lanes::NONE, ArrayVec::<_, BATCH>::new());
        let request = |lane| -> &Request { &track(lane).request };
        let done = self.conntrack.track(batch, request, self.flows.now, |lane, verdict| {
            let Track { request, resume } = track(lane);
            match verdict {
                Verdict::Pass(tracked) => {
                    results.push((tracked, request.zone, resume.unwrap_or(0)))
                }
                Verdict::Drop(reason) => {
                    refused.insert(lane);
                    reasons.push(reason);
                }
            }
        });
        if !refused.is_empty() {
            for (lane, reason) in refused.zip(reasons) {
                self.lose(pass, reason, &batch[lane]);
            }
            let mut lanes = 0..;
            batch.retain(|_| lanes.next().is_some_and(|lane| !refused.contains(lane)));
        }
        done
    }

    /// Offers the fragment that is alone in `batch` for reassembly. If it completes its datagram,
    /// that will do `task`. Returns true if the fragment stays, as an invalid packet.
    #[cold]
    fn reassemble(
        &mut self,
        track: &Track,
        task: Task,
        results: &mut Results,
        batch: &mut Batch,
    ) -> bool {
        let (zone, pass) = (track.request.zone, task.pass);
        match self.conntrack.fragments.reassemble(&batch[0], pass.in_port, zone, self.flows.now) {
            Ok(Reassembly::Declined) => {
                results.push((Tracked::INVALID, zone, track.resume.unwrap_or(0)));
                return true;
            }
            Ok(Reassembly::Waiting) => {}
            Ok(Reassembly::Complete(whole, datagram)) => {
                let pass = Pass { datagram: Some(datagram), ..pass };
                self.pending.push(Task { pass, ..task }, [whole].into_iter());
            }
            Err(reason) => self.lose(pass, reason, &batch[0]),
        }
        batch.clear();
        false
    }

    /// Sends tracked packets into the pass that sees their state.
    #[inline(always)]
    fn resume(&mut self, results: &Results, batch: &mut Batch, pass: Pass) {
        if !batch.is_empty() {
            self.go_round(batch, pass, |lane, key| {
                let (tracked, zone, id) = &results[lane];
                key.set(slot::RECIRC_ID, *id);
                store(tracked, *zone, key);
            });
        }
    }
}
