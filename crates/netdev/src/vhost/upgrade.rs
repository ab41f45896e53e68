//! Passes a front end's connection to another daemon, without the front end noticing.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};
use takeover::{Descriptors, SavedState, Stage};

use super::counters::Counters;
use super::device::{Device, MAX_PAIRS};
use super::features::{Features, ProtocolFeatures};
use super::message::{RegionDescription, Request};
use super::regions::{Regions, Slot};
use super::ring::VringAddresses;
use super::session::{Connection, Session};
use crate::upgrade::{malformed, section};

const KIND: &str = "vhost";
const PAIRS: &str = "vhost-pairs";
/// The removed regions that are still mapped, if there are any.
const REMOVED: &str = "vhost-removed";

/// Its descriptors are the connection, the regions, the log, and each ring's kick and call.
#[derive(Serialize, Deserialize)]
struct Record {
    features: Option<u64>,
    protocol: u64,
    regions: Vec<RegionDescription>,
    is_mapped: bool,
    /// Its length and offset.
    log: Option<(u64, u64)>,
    rings: Vec<RingRecord>,
    guest_mtu: Option<u64>,
}

#[derive(Serialize, Deserialize)]
struct RingRecord {
    number: usize,
    placement: VringAddresses,
    base: u16,
    has_kick: bool,
    has_call: bool,
    is_started: bool,
    is_enabled: bool,
    is_running: bool,
}

#[derive(Serialize, Deserialize)]
struct Positions {
    rings: Vec<(usize, Option<u16>)>,
    fault: Option<String>,
}

/// The connection that the last daemon had. Its rings stay untouched until [`Session::wake`].
pub(super) fn claim(
    device: &Arc<Device>,
    descriptors: &Descriptors,
) -> io::Result<Option<Connection>> {
    let Some((record, fds)) = descriptors.claim_section::<Record>(&section(KIND, &device.name))?
    else {
        return Ok(None);
    };
    let mut fds = fds.into_iter();
    let stream = Arc::new(UnixStream::from(fds.next().ok_or_else(malformed)?));
    let mut file = || fds.next().map(File::from).ok_or_else(malformed);
    // These are the front end's own requests again. No ring has started, so they touch none.
    let mut session = Session::new(Arc::clone(device));
    session.features = record.features.map(Features::from_bits_truncate);
    session.protocol = ProtocolFeatures::from_bits_truncate(record.protocol);
    if session.features.map(|features| features.bits()) != record.features {
        return Err(io::Error::other("the guest uses a feature that this release lacks"));
    }
    let regions = record.regions.into_iter().map(|region| Ok((region, file()?)));
    let (removed, files): (Vec<RegionDescription>, _) =
        descriptors.claim_section(&section(REMOVED, &device.name))?.unwrap_or_default();
    let removed = removed.into_iter().zip(files.into_iter().map(File::from));
    session.regions = Regions::new(regions.collect::<io::Result<_>>()?, removed.collect());
    session.remap()?;
    if let Err(problem) = session.memory.as_ref()
        && record.is_mapped
    {
        return Err(io::Error::other(problem.clone()));
    }
    if let Some((len, offset)) = record.log {
        session.handle(Request::SetLog { file: Some(file()?), len, offset })?;
    }
    for saved in record.rings {
        let number = Some(saved.number).filter(|it| *it < 2 * MAX_PAIRS).ok_or_else(malformed)?;
        session.set_kick(number, saved.has_kick.then(&mut file).transpose()?)?;
        let ring = session.rings.entry(number).or_default();
        ring.call = saved.has_call.then(&mut file).transpose()?.map(Arc::new);
        (ring.placement, ring.base) = (saved.placement, saved.base);
        (ring.is_started, ring.is_enabled) = (saved.is_started, saved.is_enabled);
        ring.is_running = saved.is_running;
    }
    session.publish_running();
    device.report(|progress| progress.guest_mtu = record.guest_mtu);
    session.report();
    Ok(Some(Connection { stream, session }))
}

