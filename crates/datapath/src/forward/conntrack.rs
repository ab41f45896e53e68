//! The `ct` action.

use arrayvec::ArrayVec;
use conntrack::{Conntrack, Reassembly, Request, Tracked, Verdict};
use megaflow::{Lanes, Millis, Track};
use packet::{BATCH, Batch};

use super::pass::Pass;
use super::pending::{Pending, Step, Task};
use crate::action_list::{ActionLists, Op};
use crate::ports::Ports;

/// What the tracker has said of the packets that go on, each with its zone and its next pass.
pub(super) type Results = ArrayVec<(Tracked, u16, u32), BATCH>;

/// The `ct` that a list of the shape [`TRACKS`](crate::action_list::TRACKS) ends with.
#[inline(always)]
fn last_track(lists: &ActionLists, list: u32) -> &Track {
    match lists.ops(list).last() {
        Some(Op::Track { track, .. }) => track,
        _ => unreachable!("a list's shape follows from its steps"),
    }
}

pub(super) struct Tracker<'a> {
    pub conntrack: &'a Conntrack,
    /// For counting drops.
    pub ports: &'a Ports,
    pub now: Millis,
}

impl Tracker<'_> {
    /// Runs one `ct` for a batch, and gives a result to each packet that it leaves there. `task`
    /// leads to this step.
    ///
    /// A fragment must go to reassembly, but no packet may overtake another. So the batch is cut
    /// before its first fragment, and the rest repeats the step later. A fragment that is first in
    /// its batch is dealt with now, alone.
    #[inline(always)]
    pub fn track(
        &self,
        track: &Track,
        task: Task,
        pending: &mut Pending,
        results: &mut Results,
        batch: &mut Batch,
    ) {
        let done = self.track_until_fragment(|_| track, results, batch, task.pass);
        if results.len() < batch.len() {
            pending.postpone(task, results.len() + usize::from(done == 0), batch);
            if done == 0 {
                self.reassemble(track, task, pending, results, batch);
            }
        }
    }

    /// Like [`Self::track`] for a [`Step::Track`], in which each packet has a `ct` of its own.
    #[inline(always)]
    pub fn track_each(
        &self,
        stored: &ActionLists,
        task: Task,
        pending: &mut Pending,
        results: &mut Results,
        batch: &mut Batch,
    ) {
        let lists: ArrayVec<_, BATCH> = pending.pop_lists(batch.len()).collect();
        let tracks: ArrayVec<_, BATCH> = lists.iter().map(|it| last_track(stored, *it)).collect();
        let done = self.track_until_fragment(|lane| tracks[lane], results, batch, task.pass);
        if let Some(&list) = lists.get(done) {
            // The fragment goes alone, between the packets before it and those behind it.
            pending.push_lists(lists[done + 1..].iter().copied());
            pending.postpone(task, results.len() + 1, batch);
            let at = stored.ops(list).len() as u32 - 1;
            pending.postpone(Task { step: Step::Run { list, at }, ..task }, results.len(), batch);
        }
    }

    /// Tracks the packets up to the first fragment, and returns how many those were. The ones that
    /// are refused leave `batch`, and each of the others gets a result.
    #[inline(always)]
    fn track_until_fragment<'t>(
        &self,
        track: impl Fn(usize) -> &'t Track,
        results: &mut Results,
        batch: &mut Batch,
        pass: Pass,
    ) -> usize {
        let (mut refused, mut reasons) = (Lanes::NONE, ArrayVec::<_, BATCH>::new());
        let request = |lane| -> &Request { &track(lane).request };
        let done = self.conntrack.track(batch, request, self.now, |lane, verdict| {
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
                pass.drop_one(self.ports, reason, &batch[lane]);
            }
            let mut lanes = 0..;
            batch.retain(|_| lanes.next().is_some_and(|lane| !refused.contains(lane)));
        }
        done
    }

    /// Offers the fragment that is alone in `batch` for reassembly. If it completes its datagram,
    /// that will do `task`. A fragment that reassembly declines stays, as an invalid packet.
    #[cold]
    fn reassemble(
        &self,
        track: &Track,
        task: Task,
        pending: &mut Pending,
        results: &mut Results,
        batch: &mut Batch,
    ) {
        let (zone, pass) = (track.request.zone, task.pass);
        match self.conntrack.fragments.reassemble(&batch[0], pass.in_port, zone, self.now) {
            Ok(Reassembly::Declined) => {
                results.push((Tracked::INVALID, zone, track.resume.unwrap_or(0)));
                return;
            }
            Ok(Reassembly::Waiting) => {}
            Ok(Reassembly::Complete(whole, datagram)) => {
                let pass = Pass { datagram: Some(datagram), ..pass };
                pending.push(Task { pass, ..task }, [whole].into_iter());
            }
            Err(reason) => pass.drop_one(self.ports, reason, &batch[0]),
        }
        batch.clear();
    }
}
