//! Ports for tests: frames are injected by command or come from a socket, and can be recorded.

mod arp;
mod stream;

use std::collections::{BTreeMap, VecDeque};
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::task::Waker;

use packet::{Batch, DropReason, Drops, Packet};
use parking_lot::Mutex;
use takeover::Descriptors;

use crate::capture::Recorder;
use crate::error::Error;
use crate::mtu::Mtu;
use crate::null::Null;
use crate::options::Options;
use crate::types::PortType;
use crate::upgrade::UpgradeContext;
use crate::{Link, Netdev, Receiver, Sent, Setting, Transmitter};
use stream::{Stream, Target};

pub const OPTIONS: &[&str] = &["pcap", "rxq_pcap", "tx_pcap", "ifindex", "stream", "pstream"];
pub const PMD_OPTIONS: &[&str] =
    &["pcap", "rxq_pcap", "tx_pcap", "ifindex", "stream", "pstream", "n_rxq", "n_txq", "numa_id"];
const MAX_QUEUES: u32 = 1024;
const MAX_WAITING_FRAMES: usize = 4096;

pub fn open(
    kind: PortType,
    name: &str,
    options: &Options,
    upgrade: &UpgradeContext,
) -> Result<Arc<dyn Netdev>, Error> {
    static SERIAL: AtomicU32 = AtomicU32::new(0xaa55_0000);
    let [a, b, c, d] = SERIAL.fetch_add(1, Ordering::Relaxed).to_be_bytes();
    let shape = Shape::new(kind, options)?;
    let link = Link::in_memory([0xaa, 0x55, a, b, c, d]);
    let state = State {
        link,
        mtu: Mtu::strict(name, link.mtu),
        queues: (0..shape.rx_queues).map(|_| Queue::default()).collect(),
        tx_counts: vec![[0; 2]; shape.tx_queues as usize],
        addresses: Vec::new(),
        received: None,
        sent: None,
    };
    let dummy = Dummy {
        kind,
        name: name.to_owned(),
        shape,
        state: Arc::new(Mutex::new(state)),
        stream: Arc::default(),
        descriptors: upgrade.descriptors.clone(),
    };
    dummy.reconfigure(options)?;
    Ok(Arc::new(dummy))
}

pub struct Dummy {
    kind: PortType,
    name: String,
    shape: Shape,
    state: Arc<Mutex<State>>,
    /// The stream locks `state` to deliver frames, so `state` must not be held while calling it.
    stream: Arc<Mutex<Option<Stream>>>,
    descriptors: Descriptors,
}

#[derive(PartialEq)]
struct Shape {
    rx_queues: u32,
    tx_queues: u32,
    numa_node: u32,
}

impl Shape {
    fn new(kind: PortType, options: &Options) -> Result<Self, Error> {
        let options = if kind == PortType::DummyPmd { options } else { &Options::default() };
        Ok(Self {
            rx_queues: options.number("n_rxq", 1..=MAX_QUEUES)?.unwrap_or(1),
            tx_queues: options.number("n_txq", 1..=MAX_QUEUES)?.unwrap_or(1),
            numa_node: options.number("numa_id", 0..=127)?.unwrap_or(0),
        })
    }
}

struct State {
    link: Link,
    mtu: Mtu,
    queues: Vec<Queue>,
    /// The packets and bytes that each transmit queue has sent.
    tx_counts: Vec<[u64; 2]>,
    /// Those that it answers ARP requests for.
    addresses: Vec<Ipv4Addr>,
    received: Option<Recorder>,
    sent: Option<Recorder>,
}

#[derive(Default)]
struct Queue {
    frames: VecDeque<Packet>,
    waker: Option<Waker>,
    lost: Drops,
}

impl Queue {
    fn announce(&self) {
        if let Some(waker) = self.waker.as_ref().filter(|_| !self.frames.is_empty()) {
            waker.wake_by_ref();
        }
    }
}

impl Dummy {
    /// The dummy behind `device`, if it is one.
    pub fn of(device: &dyn Netdev) -> Option<&Self> {
        (device as &dyn std::any::Any).downcast_ref()
    }

    /// Queues `packets`, all or none, as if they had just arrived.
    pub fn inject(&self, queue: usize, packets: Vec<Packet>) -> Result<(), Error> {
        self.state.lock().inject(queue, packets)
    }

    pub fn add_address(&self, address: Ipv4Addr) {
        let addresses = &mut self.state.lock().addresses;
        if !addresses.contains(&address) {
            addresses.push(address);
        }
    }

    /// Makes the capture files again that have been deleted. The next frame would do so too.
    pub fn renew_captures(&self) {
        let State { received, sent, .. } = &mut *self.state.lock();
        received.iter_mut().chain(sent).for_each(Recorder::renew);
    }

    /// Whether `options:stream` has reached its peer; nothing for a port without that option.
    pub fn is_connected(&self) -> Option<bool> {
        self.stream.lock().as_ref()?.is_connected()
    }

    fn attach(&self, target: Option<Target>) -> Result<(), Error> {
        let stream = &mut *self.stream.lock();
        if stream.as_ref().map(|stream| &stream.target) != target.as_ref() {
            let state = Arc::clone(&self.state);
            let deliver = move |frame: &[u8]| state.lock().receive(frame);
            *stream = target
                .map(|target| Stream::open(target, &self.descriptors, deliver))
                .transpose()?;
        }
        Ok(())
    }

    fn end(&self, queue: usize) -> Box<End> {
        Box::new(End { state: Arc::clone(&self.state), stream: Arc::clone(&self.stream), queue })
    }
}

