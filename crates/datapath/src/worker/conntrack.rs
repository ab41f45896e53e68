//! The `ct` action, and the pass that follows it.

use std::rc::Rc;

use arrayvec::ArrayVec;
use conntrack::{Tracked, Verdict};
use flow::{Block, Key, Slot, slot};
use packet::{BATCH, Batch, DropReason, Packet};

use super::forward::{Forwarder, Pass};
use crate::action::RECIRCULATES;
use crate::{Action, Track, Translate};

type Results = ArrayVec<Tracked, BATCH>;

/// Packets of different action lists that have nothing left to do but be tracked and go round
/// again. Each source host tends to have a list of its own, so only together are they a batch.
#[derive(Default)]
pub(super) struct Gathered {
    batch: Batch,
    lists: ArrayVec<Rc<[Action]>, BATCH>,
    /// Each packet's place in `lists`.
    owners: ArrayVec<u8, BATCH>,
}

/// What a key says of its packet's connection.
#[derive(Clone, Copy)]
pub(super) struct Carried {
    in_core: [u16; Self::IN_CORE.len()],
    block: [u64; Block::Conntrack.words().end - Block::Conntrack.words().start],
}

impl Carried {
    const IN_CORE: [Slot; 3] = [slot::CT_STATE, slot::CT_ZONE, slot::CT_NW_PROTO];

    fn of(key: &Key) -> Self {
        let block = std::array::from_fn(|index| key.words[Block::Conntrack.words()][index]);
        Self { in_core: Self::IN_CORE.map(|slot| key.get(slot) as u16), block }
    }

    pub fn write(&self, key: &mut Key) {
        Self::IN_CORE.into_iter().zip(self.in_core).for_each(|(slot, value)| key.set(slot, value));
        key.words[Block::Conntrack.words()].copy_from_slice(&self.block);
        key.use_block(Block::Conntrack);
    }
}

