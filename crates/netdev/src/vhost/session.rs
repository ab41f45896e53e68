//! One front end's requests, and the queues that follow from them.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use flow::Narrow;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::sys::epoll::{EpollEvent, EpollFlags};
use runtime::mapping::Mapping;

use std::os::unix::net::UnixStream;

use super::device::{Device, FROM_GUEST, MAX_PAIRS, TO_GUEST};
use super::features::{Features, ProtocolFeatures};
use super::memory::{DirtyLog, Memory};
use super::message::{Request, RingRequest};
use super::packed::Packed;
use super::regions::{MAX_REGIONS, Regions};
use super::ring::{Fault, VringAddresses};
use super::split::Split;
use super::transfer::{Guest, Queue, Transfer};

/// What the front end has said of a ring.
#[derive(Default)]
pub struct RingState {
    pub placement: VringAddresses,
    pub base: u16,
    /// Where its queue last was, since it started.
    pub position: Option<u16>,
    pub kick: Option<Arc<File>>,
    pub call: Option<Arc<File>>,
    pub is_started: bool,
    pub is_enabled: bool,
    pub is_running: bool,
}

pub struct Session {
    pub device: Arc<Device>,
    pub features: Option<Features>,
    pub protocol: ProtocolFeatures,
    /// The guest's memory, or why it could not be mapped.
    pub memory: Result<Arc<Memory>, String>,
    log: Option<Arc<DirtyLog>>,
    pub regions: Regions,
    /// The file behind the dirty log, with a length and an offset, kept to pass on in a takeover.
    pub log_file: Option<(File, u64, u64)>,
    pub rings: BTreeMap<usize, RingState>,
    /// What the guest has asked for through a control queue.
    pub pairs_in_use: usize,
}

impl Session {
    pub fn new(device: Arc<Device>) -> Self {
        let session = Self {
            device,
            features: None,
            protocol: ProtocolFeatures::empty(),
            memory: Regions::default().memory(),
            log: None,
            regions: Regions::default(),
            log_file: None,
            rings: BTreeMap::new(),
            pairs_in_use: 1,
        };
        session.report();
        session
    }

    pub fn acknowledges(&self) -> bool {
        self.protocol.contains(ProtocolFeatures::REPLY_ACK)
    }

    /// Returns the reply, if the request has one of its own. An error ends the session.
    pub fn handle(&mut self, request: Request) -> io::Result<Option<u64>> {
        let mut reply = None;
        match request {
            Request::GetFeatures => reply = Some(Features::all().bits()),
            Request::GetProtocolFeatures => reply = Some(ProtocolFeatures::all().bits()),
            Request::GetQueueCount => reply = Some(MAX_PAIRS as u64),
            Request::GetRegionLimit => reply = Some(MAX_REGIONS as u64),
            Request::NoOp => {}
            Request::SetProtocolFeatures(features) => self.protocol = features,
            Request::SetFeatures(features) => {
                self.change(|session| session.features = Some(features))?
            }
            Request::SetMemory(regions) => {
                self.regions = Regions::new(regions, Vec::new());
                self.remap()?
            }
            Request::AddRegion(description, file) => {
                self.regions.add(description, file)?;
                self.remap()?
            }
            Request::RemoveRegion(description) => {
                self.regions.remove(description);
                self.remap()?
            }
            Request::SetLog { file, len, offset } => {
                let file = file.filter(|_| len > 0);
                let mapping = file.as_ref().map(|file| Mapping::new(file, offset, len));
                let log = mapping.transpose()?.and_then(DirtyLog::new).map(Arc::new);
                self.log_file = file.map(|file| (file, len, offset));
                self.change(|session| session.log = log)?;
                reply = self.protocol.contains(ProtocolFeatures::LOG_SHMFD).then_some(0);
            }
            Request::Announce(mac) => {
                let mut virtqueue = self.device.open_pair(0)?.virtqueues[FROM_GUEST].lock();
                virtqueue.rarp_mac = Some(mac);
                virtqueue.wake();
            }
            Request::SetMtu(mtu) => self.device.report(|progress| progress.guest_mtu = Some(mtu)),
            Request::Reset => self.stop_all()?,
            Request::Ring(number, request) => reply = self.change_ring(number, request)?,
        }
        self.report();
        Ok(reply)
    }