impl State {
    fn receive(&mut self, frame: &[u8]) {
        let queued = Packet::from_slice(frame)
            .and_then(|packet| self.inject(0, vec![packet]).or(Err(DropReason::RxQueueFull)));
        queued.unwrap_or_else(|reason| self.queues[0].lost.add(reason, 1));
    }

    fn arp_replies(&self, batch: &Batch) -> Vec<Vec<u8>> {
        let asked = batch.iter().filter(|_| !self.addresses.is_empty());
        asked.filter_map(|it| arp::answer(it.data(), self.link.mac, &self.addresses)).collect()
    }

    fn inject(&mut self, queue: usize, packets: Vec<Packet>) -> Result<(), Error> {
        let Self { queues, received, .. } = self;
        let queue = queues.get_mut(queue).ok_or_else(|| Error::new("bad rx queue id."))?;
        if queue.frames.len() + packets.len() > MAX_WAITING_FRAMES {
            return Err(Error::new(format!("at most {MAX_WAITING_FRAMES} frames can be waiting")));
        }
        if let Some(recorder) = received {
            recorder.renew();
            let recorded = recorder.record(packets.iter().map(Packet::data));
            recorded.map_err(|cause| Error::new(format!("cannot write rxq_pcap: {cause}")))?;
        }
        queue.frames.extend(packets);
        queue.announce();
        Ok(())
    }
}

impl Netdev for Dummy {
    fn name(&self) -> &str {
        &self.name
    }

    fn kind(&self) -> PortType {
        self.kind
    }

    fn link(&self) -> Link {
        self.state.lock().link
    }

    fn set(&self, setting: Setting) -> Result<(), Error> {
        let State { link, mtu, .. } = &mut *self.state.lock();
        link.apply_in_memory(setting, mtu);
        Ok(())
    }

    fn reconfigure(&self, options: &Options) -> Result<bool, Error> {
        let open = |key| options.text("pcap").or(options.text(key)).map(Recorder::open).transpose();
        let ifindex = options.number("ifindex", 0..=i32::MAX as u32)?;
        let (received, sent) = (open("rxq_pcap")?, open("tx_pcap")?);
        let target = Target::read(options)?;
        if Shape::new(self.kind, options)? != self.shape {
            // The port that takes over needs the address.
            return self.attach(None).map(|()| false);
        }
        self.attach(target)?;
        let state = &mut *self.state.lock();
        (state.link.ifindex, state.received, state.sent) = (ifindex, received, sent);
        Ok(true)
    }

    fn numa_node(&self) -> Option<u32> {
        Some(self.shape.numa_node)
    }

    fn status(&self) -> BTreeMap<String, String> {
        self.state.lock().mtu.status().into_iter().collect()
    }

    /// Shows how packets were spread, if there is more than one transmit queue.
    fn statistics(&self) -> BTreeMap<String, u64> {
        let state = self.state.lock();
        let queues = state.tx_counts.iter().enumerate().filter(|_| self.tx_queues() > 1);
        let named = queues.flat_map(|(queue, [packets, bytes])| {
            [(format!("tx_q{queue}_packets"), *packets), (format!("tx_q{queue}_bytes"), *bytes)]
        });
        named.collect()
    }

    fn rx_queues(&self) -> usize {
        self.shape.rx_queues as usize
    }

    fn tx_queues(&self) -> usize {
        self.shape.tx_queues as usize
    }

    fn receiver(&self, queue: usize) -> Box<dyn Receiver> {
        self.end(queue)
    }

    fn transmitter(&self, queue: usize) -> Box<dyn Transmitter> {
        self.end(queue % self.tx_queues())
    }
}

struct End {
    state: Arc<Mutex<State>>,
    stream: Arc<Mutex<Option<Stream>>>,
    queue: usize,
}

impl Receiver for End {
    fn receive(&mut self, batch: &mut Batch) -> Drops {
        let queue = &mut self.state.lock().queues[self.queue];
        let count = queue.frames.len().min(batch.room());
        batch.extend(queue.frames.drain(..count));
        queue.announce();
        std::mem::take(&mut queue.lost)
    }

    fn set_waker(&mut self, waker: &Waker) -> bool {
        let queue = &mut self.state.lock().queues[self.queue];
        queue.waker = Some(waker.clone());
        queue.announce();
        true
    }
}

impl Transmitter for End {
    fn send(&mut self, batch: &mut Batch) -> Sent {
        let mut lost = Drops::default();
        self.state.lock().mtu.enforce(batch, &mut lost);
        if let Some(stream) = &*self.stream.lock() {
            batch.retain(|it| stream_packet(stream, it).map_err(|why| lost.add(why, 1)).is_ok());
        }
        let mut state = self.state.lock();
        let replies = state.arp_replies(batch);
        state.sent.iter_mut().for_each(Recorder::renew);
        let mut sent = match &mut state.sent {
            Some(recorder) => recorder.send(batch),
            None => Null.send(batch),
        };
        replies.iter().for_each(|reply| state.receive(reply));
        sent.drops.follow(lost);
        let [packets, bytes] = &mut state.tx_counts[self.queue];
        *packets += sent.packets;
        *bytes += sent.bytes;
        sent
    }
}

/// Sends a copy as a wire would carry it.
fn stream_packet(stream: &Stream, packet: &Packet) -> Result<(), DropReason> {
    let mut sent = Ok(());
    packet.duplicate()?.finish(|frame| sent = sent.and(stream.send(frame.data())))?;
    sent
}