/// The edits that a list starts with, if all else that it does is to track and go round again.
#[inline]
fn gatherable(actions: &[Action]) -> Option<&[Action]> {
    let [edits @ .., Action::Track(track)] = actions else { return None };
    (track.resume.is_some() && edits.iter().all(|action| matches!(action, Action::Edit(_))))
        .then_some(edits)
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

impl<T: Translate> Forwarder<T> {
    /// Runs a list on `batch`, or leaves its last action to [`Self::run_gathered`].
    #[inline]
    pub(super) fn run_or_gather(
        &mut self,
        actions: Rc<[Action]>,
        batch: &mut Batch,
        pass: Pass,
        gathered: &mut Gathered,
    ) {
        let Some(edits) = gatherable(&actions) else { return self.run(&actions, batch, pass) };
        for action in edits {
            if let Action::Edit(edit) = action {
                self.edit(edit, batch, pass);
            }
        }
        for packet in batch.drain() {
            gathered.owners.push(gathered.lists.len() as u8);
            gathered.batch.push(packet);
        }
        gathered.lists.push(actions);
    }

    #[inline]
    pub(super) fn run_gathered(&mut self, gathered: &mut Gathered, pass: Pass) {
        let Gathered { batch, lists, owners } = gathered;
        let track_of = |owner: &u8| match lists[usize::from(*owner)].last() {
            Some(Action::Track(track)) => Some(&**track),
            _ => None,
        };
        if !batch.is_empty() {
            self.track_each(owners.iter().filter_map(track_of).collect(), &[], batch, pass);
        }
    }

    /// Runs each packet's own program. A tracked packet that will go round again goes alone, so
    /// that its connection can follow it through copies and drops.
    #[inline(never)]
    pub(super) fn run_carrying(&mut self, programs: &[u32; BATCH], batch: &mut Batch, pass: Pass) {
        let (mut alone, mut together, mut shared) =
            (ArrayVec::<_, BATCH>::new(), Batch::new(), [0; BATCH]);
        for ((packet, &program), key) in batch.drain().zip(programs).zip(&self.lookups.keys) {
            if program & RECIRCULATES != 0 && key.has_block(Block::Conntrack) {
                alone.push((packet, program, Carried::of(key)));
            } else {
                shared[together.len()] = program;
                together.push(packet);
            }
        }
        self.run_programs(&shared, &mut together, pass);
        for (packet, program, connection) in alone {
            self.carried = Some(connection);
            batch.push(packet);
            self.run_program(program, batch, pass);
        }
        self.carried = None;
    }

    /// Runs `track` and then `rest`, and leaves `batch` empty.
    #[inline(never)]
    pub(super) fn track(&mut self, track: &Track, rest: &[Action], batch: &mut Batch, pass: Pass) {
        self.track_each(batch.iter().map(|_| track).collect(), rest, batch, pass);
    }

    /// Either all of `tracks` lead to another pass, or none does.
    #[inline(never)]
    fn track_each(
        &mut self,
        mut tracks: ArrayVec<&Track, BATCH>,
        rest: &[Action],
        batch: &mut Batch,
        pass: Pass,
    ) {
        let (mut results, mut exceptions) = (Results::new(), ArrayVec::<_, BATCH>::new());
        self.conntrack.track(
            batch,
            |lane| &tracks[lane].request,
            self.flows.now,
            |lane, verdict| match verdict {
                Verdict::Pass(tracked) => results.push(tracked),
                Verdict::Drop(reason) => exceptions.push((lane, Some(reason))),
                Verdict::Fragment => exceptions.push((lane, None)),
            },
        );
        let mut fragments = Vec::new();
        if !exceptions.is_empty() {
            let packets: ArrayVec<_, BATCH> = batch.drain().zip(tracks.take()).collect();
            let mut exceptions = exceptions.into_iter().peekable();
            for (lane, (packet, track)) in packets.into_iter().enumerate() {
                match exceptions.next_if(|(exception, _)| *exception == lane) {
                    Some((_, Some(reason))) => self.lose(pass, reason, &packet),
                    Some((_, None)) => fragments.push((packet, track)),
                    None => {
                        batch.push(packet);
                        tracks.push(track);
                    }
                }
            }
        }
        self.go_on(&tracks, &results, rest, batch, pass);
        for (packet, track) in fragments {
            self.track_fragment(packet, track, rest, pass);
        }
    }

    #[cold]
    fn track_fragment(&mut self, packet: Packet, track: &Track, rest: &[Action], pass: Pass) {
        match self.conntrack.track_fragment(packet, pass.in_port, &track.request, self.flows.now) {
            Ok(None) => {}
            Ok(Some((mut packets, tracked))) => {
                while !packets.is_empty() {
                    let count = packets.len().min(BATCH);
                    let mut batch = packets.drain(..count).collect();
                    self.go_on(
                        &[track; BATCH][..count],
                        &[tracked; BATCH][..count],
                        rest,
                        &mut batch,
                        pass,
                    );
                }
            }
            Err(reason) => self.count_drops(pass, reason, 1),
        }
    }

    /// Sends tracked packets into the pass that sees their state, and on to the rest of their list.
    #[inline]
    fn go_on(
        &mut self,
        tracks: &[&Track],
        results: &[Tracked],
        rest: &[Action],
        batch: &mut Batch,
        pass: Pass,
    ) {
        let resume = |this: &mut Self, batch: &mut Batch| {
            this.go_round(batch, pass, |lane, key| {
                let track = tracks[lane];
                key.set(slot::RECIRC_ID, track.resume.unwrap_or(0));
                store(&results[lane], track.request.zone, key);
            });
        };
        match tracks.first().map(|track| track.resume) {
            None => return,
            Some(None) => {}
            Some(Some(_)) if rest.is_empty() => return resume(self, batch),
            Some(Some(_)) => {
                // A copy that cannot be made ends the run, so that lanes and results stay in step.
                let mut copies: Batch =
                    batch.iter().map_while(|packet| packet.duplicate().ok()).collect();
                self.count_drops(pass, DropReason::NoBuffer, batch.len() - copies.len());
                resume(self, &mut copies);
            }
        }
        self.run(rest, batch, pass);
    }
}
