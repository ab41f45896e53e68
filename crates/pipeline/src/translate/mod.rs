//! Walks a packet through a bridge's tables, and gives the datapath a megaflow for it.

mod actions;
mod bits;
mod blame;
mod bond;
mod choice;
mod commit;
mod conntrack;
mod continuation;
mod copies;
mod encap;
mod fields;
mod groups;
mod in_band;
mod intercept;
mod learn;
mod lookup;
mod mirror;
mod multicast;
mod normal;
mod output;
mod pause;
mod sample;
mod tags;
mod trace;
mod tree;
mod tunnel;
mod walk;
mod xlate_cache;

use std::sync::Arc;

use flow::{Action, Key, PortNo, slot};
use megaflow::{Millis, Translate, Translation};
use packet::DropReason;

pub use continuation::Continuation;
pub use fields::Metadata;
pub use trace::{Kind, Pass, Step, Trace};

use crate::bridge_id::BridgeId;
use crate::recirculation::{Recirculation, RecirculationIds};
use crate::snapshot::{BridgeView, Snapshot};
use crate::tag::Subject;
use walk::{Context, Walk};
use xlate_cache::{Entry, XlateCache};

/// What to do with a packet from the control plane.
pub enum Job {
    PacketOut {
        bridge: BridgeId,
        /// For one in a bundle that later changes follow: the tables as they were at its place.
        tables: Option<Arc<BridgeView>>,
        metadata: Box<Metadata>,
        actions: Box<[Action]>,
    },
    Resume(Box<Continuation>),
    /// A link protocol's frame, which no spanning tree holds back.
    Send {
        bridge: BridgeId,
        metadata: Box<Metadata>,
        port: PortNo,
    },
    /// As if it had come in on the port that `metadata` names.
    Receive {
        bridge: BridgeId,
        metadata: Box<Metadata>,
    },
}

impl Job {
    fn bridge(&self) -> BridgeId {
        match self {
            Self::PacketOut { bridge, .. }
            | Self::Receive { bridge, .. }
            | Self::Send { bridge, .. } => *bridge,
            Self::Resume(rest) => rest.bridge,
        }
    }

    pub fn metadata(&self) -> &Metadata {
        match self {
            Self::PacketOut { metadata, .. }
            | Self::Receive { metadata, .. }
            | Self::Send { metadata, .. } => metadata,
            Self::Resume(rest) => &rest.metadata,
        }
    }
}

/// One thread's slow path.
pub struct Translator {
    snapshot: Arc<Snapshot>,
    recirculation_ids: Arc<RecirculationIds>,
    /// Keeps the ids that traces have used.
    traced: Vec<Arc<Recirculation<Continuation>>>,
}

/// How a packet enters a bridge.
#[derive(Clone, Copy)]
pub enum Entrance<'a> {
    /// From the datapath, whose key names a datapath port or a continuation.
    Datapath,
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
        entrance: Entrance,
        now: Millis,
        trace: &mut Trace,
    ) -> Translation {
        let mut out = Translation::default();
        let xlate_cache = self.walk(key, entrance, now, &mut out, Some(trace));
        if trace.has_packet {
            xlate_cache.keep_alive(now);
        }
        self.traced.extend(xlate_cache.entries.into_iter().filter_map(|entry| match entry {
            Entry::Recirculation(recirculation) => Some(recirculation),
            _ => None,
        }));
        out
    }

    fn walk(
        &mut self,
        key: &Key,
        entrance: Entrance,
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
        let start = match (entrance, &continuation) {
            (_, Some(continuation)) => Some((continuation.bridge, in_port(&continuation.metadata))),
            (Entrance::Tables(bridge, metadata), _) => Some((bridge, in_port(metadata))),
            (Entrance::Job(job), _) => Some((job.bridge(), in_port(job.metadata()))),
            (Entrance::Datapath, _) => self.snapshot.ports.get(&datapath_port).copied(),
        };
        let mut xlate_cache = XlateCache::default();
        xlate_cache.entries.extend(continuation.clone().map(Entry::Recirculation));
        let (snapshot, recirculation_ids) = (&*self.snapshot, &self.recirculation_ids);
        let context =
            Context { snapshot, now, out, xlate_cache: &mut xlate_cache, trace, recirculation_ids };
        if let (None, Some(listener)) = (start, snapshot.underlay.shared.get(&datapath_port)) {
            tunnel::arrive(context, key, *listener);
            return xlate_cache;
        }
        let Some((bridge, in_port)) =
            start.and_then(|(id, port)| Some((snapshot.bridges.get(&id)?, port)))
        else {
            context.out.tags.push(Subject::Stray(datapath_port).tag(BridgeId::default()));
            context.out.actions.push(megaflow::Action::Drop(DropReason::NoSuchPort));
            return xlate_cache;
        };
        let bridge = match (entrance, &continuation) {
            (Entrance::Job(Job::PacketOut { tables: Some(tables), .. }), None) => tables,
            _ => bridge,
        };
        let mut walk = Walk::new(context, bridge, key, in_port);
        let rest = match entrance {
            Entrance::Job(Job::Resume(rest)) => Some(&**rest),
            _ => continuation.as_ref().map(|it| &***it),
        };
        match (entrance, rest) {
            (_, Some(rest)) => {
                walk.restore(rest);
                walk.start(|walk| walk.resume(rest));
            }
            (Entrance::Tables(_, metadata), _) => {
                walk.fields.set_registers(&metadata.key);
                walk.fields.write(slot::ACTSET_OUTPUT, PortNo::UNSET.0);
                walk.fields.now.tlvs.clone_from(&metadata.tlvs);
                walk.start(Walk::receive);
            }
            (Entrance::Job(Job::PacketOut { metadata, actions, .. }), _) => {
                walk.fields.set_metadata(metadata, true);
                walk.fields.write(slot::ACTSET_OUTPUT, PortNo::UNSET.0);
                walk.start(|walk| walk.packet_out(actions));
            }
            (Entrance::Job(Job::Send { metadata, port, .. }), _) => {
                walk.fields.set_metadata(metadata, true);
                walk.start(|walk| {
                    walk.port(*port).map_or(Ok(()), |port| walk.send_past_tree(port))
                });
            }
            (Entrance::Job(Job::Receive { metadata, .. }), _) => {
                walk.fields.write(slot::PKT_MARK, metadata.key.get(slot::PKT_MARK));
                walk.start(Walk::receive);
            }
            _ => walk.start(Walk::receive),
        }
        walk.finish();
        xlate_cache
    }
}

impl Translate for Translator {
    type Snapshot = Arc<Snapshot>;
    type XlateCache = XlateCache;
    type Job = Job;

    fn new(snapshot: Arc<Snapshot>) -> Self {
        Self { recirculation_ids: snapshot.recirculation_ids.clone(), snapshot, traced: Vec::new() }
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
    ) -> XlateCache {
        self.walk(key, job.map_or(Entrance::Datapath, Entrance::Job), now, out, None)
    }
}
