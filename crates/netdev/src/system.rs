//! Any existing device, through a packet socket.

use std::collections::BTreeMap;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::{io, iter};

use packet::layout::VLAN_HEADER;
use packet::{Batch, Buffers, DropReason, Drops, Packet};
use takeover::{SavedState, Stage};

use crate::error::Error;
use crate::linux::packet_socket::{BURST, PacketSocket, Received};
use crate::linux::{self, Interface};
use crate::mtu::Mtu;
use crate::types::PortType;
use crate::upgrade::{UpgradeContext, malformed, section};
use crate::vnet::{self, OffloadCapabilities};
use crate::{FlowControl, Link, Netdev, Receiver, Sent, Setting, Transmitter};

pub fn open(
    kind: PortType,
    name: &str,
    upgrade: &UpgradeContext,
) -> Result<Arc<dyn Netdev>, Error> {
    claim(kind, name, upgrade)?.map_or_else(|| attach(kind, Interface::find(name)?), Ok)
}

/// The port that the last daemon had on this device, if any.
pub fn claim(
    kind: PortType,
    name: &str,
    upgrade: &UpgradeContext,
) -> Result<Option<Arc<dyn Netdev>>, Error> {
    let Some((description, mut fds)) =
        upgrade.descriptors.claim_section(&section("packet", name))?
    else {
        return Ok(None);
    };
    let interface = Interface::described(name, description);
    interface.refresh()?;
    Ok(Some(assemble(kind, interface, fds.pop().ok_or_else(malformed)?.into())))
}

/// A port of another `kind` than `system` has made its device, and deletes it when discarded.
pub fn attach(kind: PortType, interface: Interface) -> Result<Arc<dyn Netdev>, Error> {
    let socket = PacketSocket::open(interface.index)?;
    Ok(assemble(kind, interface, socket))
}

fn assemble(kind: PortType, interface: Interface, socket: PacketSocket) -> Arc<dyn Netdev> {
    let mtu = Arc::clone(&interface.mtu);
    let queue = Arc::new(Queue { socket, mtu, capabilities: OffloadCapabilities::of_kernel() });
    Arc::new(System { kind, interface, queue })
}

struct System {
    kind: PortType,
    interface: Interface,
    queue: Arc<Queue>,
}

struct Queue {
    socket: PacketSocket,
    mtu: Arc<Mtu>,
    capabilities: OffloadCapabilities,
}

impl Netdev for System {
    fn name(&self) -> &str {
        &self.interface.name
    }

    fn kind(&self) -> PortType {
        self.kind
    }

    fn link(&self) -> Link {
        self.interface.link()
    }

    fn set(&self, setting: Setting) -> Result<(), Error> {
        self.interface.set(setting)
    }

    fn set_flow_control(&self, wanted: FlowControl) -> Result<(), Error> {
        self.interface.set_flow_control(wanted)
    }

    fn discard(&self) {
        if self.kind != PortType::System {
            self.interface.delete();
        }
    }

    fn save_state(&self, stage: Stage, state: &mut SavedState) -> io::Result<()> {
        if stage != Stage::Opening {
            return Ok(());
        }
        let socket = self.queue.socket.as_fd();
        state.put_with(section("packet", self.name()), &self.interface.describe(), [socket])
    }

    fn refresh(&self) -> Result<(), Error> {
        if !self.queue.socket.is_bound_to(self.interface.index) {
            return Err(Error::new("the device has left"));
        }
        self.interface.refresh()
    }

    fn numa_node(&self) -> Option<u32> {
        self.interface.numa_node()
    }

    fn status(&self) -> BTreeMap<String, String> {
        self.interface.status()
    }

    fn receiver(&self, _queue: usize) -> Box<dyn Receiver> {
        Box::new(Arc::clone(&self.queue))
    }

    fn transmitter(&self, _queue: usize) -> Box<dyn Transmitter> {
        Box::new(Arc::clone(&self.queue))
    }
}

fn decode(buffer: Packet, received: Received, buffers: Buffers) -> Result<Packet, DropReason> {
    let mut packet = vnet::decode(buffer, received.len, buffers)?;
    if let Some(tag) = received.vlan_tag {
        packet.insert(12, VLAN_HEADER)?;
        packet.data_mut()[12..12 + VLAN_HEADER].copy_from_slice(&tag);
    }
    Ok(packet)
}

impl Receiver for Arc<Queue> {
    fn receive(&mut self, batch: &mut Batch) -> Drops {
        let mut drops = Drops::default();
        let spare = iter::from_fn(|| vnet::read_buffer(batch.buffers()).ok());
        let mut buffers: Batch = spare.take(BURST.min(batch.room())).collect();
        let frames = match self.socket.read(&mut buffers) {
            Ok(frames) => frames,
            Err(error) => {
                // The kernel has consumed a frame whose offload the header cannot express.
                let is_lost = error.raw_os_error() == Some(libc::EINVAL);
                drops.add(DropReason::BadOffload, is_lost.into());
                return drops;
            }
        };
        if frames.len() == BURST {
            drops.add(DropReason::RxQueueFull, self.socket.take_overruns());
        }
        for (received, buffer) in frames.into_iter().zip(buffers.drain()) {
            match decode(buffer, received, batch.buffers()) {
                Ok(packet) => batch.push(packet),
                Err(reason) => drops.add(reason, 1),
            }
        }
        drops
    }

    fn fd(&self) -> Option<BorrowedFd<'_>> {
        Some(self.socket.as_fd())
    }

    fn polls_by_syscall(&self) -> bool {
        true
    }
}

impl Transmitter for Arc<Queue> {
    fn send(&mut self, batch: &mut Batch) -> Sent {
        let (mut sent, mut frames) = (Sent::default(), Batch::new());
        self.mtu.enforce(batch, &mut sent.drops);
        let unfit = self.capabilities.encode(batch, |frame| {
            if frames.is_full() {
                flush(&self.socket, &mut frames, &mut sent);
            }
            frames.push(frame);
        });
        flush(&self.socket, &mut frames, &mut sent);
        sent.drops.extend(unfit.iter());
        sent
    }
}

fn flush(socket: &PacketSocket, frames: &mut Batch, sent: &mut Sent) {
    let mut rest = &frames[..];
    while !rest.is_empty() {
        match socket.write(rest) {
            Ok(count) => {
                rest[..count].iter().for_each(|frame| sent.count(frame.len() - vnet::HEADER_LEN));
                rest = &rest[count..];
            }
            Err(error) => {
                sent.drops.add(linux::drop_reason(&error), 1);
                rest = &rest[1..];
            }
        }
    }
    frames.clear();
}
