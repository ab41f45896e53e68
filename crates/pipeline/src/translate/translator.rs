//! Where a translation starts: a miss in the datapath, a packet from the control plane, or a trace.

use std::sync::Arc;

use flow::{Key, PortNo, slot};
use megaflow::{Action, Change, Millis, Translate, Translation};
use packet::DropReason;

use super::chains::{Chains, NewChain};
use super::context::Context;
use super::continuation::Continuation;
use super::drop_cause::DropCause;
use super::interpreter::Interpreter;
use super::job::Job;
use super::packet_state::fields::Metadata;
use super::stages::tunnel::receive;
use super::trace::{Trace, Tracer};
use super::xlate_cache::{Entry, XlateCache};
use crate::bridge_id::BridgeId;
use crate::recirculation::{Recirculation, RecirculationIds};
use crate::snapshot::Snapshot;
use crate::tag::Subject;
use crate::underlay::Topic;

/// One thread's slow path.
pub struct Translator {
    snapshot: Arc<Snapshot>,
    recirculation_ids: Arc<RecirculationIds>,
    /// Keeps the ids that traces have used.
    traced: Vec<Arc<Recirculation<Continuation>>>,
    chains: Chains,
    /// Those of the translation under way.
    new_chains: Vec<NewChain>,
    /// The count of changes to the host's policies, when it was last polled.
    policy_count: u64,
}

