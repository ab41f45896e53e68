//! The control thread's hold on the poll-mode threads: the snapshots that it publishes to them, and
//! the packets that it injects.

use std::ops::Range;
use std::sync::Arc;

use datapath::Datapath;
use flow::field::tunnel_flags;
use flow::{PortNo, slot};
use megaflow::{Change, Clock};
use pipeline::BridgeId;
use pipeline::snapshot::Snapshot;
use pipeline::translate::{Job, Metadata, Translator};

use crate::reclaim::free_in_background;

pub(crate) struct Dataplane {
    pub datapath: Datapath<Translator>,
    pub clock: Clock,
    /// What the next [`Self::publish`] gives the threads.
    pub snapshot: Snapshot,
    /// Snapshots that a thread may still read. Keeping them here spares it from freeing them.
    in_use: Vec<Arc<Snapshot>>,
    /// How many of the oldest of those may hold the last reference to many rules, and so must be freed
    /// on another thread.
    large_in_use: usize,
    /// The numbers of the injected packets that the datapath may not have handled yet. A mere count
    /// would fall twice when two tasks wait for the same ones.
    pub injected: Range<usize>,
}

impl Dataplane {
    pub fn new(datapath: Datapath<Translator>, clock: Clock, snapshot: Snapshot) -> Self {
        Self { datapath, clock, snapshot, in_use: Vec::new(), large_in_use: 0, injected: 0..0 }
    }

    /// Every packet that arrives after this meets the snapshot, and no megaflow that `changes` affect.
    pub fn publish(&mut self, changes: &[Change]) {
        let snapshot = Arc::new(self.snapshot.clone());
        self.datapath.publish(Arc::clone(&snapshot), changes);
        self.in_use.push(snapshot);
        self.free_snapshots();
    }

    /// For changes to what threads share with the snapshot, such as MAC tables.
    pub fn invalidate(&self, changes: &[Change]) {
        if !changes.is_empty() {
            self.datapath.invalidate(changes);
        }
    }

    pub fn free_snapshots(&mut self) {
        let is_unused = |snapshot: &mut Arc<Snapshot>| Arc::strong_count(snapshot) == 1;
        let large = Vec::from_iter(self.in_use.extract_if(..self.large_in_use, is_unused));
        self.large_in_use -= large.len();
        if !large.is_empty() {
            free_in_background(large);
        }
        self.in_use.extract_if(self.large_in_use.., is_unused).for_each(drop);
    }

    /// Call it before publishing a snapshot that lacks much of what the earlier ones have.
    pub fn free_old_snapshots_in_background(&mut self) {
        self.large_in_use = self.in_use.len();
    }

    pub fn inject(&mut self, packet: &[u8], job: Job) {
        let frame = packet::framed(packet, job.metadata().key.packet_type());
        // A controller can see the order of all packet-outs of its bridge. A link protocol needs only that
        // of its own port.
        let port = if let Job::Send { port, .. } = job { port.0 } else { 0 };
        self.datapath.execute(job.bridge().0 as usize + usize::from(port), frame.into_owned(), job);
        self.injected.end += 1;
    }

    /// Handles a frame of the switch's own as if it had come in on `port`.
    pub fn receive(&mut self, bridge: BridgeId, port: PortNo, frame: &[u8], mark: u32) {
        let mut metadata = Box::<Metadata>::default();
        metadata.key.set(slot::IN_PORT, port.0);
        metadata.key.set(slot::PKT_MARK, mark);
        self.inject(frame, Job::Receive { bridge, metadata });
    }

    /// Sends a link protocol's frame, past the tables and any spanning tree.
    pub fn send(&mut self, bridge: BridgeId, port: PortNo, frame: &[u8], is_oam: bool) {
        let mut metadata = Box::<Metadata>::default();
        metadata.key.set(slot::IN_PORT, PortNo::NONE.0);
        metadata.key.set(slot::TUN_FLAGS, if is_oam { tunnel_flags::OAM } else { 0 });
        self.inject(frame, Job::Send { bridge, metadata, port });
    }
}