    /// Makes a change that concerns all rings.
    pub fn change(&mut self, change: impl FnOnce(&mut Self)) -> io::Result<()> {
        change(self);
        Vec::from_iter(self.rings.keys().copied())
            .into_iter()
            .try_for_each(|number| self.rebuild(number))
            .map(|()| self.serve_control())
    }

    /// Has the rings use the regions as they are now.
    pub fn remap(&mut self) -> io::Result<()> {
        self.change(|session| session.memory = session.regions.memory())
    }

    /// Does what is due without a request: answers the control queue, and unmaps removed regions.
    pub fn tend(&mut self) -> io::Result<()> {
        self.serve_control();
        if self.regions.expiry.is_some_and(|expiry| expiry <= Instant::now()) {
            self.regions.forget_removed();
            self.remap()?;
            self.report();
        }
        Ok(())
    }

    fn stop_all(&mut self) -> io::Result<()> {
        let numbers = Vec::from_iter(self.rings.keys().copied());
        numbers
            .into_iter()
            .try_for_each(|number| self.change_ring(number, RingRequest::Stop).map(drop))
    }

    fn change_ring(&mut self, number: usize, request: RingRequest) -> io::Result<Option<u64>> {
        let is_fresh = self.rings.values().all(|ring| !ring.is_started);
        let (ring, is_stop) =
            (self.rings.entry(number).or_default(), matches!(request, RingRequest::Stop));
        match request {
            RingRequest::SetSize(size) => ring.placement.size = size,
            RingRequest::SetAddresses(at) => {
                ring.placement = VringAddresses {
                    descriptors: at.descriptors,
                    driver: at.driver,
                    device: at.device,
                    device_log: at.log(),
                    ..ring.placement
                };
            }
            RingRequest::SetBase(base) => ring.base = base,
            RingRequest::SetCall(call) => {
                if let Some(call) = &call {
                    fcntl(call, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
                }
                ring.call = call.map(Arc::new);
            }
            RingRequest::SetKick(kick) => {
                ring.is_started = true;
                self.set_kick(number, kick)?;
                if is_fresh {
                    self.pairs_in_use = 1;
                    self.device.report(|progress| progress.clear_fault());
                    self.device.is_broken.store(false, Relaxed);
                    self.device.has_overflowed.store(false, Relaxed);
                }
            }
            RingRequest::Enable(is_enabled) => ring.is_enabled = is_enabled,
            RingRequest::Stop => {
                ring.is_started = false;
                self.set_kick(number, None)?;
            }
        }
        self.rebuild(number)?;
        self.serve_control();
        Ok(is_stop.then(|| self.take_base(number)))
    }

    /// The reply to a request for the base of a ring that has stopped.
    fn take_base(&mut self, number: usize) -> u64 {
        let ring = self.rings.entry(number).or_default();
        ring.base = ring.position.take().unwrap_or(ring.base);
        let is_packed =
            self.features.is_some_and(|features| features.contains(Features::RING_PACKED));
        // A packed ring's base has the position of the used entries too.
        let base = u32::from(ring.base) * if is_packed { 0x1_0001 } else { 1 };
        zerocopy::transmute!([number.narrow::<u32>(), base])
    }

    pub fn set_kick(&mut self, number: usize, kick: Option<File>) -> io::Result<()> {
        let doorbell = &self.device.open_pair(number / 2)?.doorbell;
        let has_control = self.features.is_some_and(|it| it.contains(Features::CTRL_VQ));
        let (place, kick) = (&mut self.rings.entry(number).or_default().kick, kick.map(Arc::new));
        if number % 2 == FROM_GUEST {
            // Closing the old kick descriptor would leave it in the epoll set, since the front end
            // has the file open too.
            place.take().map(|old| doorbell.delete(old)).transpose()?;
            // Edge-triggered, so that nobody has to read it.
            let event = EpollEvent::new(EpollFlags::EPOLLIN | EpollFlags::EPOLLET, 0);
            kick.as_ref().map(|new| doorbell.add(new, event)).transpose()?;
            *place = kick;
        } else {
            // The switch never waits for receive buffers, but this may be the control queue.
            *place = kick.filter(|_| has_control && number > 0);
            place.as_ref().map(|it| fcntl(it, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))).transpose()?;
        }
        Ok(())
    }

