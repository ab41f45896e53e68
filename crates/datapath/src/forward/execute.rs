//! The loop that runs action lists.
//!
//! No step runs another. One that has more for some packets to do, such as another pass or the rest
//! of the list after a copy, makes that a pending task. So the thread's stack is as deep for the
//! longest list as for the shortest.

use std::rc::Rc;

use flow::{Block, slot};
use megaflow::{Lanes, Port, Track, Translate, flow_hash};
use packet::{BATCH, Batch, DropReason};
use tunnel::{Protocol, flags};

use super::balance::balance;
use super::conntrack::{Results, Tracker};
use super::output::{self, length_on_wire, on_wire};
use super::pass::Pass;
use super::pending::{Step, Task};
use super::{Forwarder, tunnel::decapsulate};
use crate::action_list::{Egress, ListRef, Op, TunnelOp};
use crate::drop_monitor::TracePoint;

impl<T: Translate> Forwarder<T> {
    /// Does `first` with `batch`, and then all that is pending. Leaves `batch` empty.
    pub(super) fn run_tasks(&mut self, first: Task, batch: &mut Batch) {
        let mut next = Some(first);
        while let Some(task) = next {
            match task.step {
                Step::Track => self.track_each(task, batch),
                Step::Run { list, at } => match ListRef::decode(list) {
                    ListRef::Output(port) => {
                        output::send_to_port(&mut self.ports, port, batch, task.pass);
                    }
                    ListRef::Stored(_) => self.run_list(list, at, task, batch),
                },
            }
            next = self.pending.pop(batch);
        }
    }