pub(super) fn save(
    device: &Device,
    connection: Option<&Connection>,
    stage: Stage,
    state: &mut SavedState,
) -> io::Result<()> {
    let name = section(KIND, &device.name);
    match (stage, connection) {
        (Stage::Opening, Some(connection)) => connection.save(name, state),
        (Stage::Pause, Some(Connection { session, .. })) => {
            if session.pairs_in_use > 1 {
                state.put(section(PAIRS, &device.name), &session.pairs_in_use)?;
            }
            state.put(name, &session.positions())
        }
        (Stage::Closing, _) => {
            let virtqueues = device.pairs().flat_map(|pair| &pair.virtqueues);
            state.put(
                name,
                &Vec::from_iter(virtqueues.map(|virtqueue| virtqueue.lock().counters.clone())),
            )
        }
        _ => Ok(()),
    }
}

pub(super) fn restore(
    device: &Device,
    connection: Option<&mut Connection>,
    stage: Stage,
    state: &mut SavedState,
) -> io::Result<()> {
    let name = section(KIND, &device.name);
    match (stage, connection) {
        (Stage::Pause, Some(Connection { session, .. })) => {
            let Positions { rings, fault } = state.require(&name)?;
            for (number, position) in rings {
                session.rings.get_mut(&number).ok_or_else(malformed)?.position = position;
            }
            session.pairs_in_use = state.take(&section(PAIRS, &device.name))?.unwrap_or(1);
            device.is_broken.store(fault.is_some(), Relaxed);
            device.report(|progress| progress.fault = fault);
        }
        (Stage::Closing, _) => {
            let earlier: Vec<Counters> = state.take(&name)?.unwrap_or_default();
            let virtqueues = device.pairs().flat_map(|pair| &pair.virtqueues);
            virtqueues
                .zip(&earlier)
                .for_each(|(virtqueue, earlier)| virtqueue.lock().counters.add(earlier));
        }
        _ => {}
    }
    Ok(())
}

impl Connection {
    fn save(&self, name: String, state: &mut SavedState) -> io::Result<()> {
        let Session { features, protocol, memory, regions, log_file, rings, device, .. } =
            &self.session;
        let describe = |slots: &[Slot]| Vec::from_iter(slots.iter().map(|slot| slot.description));
        if !regions.removed.is_empty() {
            let fds = Vec::from_iter(regions.removed.iter().map(|slot| slot.file.as_fd()));
            state.put_with(section(REMOVED, &device.name), &describe(&regions.removed), fds)?;
        }
        let mut fds = vec![self.stream.as_fd()];
        fds.extend(regions.present.iter().map(|slot| slot.file.as_fd()));
        fds.extend(log_file.iter().map(|(file, ..)| file.as_fd()));
        let rings = rings.iter().map(|(&number, ring)| {
            fds.extend(ring.kick.iter().chain(&ring.call).map(AsFd::as_fd));
            RingRecord {
                number,
                placement: ring.placement,
                base: ring.base,
                has_kick: ring.kick.is_some(),
                has_call: ring.call.is_some(),
                is_started: ring.is_started,
                is_enabled: ring.is_enabled,
                is_running: ring.is_running,
            }
        });
        let record = Record {
            features: features.map(|features| features.bits()),
            protocol: protocol.bits(),
            regions: describe(&regions.present),
            is_mapped: memory.is_ok(),
            log: log_file.as_ref().map(|(_, len, offset)| (*len, *offset)),
            rings: rings.collect(),
            guest_mtu: device.progress().guest_mtu,
        };
        state.put_with(name, &record, fds)
    }
}

impl Session {
    fn positions(&self) -> Positions {
        let rings = self.rings.iter().map(|(&number, ring)| {
            let virtqueue =
                self.device.pairs().nth(number / 2).map(|it| it.virtqueues[number % 2].lock());
            let running =
                virtqueue.and_then(|mut virtqueue| Some(virtqueue.queue.as_mut()?.settle()));
            (number, running.or(ring.position))
        });
        Positions { rings: rings.collect(), fault: self.device.progress().fault }
    }

    /// Starts the queues again where their rings show that another process has stopped.
    pub(super) fn reclaim(&mut self) {
        self.device
            .pairs()
            .flat_map(|pair| &pair.virtqueues)
            .for_each(|virtqueue| virtqueue.lock().queue = None);
        self.rings.values_mut().filter(|ring| ring.is_running).for_each(|it| it.position = None);
        self.wake();
    }

    /// Starts the queues of an inherited session.
    pub(super) fn wake(&mut self) {
        // This can fail only in making a pair, and all are made.
        self.change(|_| {}).ok();
        self.report();
    }
}