    /// Replaces a ring's queue, between two batches, by one that has the present settings.
    fn rebuild(&mut self, number: usize) -> io::Result<()> {
        let (pair, way) = (number / 2, number % 2);
        let mut virtqueue = self.device.open_pair(pair)?.virtqueues[way].lock();
        let guest = self.guest();
        let ring = self.rings.entry(number).or_default();
        let mut old = virtqueue.queue.take();
        ring.position = old.as_mut().map(|queue| queue.settle()).or(ring.position);
        let is_wanted = |guest: &Guest| {
            ring.is_started
                && (ring.is_enabled || !guest.features.contains(Features::PROTOCOL_FEATURES))
        };
        let started = guest.filter(is_wanted).map(|guest| start(ring, guest));
        virtqueue.queue =
            started.and_then(|queue| queue.map_err(|fault| self.device.fail(number, fault)).ok());
        (virtqueue.must_poll, ring.is_running) = (ring.kick.is_none(), virtqueue.queue.is_some());
        self.publish_running();
        virtqueue.wake();
        // Unmapping a guest can take long, and no thread should wait for that.
        drop(virtqueue);
        drop(old);
        Ok(())
    }

    /// Tells the poll-mode threads which rings carry frames.
    pub fn publish_running(&self) {
        let mut running = [0; 2];
        for (number, _) in self.rings.iter().filter(|(_, ring)| ring.is_running) {
            let (pair, way) = (number / 2, number % 2);
            running[way] |= u64::from(way == FROM_GUEST || self.steers_to(pair)) << pair;
        }
        self.device.running.iter().zip(running).for_each(|(word, bits)| word.store(bits, Relaxed));
    }

    /// `None` while something that every ring needs is missing.
    fn guest(&self) -> Option<Guest> {
        let (features, memory) = (self.features?, self.memory.clone().ok()?);
        let log = if features.contains(Features::LOG_ALL) { Some(self.log.clone()?) } else { None };
        Some(Guest { memory, log, features, call: None })
    }

    pub fn report(&self) {
        let runs = |way: usize| self.device.running[way].load(Relaxed) != 0;
        let waiting_for = match &self.memory {
            Err(problem) if self.features.is_some() => Some(problem.clone()),
            _ if runs(TO_GUEST) && runs(FROM_GUEST) => None,
            _ => Some(
                "queues: the guest has started none; let it run, and load its virtio-net driver"
                    .into(),
            ),
        };
        let running = self.rings.iter().filter(|(_, ring)| ring.is_running);
        self.device.report(|progress| {
            (progress.is_connected, progress.features, progress.waiting_for) =
                (true, self.features, waiting_for);
            progress.memory_regions = self.regions.present.len();
            progress.rings = running.map(|(number, ring)| (*number, ring.placement.size)).collect();
        });
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        // This can fail only for a ring whose pair was never made, and so never ran.
        self.stop_all().ok();
    }
}

fn start(ring: &RingState, guest: Guest) -> Result<Box<dyn Transfer>, Fault> {
    let guest = Guest { call: ring.call.clone(), ..guest };
    let has_event_index = guest.features.contains(Features::EVENT_IDX);
    if guest.features.contains(Features::RING_PACKED) {
        Queue::start(
            Packed::new(&guest.memory, ring.placement, has_event_index, ring.position, ring.base)?,
            guest,
        )
    } else {
        Queue::start(
            Split::new(&guest.memory, ring.placement, has_event_index, ring.position)?,
            guest,
        )
    }
}

pub struct Connection {
    pub stream: Arc<UnixStream>,
    pub session: Session,
}