    /// Runs a stored list from its step `at` on, each step for the whole batch, until no packet is
    /// left in `batch`. A step may take packets out to go on later: it is given `from(at)` for those
    /// that must repeat it, and `from(at + 1)` for those that are past it.
    #[inline(always)]
    fn run_list(&mut self, list: u32, mut at: u32, task: Task, batch: &mut Batch) {
        let (ops, pass) = (Rc::clone(self.flows.table.backend.lists().ops(list)), task.pass);
        let from = |at| Task { step: Step::Run { list, at }, ..task };
        while !batch.is_empty() {
            match ops[at as usize] {
                Op::Edit(ref edit) => batch.retain(|packet| {
                    let edited = edit.apply(packet);
                    edited.inspect_err(|why| pass.drop_one(&self.ports, *why, packet)).is_ok()
                }),
                Op::SetMark(mark) => batch.iter_mut().for_each(|packet| packet.set_mark(mark)),
                Op::Meter(ref meter) => output::police(&self.ports, meter, batch, pass, self.now),
                Op::Sample(ref sample) => self.sampler.sample(sample, batch, self.now),
                Op::Track { ref track, keeps } => {
                    self.track(track, keeps, [from(at), from(at + 1)], batch);
                }
                Op::Encapsulate(ref tunnel) => {
                    self.encapsulate(tunnel, [from(at), from(at + 1)], batch);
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
                Op::Upcall(ref cookie) => {
                    output::upcall(&self.ports, &self.upcalls, cookie, batch, pass);
                }
                Op::Punt(ref handler, cause) => {
                    output::punt(&self.ports, &**handler, cause, batch, pass);
                }
                Op::AwaitNeighbour(ref queue, ref wait) => {
                    output::await_neighbour(&self.ports, queue, wait, batch, pass, self.now);
                }
                Op::Recirculate { id, hash } => self.recirculate_to(|_| id, hash, &task, batch),
                Op::CheckLength { len, longer, other } => {
                    let is_long = |lane: usize| length_on_wire(&batch[lane], pass) > len.into();
                    let long = Lanes::first(batch.len()).those(is_long);
                    let id = |lane| if long.contains(lane) { longer } else { other };
                    self.recirculate_to(id, false, &task, batch);
                }
                Op::Decapsulate { port, protocol } => {
                    self.cut_train(from(at), batch);
                    self.decapsulate(port, protocol, batch, pass);
                }
                Op::Drop { reason, is_recorded: false } => {
                    pass.drop_all(&self.ports, reason, batch)
                }
                Op::Drop { reason, is_recorded: true } => {
                    pass.count_drops(&self.ports, reason, batch.len());
                    batch.clear();
                }
            }
            at += 1;
        }
    }

    fn duplicate(&mut self, batch: &Batch, pass: Pass) -> Batch {
        self.work += batch.len();
        self.ports.make_room_for(batch);
        let count = |&reason: &DropReason| pass.count_drops(&self.ports, reason, 1);
        batch.iter().filter_map(|packet| packet.duplicate().inspect_err(count).ok()).collect()
    }

    /// Leaves `batch` empty.
    #[inline]
    fn output(&mut self, to: &Egress, batch: &mut Batch, pass: Pass) {
        let ports = &mut self.ports;
        match *to {
            Egress::Port { port, queue } => {
                on_wire(ports, batch, pass, |ports, batch| ports.enqueue(port, queue, batch));
            }
            Egress::Truncated { port, queue, len } => {
                on_wire(ports, batch, pass, |ports, batch| {
                    output::truncate(ports, port, queue, len, batch, pass);
                })
            }
            Egress::Bond { ref balancer, queue, len } => {
                on_wire(ports, batch, pass, |ports, batch| {
                    balance(ports, &mut self.bond_counters, balancer, queue, len, batch, pass);
                })
            }
            Egress::KernelTunnel { ref tunnel, port, is_routed } => {
                self.send_to_kernel_tunnel(tunnel, is_routed.then_some(port), batch, pass);
            }
        }
    }

    /// `id` gives each lane's `recirc_id`.
    #[inline(never)]
    fn recirculate_to(
        &mut self,
        id: impl Fn(usize) -> u32,
        hash: bool,
        task: &Task,
        batch: &mut Batch,
    ) {
        self.recirculate(batch, task.pass, |lane, key| {
            task.ct_metadata.iter().for_each(|metadata| metadata.write(key));
            key.set(slot::RECIRC_ID, id(lane));
            if hash {
                key.set(slot::DP_HASH, flow_hash(key));
                key.use_block(Block::Headers);
            }
        });
    }

    /// The `ct` action. Leaves in `batch` the packets that go straight on to the next step.
    ///
    /// Without a table to resume in, those are all that the tracker accepts. With one, the packets
    /// start another pass. If the list has more steps (`keeps`), copies start that pass instead, and
    /// the originals wait as the task `next`. The task `this` repeats the step, for packets behind a
    /// fragment.
    #[inline(never)]
    fn track(&mut self, track: &Track, keeps: bool, [this, next]: [Task; 2], batch: &mut Batch) {
        let tracker = Tracker { conntrack: &self.conntrack, ports: &self.ports, now: self.now };
        let mut results = Results::new();
        tracker.track(track, this, &mut self.pending, &mut results, batch);
        if track.resume.is_none() || batch.is_empty() {
            return;
        }
        if keeps {
            // A copy that cannot be made ends the run, so that lanes and results stay in step.
            let mut copies: Batch = batch.iter().map_while(|it| it.duplicate().ok()).collect();
            this.pass.count_drops(&self.ports, DropReason::NoBuffer, batch.len() - copies.len());
            self.pending.push(next, batch.drain());
            batch.append(&mut copies);
        }
        self.recirculate_tracked(&results, batch, this.pass);
    }

    /// Does a [`Step::Track`], and leaves `batch` empty.
    #[inline(never)]
    fn track_each(&mut self, task: Task, batch: &mut Batch) {
        let tracker = Tracker { conntrack: &self.conntrack, ports: &self.ports, now: self.now };
        let (mut results, stored) = (Results::new(), self.flows.table.backend.lists());
        tracker.track_each(stored, task, &mut self.pending, &mut results, batch);
        self.recirculate_tracked(&results, batch, task.pass);
    }

    /// Sends tracked packets into the pass that sees their connections' state.
    #[inline(always)]
    fn recirculate_tracked(&mut self, results: &Results, batch: &mut Batch, pass: Pass) {
        if !batch.is_empty() {
            self.recirculate(batch, pass, |lane, key| {
                let (tracked, zone, id) = &results[lane];
                key.set(slot::RECIRC_ID, *id);
                tracked.write_fields(*zone, key);
            });
        }
    }

    /// Leaves the outer packets in `batch`, or pending if they are too many for it.
    #[inline(never)]
    fn encapsulate(&mut self, tunnel: &TunnelOp, [this, next]: [Task; 2], batch: &mut Batch) {
        // One frame can take thousands of buffers, so its segments are sent before the next is cut.
        if let Some(lane) = batch.iter().position(|packet| packet.gso().is_some()) {
            self.pending.postpone(this, lane + 1, batch);
        }
        self.encapsulator.encapsulate(&mut self.ports, tunnel, batch, this.pass, self.now);
        self.return_icmp_errors(tunnel, this.pass);
        let outer = &mut self.encapsulator.outer;
        if outer.len() <= BATCH && this.pass.datagram.is_none() {
            batch.extend(outer.drain(..));
        } else {
            self.pending
                .push_many(Task { pass: Pass { datagram: None, ..next.pass }, ..next }, outer);
        }
    }

    /// Hands the packets to the host's stack through the tunnel's `port`. If that is `None` the tunnel
    /// has no route, and they are dropped.
    #[inline(never)]
    fn send_to_kernel_tunnel(
        &mut self,
        tunnel: &TunnelOp,
        port: Option<Port>,
        batch: &mut Batch,
        pass: Pass,
    ) {
        let Some(port) = port else {
            return on_wire(&mut self.ports, batch, pass, |ports, batch| {
                pass.drop_all(ports, DropReason::NoRoute, batch);
            });
        };
        self.encapsulator.send(&mut self.ports, tunnel, port, batch, pass, self.now);
        self.return_icmp_errors(tunnel, pass);
    }

    /// Forwards the ICMP errors for packets that were too long for a tunnel, as if its far end had
    /// sent them.
    #[inline]
    fn return_icmp_errors(&mut self, tunnel: &TunnelOp, pass: Pass) {
        while let Some(mut errors) = self.encapsulator.take_icmp_errors() {
            let Some((port, mut metadata, options)) = tunnel.headers.return_path() else {
                continue;
            };
            self.flows.long_options.clear();
            let options = self.flows.long_options.store(options);
            metadata.set(flags::LONG_OPTIONS, options.is_digest);
            self.recirculate(&mut errors, pass.on(port), |_, key| {
                metadata.store(key);
                options.write(key);
            });
        }
    }

    /// Cuts the first train of outer datagrams in `batch`. They and the packets behind them are
    /// taken out, to do `this` later.
    #[inline(never)]
    fn cut_train(&mut self, this: Task, batch: &mut Batch) {
        let Some(lane) = batch.iter().position(tunnel::is_train) else { return };
        self.pending.postpone(this, lane + 1, batch);
        let mut datagrams = Vec::new();
        if let Some(Err(reason)) = batch.pop().map(|train| train.finish(|it| datagrams.push(it))) {
            this.pass.count_drops(&self.ports, reason, 1);
        }
        self.pending.push_many(this, &mut datagrams);
    }

    /// Starts the inner packets on their way, as if they had come in on `port`.
    #[inline(never)]
    fn decapsulate(&mut self, port: Port, protocol: Protocol, batch: &mut Batch, pass: Pass) {
        // A kernel tunnel's packets were received on that port to begin with.
        let (is_kernel_tunnel, inside) = (pass.in_port == port, pass.on(port));
        if pass.has_marks {
            // The mark was the outer packet's.
            batch.iter_mut().for_each(|packet| packet.set_mark(0));
        }
        let mut found = Default::default();
        decapsulate(&self.ports, &mut self.flows.long_options, protocol, batch, inside, &mut found);
        if !is_kernel_tunnel {
            self.ports.monitor.capture(port, TracePoint::Received, batch);
        }
        if !batch.is_empty() {
            self.recirculate(batch, inside, |lane, key| {
                let (mut metadata, options) = found[lane];
                metadata.set(flags::KERNEL_TUNNEL, is_kernel_tunnel);
                metadata.set(flags::LONG_OPTIONS, options.is_digest);
                metadata.store(key);
                options.write(key);
            });
        }
    }
}
