//! The loop that runs action lists.
//!
//! No step runs another. One that has more for some packets to do, such as another pass or the rest
//! of the list after a copy, makes that a pending task. So the thread's stack is as deep for the
//! longest list as for the shortest.

use std::rc::Rc;

use arrayvec::ArrayVec;
use flow::{Block, slot};
use packet::{BATCH, Batch, DropReason};

use super::forward::{Forwarder, Pass};
use super::output::length_on_wire;
use super::pending::{Step, Task};
use crate::program::{Op, Program};
use crate::{Meter, Native, Translate, flow_hash};
use megaflow::Lanes;

impl<T: Translate> Forwarder<T> {
    /// Does `first` with `batch`, and then all that is pending. Leaves `batch` empty.
    pub(super) fn run_tasks(&mut self, first: Task, batch: &mut Batch) {
        let mut next = Some(first);
        while let Some(task) = next {
            match task.step {
                Step::Track => self.track_each(task, batch),
                Step::Run { program, at } => match Program::decode(program) {
                    Program::Output(port) => self.send_to_port(port, batch, task.pass),
                    Program::List(_) => self.run_list(program, at, task, batch),
                },
            }
            next = self.pending.pop(batch);
        }
    }

    #[inline(always)]
    fn run_list(&mut self, program: u32, mut at: u32, task: Task, batch: &mut Batch) {
        let (ops, pass) = (Rc::clone(self.flows.programs.ops(program)), task.pass);
        let from = |at| Task { step: Step::Run { program, at }, ..task };
        while !batch.is_empty() {
            match ops[at as usize] {
                Op::Edit(ref edit) => batch.retain(|packet| {
                    edit.apply(packet).inspect_err(|why| self.lose(pass, *why, packet)).is_ok()
                }),
                Op::Meter(ref meter) => self.police(meter, batch, pass),
                Op::Sample(ref sample) => self.sample(sample, batch),
                Op::Track { ref track, keeps } => {
                    self.track(track, keeps, [from(at), from(at + 1)], batch);
                }
                Op::Encapsulate(ref native) => {
                    self.encapsulate(native, [from(at), from(at + 1)], batch);
                }
                Op::Output { ref to, keeps: false } => self.output(to, batch, pass),
                Op::Output { ref to, keeps: true } => {
                    let mut copies = self.duplicate(batch, pass);
                    self.output(to, &mut copies, pass);
                }
                Op::Fork { resume } => {
                    let mut copies = self.duplicate(batch, pass);
                    self.pending.push(from(resume), batch.drain());
                    batch.append(&mut copies);
                }
                Op::Upcall(ref cookie) => self.upcall(cookie, batch, pass),
                Op::Deliver(ref sink) => self.deliver(sink, batch, pass),
                Op::Wait(ref wait) => self.wait(wait, batch, pass),
                Op::Recirculate { id, hash } => self.recirculate(|_| id, hash, &task, batch),
                Op::CheckLength { len, longer, other } => {
                    let is_long = |lane: usize| length_on_wire(&batch[lane], pass) > len.into();
                    let long = Lanes::first(batch.len()).those(is_long);
                    let id = |lane| if long.contains(lane) { longer } else { other };
                    self.recirculate(id, false, &task, batch);
                }
                Op::Decapsulate { port, protocol } => self.decapsulate(port, protocol, batch, pass),
                Op::Drop { reason, is_announced: false } => self.drop_all(batch, pass, reason),
                Op::Drop { reason, is_announced: true } => {
                    self.count_drops(pass, reason, batch.len());
                    batch.clear();
                }
            }
            at += 1;
        }
    }

    fn police(&self, meter: &Meter, batch: &mut Batch, pass: Pass) {
        let (before, is_watched) = (batch.len(), self.ports.witness.wants_drops(pass.in_port));
        meter.police(batch, self.flows.now, |packet| {
            if is_watched {
                self.show_drop(pass, DropReason::Meter, packet);
            }
        });
        self.count_drops(pass, DropReason::Meter, before - batch.len());
    }

    /// `id` gives each lane's `recirc_id`.
    #[inline(never)]
    fn recirculate(
        &mut self,
        id: impl Fn(usize) -> u32,
        hash: bool,
        task: &Task,
        batch: &mut Batch,
    ) {
        self.go_round(batch, task.pass, |lane, key| {
            task.connection.iter().for_each(|connection| connection.write(key));
            key.set(slot::RECIRC_ID, id(lane));
            if hash {
                key.set(slot::DP_HASH, flow_hash(key));
                key.use_block(Block::Headers);
            }
        });
    }

    /// Leaves the outer packets in `batch`, or pending if that is better. The tasks lead to this
    /// step and to the next.
    #[inline(never)]
    fn encapsulate(&mut self, native: &Native, [this, next]: [Task; 2], batch: &mut Batch) {
        // One frame can take thousands of buffers, so its segments are sent before the next is cut.
        if let Some(lane) = batch.iter().position(|packet| packet.gso().is_some()) {
            self.postpone(this, lane + 1, batch);
        }
        self.on_wire(batch, this.pass, |forwarder, batch| {
            forwarder.wrap(&native.headers, batch, this.pass, |forwarder, outer| {
                forwarder.encapsulated.extend(outer.drain());
            });
        });
        if self.encapsulated.len() <= BATCH && this.pass.datagram.is_none() {
            batch.extend(self.encapsulated.drain(..));
        } else {
            let pass = Pass { datagram: None, ..next.pass };
            self.pending.push_many(Task { pass, ..next }, &mut self.encapsulated);
        }
    }

    /// Takes the packets from lane `first` on out of `batch`, to do `task` later.
    pub(super) fn postpone(&mut self, task: Task, first: usize, batch: &mut Batch) {
        let behind: ArrayVec<_, BATCH> = (first..batch.len()).filter_map(|_| batch.pop()).collect();
        self.pending.push(task, behind.into_iter().rev());
    }

    pub(super) fn duplicate(&mut self, batch: &Batch, pass: Pass) -> Batch {
        self.work += batch.len();
        self.ports.make_room_for(batch);
        let count = |&reason: &DropReason| self.count_drops(pass, reason, 1);
        batch.iter().filter_map(|packet| packet.duplicate().inspect_err(count).ok()).collect()
    }
}
