//! A port that replays one capture and records to another.

use std::collections::BTreeMap;
use std::sync::Arc;

use packet::{Batch, Drops};
use parking_lot::Mutex;

use crate::capture::{Recorder, Trace};
use crate::error::Error;
use crate::mtu::Mtu;
use crate::null::Null;
use crate::options::Options;
use crate::types::PortType;
use crate::{Link, Netdev, Receiver, Sent, Setting, Transmitter, random_mac};

pub const OPTIONS: &[&str] = &["rx_pcap", "tx_pcap", "loop"];
/// How far ahead of the copy the trace is fetched, in bytes.
const PREFETCH_DISTANCE: usize = 2048;

pub fn open(name: &str, options: &Options) -> Result<Arc<dyn Netdev>, Error> {
    Ok(Arc::new(Pcap::new(PortType::Pcap, name, options)?))
}

/// A null port is a pcap port without files.
pub fn open_null(name: &str) -> Result<Arc<dyn Netdev>, Error> {
    Ok(Arc::new(Pcap::new(PortType::Null, name, &Options::default())?))
}

pub struct Pcap {
    kind: PortType,
    name: String,
    link: Mutex<Link>,
    replay: Option<Replay>,
    sink: Sink,
}

#[derive(Clone)]
struct Sink {
    /// There is no wire, so frames of any size pass until an MTU is set.
    mtu: Arc<Mtu>,
    recorder: Option<Arc<Mutex<Recorder>>>,
}

impl Pcap {
    pub fn new(kind: PortType, name: &str, options: &Options) -> Result<Self, Error> {
        let looping = options.flag("loop")?.unwrap_or(false);
        let trace = options.text("rx_pcap").map(Trace::load).transpose()?;
        let recorder = options.text("tx_pcap").map(Recorder::open).transpose()?;
        Ok(Self {
            kind,
            name: name.to_owned(),
            link: Mutex::new(Link::in_memory(random_mac())),
            replay: trace.map(|trace| Replay { trace: Arc::new(trace), next: 0, looping }),
            sink: Sink {
                mtu: Arc::new(Mtu::unlimited(name)),
                recorder: recorder.map(|recorder| Arc::new(Mutex::new(recorder))),
            },
        })
    }
}

impl Netdev for Pcap {
    fn name(&self) -> &str {
        &self.name
    }

    fn kind(&self) -> PortType {
        self.kind
    }

    fn link(&self) -> Link {
        *self.link.lock()
    }

    fn set(&self, setting: Setting) -> Result<(), Error> {
        self.link.lock().apply_in_memory(setting, &self.sink.mtu);
        Ok(())
    }

    fn status(&self) -> BTreeMap<String, String> {
        self.sink.mtu.status().into_iter().collect()
    }

    fn rx_queues(&self) -> usize {
        self.replay.iter().len()
    }

    fn receiver(&self, _queue: usize) -> Box<dyn Receiver> {
        match &self.replay {
            Some(replay) => Box::new(replay.clone()),
            None => Box::new(Null),
        }
    }

    fn transmitter(&self, _queue: usize) -> Box<dyn Transmitter> {
        Box::new(self.sink.clone())
    }
}

impl Transmitter for Sink {
    fn send(&mut self, batch: &mut Batch) -> Sent {
        let mut too_long = Drops::default();
        self.mtu.enforce(batch, &mut too_long);
        let mut sent = match &self.recorder {
            Some(recorder) => recorder.lock().send(batch),
            None => Null.send(batch),
        };
        sent.drops.follow(too_long);
        sent
    }
}

#[derive(Clone)]
struct Replay {
    trace: Arc<Trace>,
    next: usize,
    looping: bool,
}

impl Receiver for Replay {
    fn receive(&mut self, batch: &mut Batch) -> Drops {
        let mut drops = Drops::default();
        let (bytes, frames) = (&self.trace.bytes[..], &self.trace.frames[..]);
        let mut room = batch.room();
        while room > 0 && self.next < frames.len() {
            let run = &frames[self.next..frames.len().min(self.next + room)];
            let copies = run.iter().map(|frame| {
                if let Some(ahead) = bytes.get(frame.start as usize + PREFETCH_DISTANCE) {
                    packet::prefetch(ahead);
                }
                &bytes[frame.start as usize..frame.end as usize]
            });
            batch.extend_from_frames(copies, &mut drops);
            room -= run.len();
            self.next += run.len();
            if self.looping && self.next == frames.len() {
                self.next = 0;
            }
        }
        drops
    }

    fn prepare_to_sleep(&mut self) -> bool {
        self.next == self.trace.frames.len()
    }
}
