//! A port whose queues make up packets without end, and have no memory in common.

use std::sync::Arc;

use benchmarks::workload::key;
use netdev::{Link, Netdev, Options, PortType, Receiver, Sent, Setting, Transmitter};
use packet::layout::write16;
use packet::{BATCH, Batch, Drops, checksum};

/// UDP over IPv4. No two queues have a connection in common.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Traffic {
    /// 64 connections on each queue.
    Steady,
    NewConnections,
    /// Datagrams in two pieces.
    Fragments,
}

pub struct Source {
    null: Arc<dyn Netdev>,
    traffic: Traffic,
    queues: usize,
}

impl Source {
    pub fn new(traffic: Traffic, queues: usize) -> Arc<Self> {
        let kind = PortType::find("null").expect("a port type");
        let null = kind.open(&format!("source{queues}"), &Options::default()).expect("a port");
        Arc::new(Self { null, traffic, queues })
    }
}

impl Netdev for Source {
    fn name(&self) -> &str {
        self.null.name()
    }
    fn kind(&self) -> PortType {
        self.null.kind()
    }
    fn link(&self) -> Link {
        self.null.link()
    }
    fn set(&self, setting: Setting) -> Result<(), netdev::Error> {
        self.null.set(setting)
    }
    fn rx_queues(&self) -> usize {
        self.queues
    }
    fn tx_queues(&self) -> usize {
        2
    }
    fn receiver(&self, queue: usize) -> Box<dyn Receiver> {
        let frames = (0..BATCH).map(|lane| first_frame(self.traffic, queue, lane)).collect();
        Box::new(Queue { traffic: self.traffic, frames })
    }
    fn transmitter(&self, _: usize) -> Box<dyn Transmitter> {
        Box::new(Sink)
    }
}

// Offsets in a frame.
const IP: usize = 14;
const IP_ID: usize = 18;
const FRAGMENT: usize = 20;
const IP_CHECKSUM: usize = 24;
const SOURCE: usize = 26;
const UDP: usize = 34;
/// The bytes of a frame, whose IP payload is a multiple of 8.
const LEN: usize = UDP + 32;

fn first_frame(traffic: Traffic, queue: usize, lane: usize) -> Vec<u8> {
    let source = (10 + queue as u32) << 24;
    let mut frame = packet::compose(&key(source, 1, (1024 + lane as u16, 53), 17), Some(LEN));
    write16(&mut frame, UDP + 6, 0);
    if traffic == Traffic::Fragments {
        write16(&mut frame, UDP + 4, 2 * (LEN - UDP) as u16);
        write16(&mut frame, IP_ID, lane as u16 / 2);
        write16(&mut frame, FRAGMENT, [1 << 13, (LEN - UDP) as u16 / 8][lane % 2]);
        fix_checksum(&mut frame);
    }
    frame
}

fn fix_checksum(frame: &mut [u8]) {
    write16(frame, IP_CHECKSUM, 0);
    let sum = checksum::of(&frame[IP..UDP]);
    write16(frame, IP_CHECKSUM, sum);
}

/// A tracer counts batches by the calls of this.
#[inline(never)]
pub fn begin_batch() {
    std::hint::black_box("a body that no other function has");
}

#[repr(align(128))]
struct Queue {
    traffic: Traffic,
    frames: Vec<Vec<u8>>,
}

impl Receiver for Queue {
    fn receive(&mut self, batch: &mut Batch) -> Drops {
        begin_batch();
        let mut drops = Drops::default();
        batch.extend_from_frames(self.frames.iter().map(|frame| &frame[..]), &mut drops);
        let (field, step) = match self.traffic {
            Traffic::Steady => return drops,
            Traffic::NewConnections => (SOURCE, 1),
            // The identification is the low half of this word.
            Traffic::Fragments => (IP_ID - 2, BATCH as u32 / 2),
        };
        for frame in &mut self.frames {
            let word: &mut [u8; 4] = frame[field..].first_chunk_mut().expect("a whole frame");
            let next = u32::from_be_bytes(*word).wrapping_add(step).to_be_bytes();
            let kept = if field == SOURCE { 1 } else { 2 };
            word[kept..].copy_from_slice(&next[kept..]);
            fix_checksum(frame);
        }
        drops
    }
}

struct Sink;

impl Transmitter for Sink {
    fn send(&mut self, batch: &mut Batch) -> Sent {
        let sent = Sent { packets: batch.len() as u64, bytes: batch.bytes(), ..Sent::default() };
        batch.clear();
        sent
    }
}
