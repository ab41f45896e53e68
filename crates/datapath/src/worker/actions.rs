//! Runs action lists, each on all the packets of a batch that share it.

use arrayvec::ArrayVec;
use packet::rewrite::Edit;
use packet::{Batch, DropReason, GsoKind, Offload, Packet};

use super::conntrack::Gathered;
use super::forward::{Forwarder, Pass};
use crate::action::Program;
use crate::lanes::{LANES, Lanes};
use crate::{Action, Port, Translate, Upcall};

impl<T: Translate> Forwarder<T> {
    #[inline]
    pub(super) fn run_program(&mut self, program: u32, batch: &mut Batch, pass: Pass) {
        match Program::decode(program) {
            Program::Output(port) => self.ports.push_all(port, batch),
            Program::List(_) => {
                self.run(&self.flows.programs.actions(program), batch, pass.running(program))
            }
        }
    }

    /// Runs each packet's own program. Packets of one program keep their order.
    pub(super) fn run_programs(&mut self, programs: &[u32; LANES], batch: &mut Batch, pass: Pass) {
        let mut held = ArrayVec::<Option<Packet>, LANES>::new();
        let mut groups = ArrayVec::<(u32, Lanes), LANES>::new();
        // A guess at each program's group. A wrong one only makes a group more.
        let mut guesses = [0u8; 256];
        for (packet, &program) in batch.drain().zip(programs) {
            if let Program::Output(port) = Program::decode(program) {
                self.ports.push(port, packet);
                continue;
            }
            let guess = &mut guesses[usize::from(program as u8)];
            match groups.get_mut(usize::from(*guess)) {
                Some((known, lanes)) if *known == program => lanes.insert(held.len()),
                _ => {
                    *guess = groups.len() as u8;
                    groups.push((program, Lanes::one(held.len())));
                }
            }
            held.push(Some(packet));
        }
        let mut gathered = Gathered::default();
        for (program, lanes) in groups {
            batch.extend(lanes.filter_map(|lane| held[lane].take()));
            let actions = self.flows.programs.actions(program);
            self.run_or_gather(actions, batch, pass.running(program), &mut gathered);
        }
        self.run_gathered(&mut gathered, pass);
    }

    /// Leaves `batch` empty.
    pub(super) fn run(&mut self, actions: &[Action], batch: &mut Batch, pass: Pass) {
        for (index, action) in actions.iter().enumerate() {
            match action {
                Action::Edit(edit) => self.edit(edit, batch, pass),
                Action::Track(track) => {
                    return self.track(track, &actions[index + 1..], batch, pass);
                }
                Action::Encapsulate(native) => {
                    return self.encapsulate(&native.headers, &actions[index + 1..], batch, pass);
                }
                Action::Meter(meter) => {
                    let before = batch.len();
                    let is_watched = self.ports.witness.wants_drops(pass.in_port);
                    meter.police(batch, self.flows.now, |packet| {
                        if is_watched {
                            self.show_drop(pass, DropReason::Meter, packet);
                        }
                    });
                    self.count_drops(pass, DropReason::Meter, before - batch.len());
                }
                Action::Sample(sample) => self.sample(sample, batch),
                _ if index + 1 == actions.len() => self.dispose(action, batch, pass),
                _ => {
                    let mut copies = self.duplicate(batch, pass);
                    self.dispose(action, &mut copies, pass);
                }
            }
            if batch.is_empty() {
                return;
            }
        }
        self.drop_all(batch, pass, DropReason::Rule);
    }

    #[inline]
    pub(super) fn edit(&self, edit: &Edit, batch: &mut Batch, pass: Pass) {
        batch.retain(|it| edit.apply(it).inspect_err(|why| self.lose(pass, *why, it)).is_ok());
    }