/// How a packet enters a bridge.
#[derive(Clone, Copy)]
pub enum EntryPoint<'a> {
    /// From the datapath, whose key names a datapath port or a continuation.
    Datapath,
    /// The same, for a [prediction](Translate::predict).
    Prediction,
    /// At the first table, with this port and other metadata.
    Tables(BridgeId, &'a Metadata),
    Job(&'a Job),
}

/// The recirculation ids of earlier traces. They are apart from the datapath's, so that a trace
/// neither depends on the traffic nor changes its ids.
#[derive(Default)]
pub struct TraceIds {
    ids: Arc<RecirculationIds>,
    held: Vec<Arc<Recirculation<Continuation>>>,
}

impl TraceIds {
    pub fn bridge_of(&self, id: u32) -> Option<BridgeId> {
        self.ids.get::<Continuation>(id).map(|continuation| continuation.bridge)
    }
}

impl Translator {
    /// Makes the translator use the ids of traces.
    pub fn use_trace_ids(&mut self, earlier: TraceIds) {
        (self.recirculation_ids, self.traced) = (earlier.ids, earlier.held);
    }

    /// Keeps only the latest few ids, for later traces to start from. Those get new ids of their own.
    pub fn into_trace_ids(self) -> TraceIds {
        const KEPT: u32 = 256;
        let (ids, mut held) = (self.recirculation_ids, self.traced);
        ids.stop_sharing();
        held.retain(|recirculation| ids.age(recirculation.id) < KEPT);
        held.sort_by_key(|recirculation| recirculation.id);
        held.dedup_by_key(|recirculation| recirculation.id);
        TraceIds { ids, held }
    }

    /// Translates, and records each step in `trace`. Its recirculation ids stay in use.
    pub fn trace(
        &mut self,
        key: &Key,
        entry: EntryPoint,
        now: Millis,
        trace: &mut Trace,
    ) -> Translation {
        let mut out = Translation::default();
        let xlate_cache = self.run(key, entry, now, &mut out, Some(trace));
        if trace.has_packet {
            xlate_cache.keep_alive(now);
        }
        self.traced.extend(xlate_cache.entries.into_iter().filter_map(|entry| match entry {
            Entry::Recirculation(recirculation) => Some(recirculation),
            _ => None,
        }));
        out
    }

    fn run_untraced(
        &mut self,
        key: &Key,
        entry: EntryPoint,
        now: Millis,
        out: &mut Translation,
    ) -> XlateCache {
        let xlate_cache = self.run(key, entry, now, out, None);
        self.new_chains.drain(..).for_each(|chain| self.chains.insert(chain));
        xlate_cache
    }

    /// Finds the bridge and the place in it where the packet starts, and runs it from there. Fills
    /// `out`, and returns what the megaflow's statistics are to be pushed to.
    ///
    /// A key with a known recirculation id resumes the continuation that an earlier pass stored.
    /// Otherwise a trace or a job names its own bridge, and a miss belongs to the bridge of its
    /// datapath port. Tunnels share a datapath port, so there the outer headers select the OpenFlow
    /// port and its bridge.
    fn run(
        &mut self,
        key: &Key,
        entry: EntryPoint,
        now: Millis,
        out: &mut Translation,
        trace: Option<&mut Trace>,
    ) -> XlateCache {
        let (recirc_id, datapath_port) =
            (key.get(slot::RECIRC_ID) as u32, key.get(slot::IN_PORT) as megaflow::Port);
        let continuation = (recirc_id != 0)
            .then(|| self.recirculation_ids.get::<Continuation>(recirc_id))
            .flatten();
        let in_port = |metadata: &Metadata| PortNo(metadata.key.get(slot::IN_PORT) as u16);
        let start = match (entry, &continuation) {
            (_, Some(continuation)) => Some((continuation.bridge, in_port(&continuation.metadata))),
            (EntryPoint::Tables(bridge, metadata), _) => Some((bridge, in_port(metadata))),
            (EntryPoint::Job(job), _) => Some((job.bridge(), in_port(job.metadata()))),
            (EntryPoint::Datapath | EntryPoint::Prediction, _) => {
                self.snapshot.ports.get(&datapath_port).copied()
            }
        };
        let mut xlate_cache = XlateCache::default();
        xlate_cache.entries.extend(continuation.clone().map(Entry::Recirculation));
        let (snapshot, recirculation_ids) = (&*self.snapshot, &self.recirculation_ids);
        let tunnel = match (start, snapshot.underlay.shared.get(&datapath_port)) {
            (None, Some(listener)) => match receive::find_port(snapshot, key, *listener, out) {
                None => return xlate_cache,
                found => found,
            },
            _ => None,
        };
        let start = start.and_then(|(id, port)| Some((&**snapshot.bridges.get(&id)?, port)));
        let Some((bridge, in_port)) = start.or(tunnel.as_ref().map(|it| (it.bridge, it.number)))
        else {
            out.tags.push(Subject::UnusedPort(datapath_port).tag(BridgeId::default()));
            out.actions.push(Action::Drop(DropReason::NoSuchPort));
            return xlate_cache;
        };
        let bridge = match (entry, &continuation) {
            (EntryPoint::Job(Job::PacketOut { tables: Some(tables), .. }), None) => &**tables,
            _ => bridge,
        };
        // A trace must show every step, and a job may bring tables of its own.
        let is_miss = matches!(entry, EntryPoint::Datapath | EntryPoint::Prediction);
        let chains = (is_miss && trace.is_none() && !out.from_scratch).then_some(&self.chains);
        let cx = Context {
            snapshot,
            bridge,
            now,
            out,
            xlate_cache: &mut xlate_cache,
            recirculation_ids,
            tracer: Tracer(trace),
            is_prediction: matches!(entry, EntryPoint::Prediction),
            drop: DropCause::default(),
            first_learned: u64::MAX,
            chains,
            new_chains: &mut self.new_chains,
            shared_work: 0,
        };
        let mut interpreter = Interpreter::new(cx, key, in_port);
        let source = snapshot.ports.get(&datapath_port);
        let source = source.and_then(|(id, number)| snapshot.bridges.get(id)?.ports.get(number));
        interpreter.packet.fields.marks_vary = source.is_some_and(|port| port.carries_marks);
        if let Some(tunnel) = tunnel {
            interpreter.receive_from_tunnel(tunnel);
            return xlate_cache;
        }
        let rest = match entry {
            EntryPoint::Job(Job::Resume(rest)) => Some(&**rest),
            _ => continuation.as_ref().map(|it| &***it),
        };
        match (entry, rest) {
            (_, Some(rest)) => {
                interpreter.restore_state(rest);
                interpreter.start(|interpreter| interpreter.resume(rest));
            }
            (EntryPoint::Tables(_, metadata), _) => {
                interpreter.packet.fields.set_registers(&metadata.key);
                interpreter.packet.fields.write(slot::ACTSET_OUTPUT, PortNo::UNSET.0);
                interpreter.packet.fields.now.tlvs.clone_from(&metadata.tlvs);
                interpreter.start(Interpreter::receive);
            }
            (EntryPoint::Job(Job::PacketOut { metadata, actions, .. }), _) => {
                interpreter.packet.fields.set_metadata(metadata, true);
                interpreter.packet.fields.write(slot::ACTSET_OUTPUT, PortNo::UNSET.0);
                interpreter.start(|interpreter| interpreter.packet_out(actions));
            }
            (EntryPoint::Job(Job::Send { metadata, port, .. }), _) => {
                interpreter.packet.fields.set_metadata(metadata, true);
                interpreter.start(|interpreter| {
                    interpreter
                        .cx
                        .port(*port)
                        .map_or(Ok(()), |port| interpreter.send_past_stp(port))
                });
            }
            (EntryPoint::Job(Job::Receive { metadata, .. }), _) => {
                interpreter.packet.fields.write(slot::PKT_MARK, metadata.key.get(slot::PKT_MARK));
                interpreter.start(Interpreter::receive);
            }
            _ => interpreter.start(Interpreter::receive),
        }
        interpreter.finish();
        xlate_cache
    }
}

impl Translate for Translator {
    type Snapshot = Arc<Snapshot>;
    type XlateCache = XlateCache;
    type Job = Job;

    fn new(snapshot: Arc<Snapshot>) -> Self {
        Self {
            recirculation_ids: snapshot.recirculation_ids.clone(),
            chains: Chains::default(),
            new_chains: Vec::new(),
            snapshot,
            traced: Vec::new(),
            policy_count: 0,
        }
    }

    fn update(&mut self, snapshot: Arc<Snapshot>) {
        self.snapshot = snapshot;
    }

    #[inline]
    fn poll_change(&mut self) -> Option<Change> {
        let count = self.snapshot.underlay.policy.epoch.latest_count();
        (std::mem::replace(&mut self.policy_count, count) != count)
            .then(|| Topic::PolicyEpoch.change())
    }

    fn invalidate(&mut self, changes: &[Change]) {
        self.chains.invalidate(changes);
    }

    fn translate(
        &mut self,
        key: &Key,
        job: Option<&Job>,
        now: Millis,
        out: &mut Translation,
    ) -> XlateCache {
        self.run_untraced(key, job.map_or(EntryPoint::Datapath, EntryPoint::Job), now, out)
    }

    fn predict(&mut self, key: &Key, now: Millis, out: &mut Translation) -> XlateCache {
        out.policy_epoch = self.snapshot.underlay.policy.epoch;
        self.run_untraced(key, EntryPoint::Prediction, now, out)
    }
}
