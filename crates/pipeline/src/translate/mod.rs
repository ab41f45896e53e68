//! Walks a packet through a bridge's tables, and gives the datapath a megaflow for it.

pub(crate) mod action_set;
mod actions;
mod commit;
mod continuation;
mod fields;
mod groups;
mod ledger;
mod normal;
mod output;
mod tags;
mod trace;
mod walk;

use std::sync::Arc;

use datapath::{Counts, Millis, Translate, Translation};
use flow::{Action, Key, PortNo, slot};
use packet::DropReason;

pub(crate) use trace::{Step, Trace};

use crate::BridgeId;
use crate::snapshot::Snapshot;
use crate::tag::Subject;
use continuation::Continuations;
use ledger::{Entry, Ledger};
use walk::Walk;

/// A packet-out.
pub struct Job {
    pub(crate) bridge: BridgeId,
    pub(crate) metadata: Box<Key>,
    pub(crate) actions: Box<[Action]>,
}

/// One thread's slow path.
pub struct Translator {
    snapshot: Arc<Snapshot>,
    continuations: Continuations,
}

/// How a packet enters a bridge.
#[derive(Clone, Copy)]
pub(crate) enum Entrance<'a> {
    /// From the datapath, whose key names a datapath port or a continuation.
    Datapath,
    /// At the first table, with this port and other metadata.
    Tables(BridgeId, &'a Key),
    Job(&'a Job),
}

impl Translator {
    /// Translates aloud, and credits the packet if there is one.
    pub(crate) fn trace(
        &mut self,
        key: &Key,
        entrance: Entrance,
        packet: Option<Counts>,
        now: Millis,
    ) -> (Trace, Translation) {
        let (mut trace, mut out) =
            (Trace { learns: packet.is_some(), ..Trace::default() }, Translation::default());
        let ledger = self.walk(key, entrance, now, &mut out, Some(&mut trace));
        packet.into_iter().for_each(|counts| ledger.credit(counts, now));
        (trace, out)
    }

    fn walk(
        &mut self,
        key: &Key,
        entrance: Entrance,
        now: Millis,
        out: &mut Translation,
        trace: Option<&mut Trace>,
    ) -> Ledger {
        let (recirc_id, datapath_port) =
            (key.get(slot::RECIRC_ID) as u32, key.get(slot::IN_PORT) as datapath::Port);
        let continuation = (recirc_id != 0).then(|| self.continuations.resume(recirc_id)).flatten();
        let in_port = |metadata: &Key| PortNo(metadata.get(slot::IN_PORT) as u16);
        let start = match (entrance, &continuation) {
            (_, Some(continuation)) => Some((continuation.bridge, in_port(&continuation.metadata))),
            (Entrance::Tables(bridge, metadata), _) => Some((bridge, in_port(metadata))),
            (Entrance::Job(job), _) => Some((job.bridge, in_port(&job.metadata))),
            (Entrance::Datapath, _) => self.snapshot.ports.get(&datapath_port).copied(),
        };
        let mut ledger = Ledger::default();
        ledger.entries.extend(continuation.as_ref().map(|_| Entry::Continuation(recirc_id)));
        let Some((bridge, in_port)) =
            start.and_then(|(id, port)| Some((self.snapshot.bridges.get(&id)?, port)))
        else {
            out.tags.push(Subject::Stray(datapath_port).tag(BridgeId::default()));
            out.actions.push(datapath::Action::Drop(DropReason::NoSuchPort));
            return ledger;
        };
        let mut walk =
            Walk::new(bridge, key, in_port, now, out, &mut ledger, &mut self.continuations, trace);
        match (entrance, &continuation) {
            (_, Some(continuation)) => walk.resume(continuation),
            (Entrance::Tables(_, metadata), _) => {
                walk.take_metadata(metadata);
                walk.receive();
            }
            (Entrance::Job(job), _) => {
                walk.take_metadata(&job.metadata);
                walk.packet_out(&job.actions);
            }
            (Entrance::Datapath, _) => walk.receive(),
        }
        walk.finish();
        ledger
    }
}

impl Translate for Translator {
    type Snapshot = Arc<Snapshot>;
    type Ledger = Ledger;
    type Job = Job;

    fn new(snapshot: Arc<Snapshot>) -> Self {
        Self { snapshot, continuations: Continuations::default() }
    }

    fn update(&mut self, snapshot: Arc<Snapshot>) {
        self.snapshot = snapshot;
    }

    fn translate(
        &mut self,
        key: &Key,
        job: Option<&Job>,
        now: Millis,
        out: &mut Translation,
    ) -> Ledger {
        self.walk(key, job.map_or(Entrance::Datapath, Entrance::Job), now, out, None)
    }

    fn credit(&mut self, ledger: &Ledger, counts: Counts, now: Millis) {
        ledger.credit(counts, now);
    }

    fn release(&mut self, ledger: Ledger) {
        for entry in &ledger.entries {
            if let Entry::Continuation(id) = entry {
                self.continuations.release(*id);
            }
        }
    }
}