    fn dispose(&mut self, action: &Action, batch: &mut Batch, pass: Pass) {
        match action {
            Action::Output(port) => self.ports.push_all(*port, batch),
            Action::Enqueue { port, queue } => self.ports.enqueue(*port, *queue, batch),
            Action::Balance { balancer, queue, len } => {
                self.balance(balancer, *queue, *len, batch, pass)
            }
            Action::Recirculate { id, hash } => self.recirculate(batch, pass, *id, *hash),
            &Action::CheckLength { len, longer, other } => {
                let (mut long, mut short) = (Batch::new(), Batch::new());
                for packet in batch.drain() {
                    let is_long = length_on_wire(&packet) > usize::from(len);
                    if is_long { &mut long } else { &mut short }.extend([packet]);
                }
                for (part, id) in [(&mut long, longer), (&mut short, other)] {
                    if !part.is_empty() {
                        self.recirculate(part, pass, id, false);
                    }
                }
            }
            &Action::Truncate { port, queue, len } => self.truncate(port, queue, len, batch, pass),
            Action::Clone(actions) => self.run(actions, batch, pass.running(0)),
            Action::Drop(reason) => self.drop_as_told(batch, pass, *reason),
            Action::Upcall(cookie) => {
                batch.drain().for_each(|packet| self.upcall(packet, cookie, pass))
            }
            Action::Deliver(sink) => {
                for packet in batch.drain() {
                    sink.0
                        .consume(packet.data())
                        .unwrap_or_else(|why| self.lose(pass, why, &packet));
                }
            }
            Action::Hosted(hosted) => self.send_hosted(hosted, batch, pass),
            Action::Wait(wait) => self.wait(wait, batch, pass),
            Action::Decapsulate { port, protocol } => {
                self.decapsulate(*port, *protocol, batch, pass)
            }
            Action::Edit(_)
            | Action::Meter(_)
            | Action::Sample(_)
            | Action::Track(_)
            | Action::Encapsulate(_) => self.run(std::slice::from_ref(action), batch, pass),
        }
    }

    /// Controllers get frames as a wire would carry them: segmented, and with whole checksums.
    fn upcall(&self, packet: Packet, cookie: &std::sync::Arc<[u8]>, pass: Pass) {
        let finished = packet.finish(|packet| match self.upcalls.try_reserve() {
            Ok(permit) => {
                let (frame, cookie) = (packet.data().to_vec(), cookie.clone());
                permit.send(Upcall { frame, cookie, port: pass.in_port })
            }
            Err(_) => self.lose(pass, DropReason::ControllerBusy, &packet),
        });
        if let Err(reason) = finished {
            self.count_drops(pass, reason, 1);
        }
    }

    /// What is cut off could no longer be summed or segmented, so that comes first.
    pub(super) fn truncate(
        &mut self,
        port: Port,
        queue: u32,
        len: u32,
        batch: &mut Batch,
        pass: Pass,
    ) {
        let mut cut = Batch::new();
        for packet in batch.drain() {
            let finished = packet.finish(|mut packet| {
                if cut.is_full() {
                    self.ports.enqueue(port, queue, &mut cut);
                }
                packet.truncate(len as usize);
                cut.push(packet);
            });
            finished.unwrap_or_else(|reason| self.count_drops(pass, reason, 1));
        }
        if !cut.is_empty() {
            self.ports.enqueue(port, queue, &mut cut);
        }
    }

    fn duplicate(&mut self, batch: &Batch, pass: Pass) -> Batch {
        self.work += batch.len();
        let count = |&reason: &DropReason| self.count_drops(pass, reason, 1);
        batch.iter().filter_map(|packet| packet.duplicate().inspect_err(count).ok()).collect()
    }
}

/// The length of a frame without padding, or of the longest segment that it will be cut into.
fn length_on_wire(packet: &Packet) -> usize {
    let whole = packet::layers::unpadded_len(packet.data());
    let Some(Offload { start, gso: Some(gso), .. }) = packet.offload() else { return whole };
    let start = usize::from(start);
    let is_udp = !matches!(gso.kind, GsoKind::TcpV4 | GsoKind::TcpV6);
    let header = packet.data().get(start + 12).filter(|_| !is_udp).map_or(8, |byte| byte >> 4 << 2);
    whole.min(start + usize::from(header) + usize::from(gso.size))
}
