//! Any existing device, through a packet socket.

use std::collections::BTreeMap;
use std::iter;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use packet::layout::VLAN_HEADER;
use packet::{Batch, DropReason, Drops, Packet};

use crate::linux::packet_socket::{BURST, PacketSocket, Received};
use crate::linux::{self, Interface, vnet};
use crate::{Error, Link, Netdev, Options, Receiver, Sent, Setting, Transmitter};

pub fn open(_: &'static str, name: &str, _: &Options) -> Result<Arc<dyn Netdev>, Error> {
    let interface = Interface::find(name)?;
    let socket = Arc::new(PacketSocket::open(interface.index)?);
    Ok(Arc::new(System { interface, socket }))
}

struct System {
    interface: Interface,
    socket: Arc<PacketSocket>,
}

impl Netdev for System {
    fn name(&self) -> &str {
        &self.interface.name
    }

    fn kind(&self) -> &'static str {
        "system"
    }

    fn link(&self) -> Link {
        self.interface.link()
    }

    fn set(&self, setting: Setting) -> Result<(), Error> {
        self.interface.set(setting)
    }

    fn refresh(&self) -> Result<(), Error> {
        self.interface.refresh()
    }

    fn numa_node(&self) -> Option<u32> {
        self.interface.numa_node()
    }

    fn status(&self) -> BTreeMap<String, String> {
        self.interface.status()
    }

    fn receiver(&self, _queue: usize) -> Box<dyn Receiver> {
        Box::new(Arc::clone(&self.socket))
    }

    fn transmitter(&self, _queue: usize) -> Box<dyn Transmitter> {
        Box::new(Arc::clone(&self.socket))
    }
}

fn decode(buffer: Packet, received: Received) -> Result<Packet, DropReason> {
    let mut packet = vnet::decode(buffer, received.len)?;
    if let Some(tag) = received.vlan_tag {
        packet.insert(12, VLAN_HEADER)?;
        packet.data_mut()[12..12 + VLAN_HEADER].copy_from_slice(&tag);
    }
    Ok(packet)
}

impl Receiver for Arc<PacketSocket> {
    fn receive(&mut self, batch: &mut Batch) -> Drops {
        let mut drops = Drops::default();
        let spare = iter::from_fn(|| vnet::read_buffer().ok());
        let mut buffers: Batch = spare.take(BURST.min(batch.room())).collect();
        let frames = match self.read(&mut buffers) {
            Ok(frames) => frames,
            Err(error) => {
                // The kernel has consumed a frame whose offload the header cannot express.
                let is_lost = error.raw_os_error() == Some(libc::EINVAL);
                drops.add(DropReason::BadOffload, is_lost.into());
                return drops;
            }
        };
        if frames.len() == BURST {
            drops.add(DropReason::RxQueueFull, self.take_overruns());
        }
        for (received, buffer) in frames.into_iter().zip(buffers.drain()) {
            match decode(buffer, received) {
                Ok(packet) => batch.push(packet),
                Err(reason) => drops.add(reason, 1),
            }
        }
        drops
    }

    fn fd(&self) -> Option<BorrowedFd<'_>> {
        Some(self.as_fd())
    }

    fn polls_by_syscall(&self) -> bool {
        true
    }
}

impl Transmitter for Arc<PacketSocket> {
    fn send(&mut self, batch: &mut Batch) -> Sent {
        let (mut sent, mut frames) = (Sent::default(), Batch::new());
        let unfit = vnet::encode(batch, |frame| {
            if frames.is_full() {
                flush(self, &mut frames, &mut sent);
            }
            frames.push(frame);
        });
        flush(self, &mut frames, &mut sent);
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
