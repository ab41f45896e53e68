//! Passes a port to another daemon. Its sockets stay bound and its program attached throughout.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use ebpf::{Program, SocketMap, XdpLink};
use flow::Narrow;
use serde::{Deserialize, Serialize};
use takeover::{Descriptors, SavedState, Stage};

use super::coalesce::Coalescer;
use super::features::{FeaturesTurnedOff, STRIPS_TAGS};
use super::frames::Frames;
use super::layout::TX_FRAMES;
use super::queue::LinkState;
use super::requeue::Backlog;
use super::socket::{Mode, Socket};
use super::umem::Membership;
use super::{AfXdp, MODES, bind};
use crate::error::Error;
use crate::kernel_port::XdpAttachment;
use crate::linux::Interface;
use crate::types::PortType;
use crate::upgrade::{malformed, section};

const KIND: &str = "afxdp";

/// Its descriptors are the map, the program, the link, the socket that keeps the device
/// promiscuous, and then those of `sockets`.
#[derive(Serialize, Deserialize)]
struct Record {
    mode: String,
    /// For receiving and for sending.
    queues: (u32, u32),
    /// Any other features that were turned off are in a section of their own.
    stripped_vlans: bool,
    /// The entries of the receive and transmit rings, and the size of a frame.
    geometry: [u32; 3],
    /// Each with the number of its UMEM.
    sockets: Vec<(Mode, u64)>,
}

/// The port that the last daemon had on this device, if any.
pub(super) fn claim(
    kind: PortType,
    name: &str,
    descriptors: &Descriptors,
) -> Result<Option<AfXdp>, Error> {
    let Some((record, mut fds)) = descriptors.claim_section::<Record>(&section(KIND, name))? else {
        return Ok(None);
    };
    let [rx_ring, TX_FRAMES, frame_size] = record.geometry else {
        return Err(Error::new("its rings have other sizes than this release's"));
    };
    let sockets = fds.split_off(fds.len().saturating_sub(record.sockets.len()));
    let [map, program, link, promiscuous]: [OwnedFd; 4] =
        fds.try_into().map_err(|_| malformed())?;
    let mode = MODES.into_iter().find(|mode| mode.name == record.mode);
    let mode = mode.filter(|_| !sockets.is_empty()).ok_or_else(malformed)?;
    let frames = Frames { size: frame_size as usize, zero_copy: mode.zero_copy };
    let interface = Interface::find(name)?;
    let demand = bind::demand(&interface, sockets.len().narrow::<u32>(), frames);
    let node = packet::numa::node_for(interface.numa_node());
    let adopt = |(queue, (fd, (mode, umem)))| {
        let umem = Membership::inherit(umem, (interface.index, queue), &demand, node, descriptors)?;
        Socket::adopt(fd, mode, frames, rx_ring, Arc::new(umem)).map(Arc::new)
    };
    let sockets = (0..).zip(sockets.into_iter().zip(record.sockets));
    let sockets = sockets.map(adopt).collect::<io::Result<_>>();
    let sockets = sockets.map_err(|error| match error.raw_os_error() {
        Some(libc::EBUSY) => Error::new("only Linux 6.4 and later can pass AF_XDP rings on"),
        _ => error.into(),
    })?;
    let others =
        descriptors.claim_section::<Vec<String>>(&format!("{}/features", section(KIND, name)))?;
    let mut names = others.map(|(names, _)| names).unwrap_or_default();
    names.extend(record.stripped_vlans.then(|| STRIPS_TAGS.to_owned()));
    let port = AfXdp {
        kind,
        mode,
        passed_over: None,
        queues_refused: None,
        features: FeaturesTurnedOff::adopt(&interface, names, descriptors),
        tx_queues: record.queues.1.min(record.queues.0).max(1),
        link: Arc::new(LinkState::new(&interface)),
        backlog: Backlog::for_device(name),
        coalescer: (interface.is_virtual && mode.native).then(|| Coalescer::new(interface.index)),
        interface,
        promiscuous,
        attachment: Arc::new(XdpAttachment {
            sockets: SocketMap(map),
            link: XdpLink(link),
            plain: Program(program),
            is_native: mode.native,
            is_zero_copy: mode.zero_copy,
        }),
        sockets,
    };
    port.link.update(port.interface.link());
    Ok(Some(port))
}

impl AfXdp {
    fn section(&self, part: impl std::fmt::Display) -> String {
        format!("{}/{part}", section(KIND, &self.interface.name))
    }

    pub(super) fn save(&self, stage: Stage, state: &mut SavedState) -> io::Result<()> {
        match stage {
            Stage::Opening => {
                let (stripping, others): (Vec<_>, Vec<_>) =
                    self.features.names.iter().partition(|name| *name == STRIPS_TAGS);
                if !others.is_empty() {
                    state.put(self.section("features"), &others)?;
                }
                let describe = |socket: &Arc<Socket>| Ok((socket.mode, socket.umem.save(state)?));
                let first = &self.sockets[0];
                let record = Record {
                    mode: self.mode.name.into(),
                    queues: (self.sockets.len().narrow::<u32>(), self.tx_queues),
                    stripped_vlans: !stripping.is_empty(),
                    geometry: [first.rx_ring, TX_FRAMES, first.frames.size.narrow::<u32>()],
                    sockets: self.sockets.iter().map(describe).collect::<io::Result<_>>()?,
                };
                let XdpAttachment { sockets, link, plain, .. } = &*self.attachment;
                let own =
                    [&sockets.0, &plain.0, &link.0, &self.promiscuous].into_iter().map(AsFd::as_fd);
                let fds = own.chain(self.sockets.iter().map(|socket| socket.as_fd()));
                state.put_with(section(KIND, &self.interface.name), &record, fds)
            }
            Stage::Pause => {
                for (queue, socket) in self.sockets.iter().enumerate() {
                    state.put_bytes(self.section(queue), socket.lent_frames());
                }
                let mut deferred = self.coalescer.iter().map(|it| it.deferred());
                deferred.try_for_each(|ids| state.put(self.section("deferred"), &ids))
            }
            Stage::Closing => Ok(()),
        }
    }

    pub(super) fn restore(&self, stage: Stage, state: &mut SavedState) -> io::Result<()> {
        match (stage, &self.coalescer) {
            (Stage::Pause, coalescer) => {
                for (queue, socket) in self.sockets.iter().enumerate() {
                    if socket.is_inherited {
                        let lent = state.take_bytes(&self.section(queue));
                        socket.catch_up(&lent.ok_or_else(malformed)?).ok_or_else(malformed)?;
                    }
                }
                if let Some(coalescer) = coalescer {
                    coalescer.inherit(state.take(&self.section("deferred"))?.unwrap_or_default());
                }
            }
            (Stage::Closing, Some(coalescer)) => coalescer.apply(),
            _ => {}
        }
        Ok(())
    }
}
