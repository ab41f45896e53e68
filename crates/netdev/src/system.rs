//! Any existing device, through a packet socket. That receives by way of the [hook device](crate::hook)
//! if there is one, and otherwise straight from the port's own.

use std::collections::BTreeMap;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;
use std::{io, iter, thread};

use flow::Narrow;
use packet::layout::{VLAN_HEADER, eth_type};
use packet::{Batch, Buffers, DropReason, Drops, Packet};
use takeover::{SavedState, Stage};
use zerocopy::FromBytes;

use crate::error::Error;
use crate::hook::upcall;
use crate::kernel_port::{Intake, KernelPort};
use crate::linux::packet_socket::{ALL_TYPES, BURST, PacketSocket, Received};
use crate::linux::{self, Interface, links};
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
    claim(kind, name, upgrade)?.map_or_else(|| attach(kind, Interface::find(name)?, upgrade), Ok)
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
pub fn attach(
    kind: PortType,
    interface: Interface,
    upgrade: &UpgradeContext,
) -> Result<Arc<dyn Netdev>, Error> {
    let socket = PacketSocket::open(interface.index)?;
    let port = assemble(kind, interface, socket);
    port.listen_on(upgrade.hook)?;
    Ok(port)
}

fn assemble(kind: PortType, interface: Interface, socket: PacketSocket) -> Arc<System> {
    let (mtu, ifindex) = (Arc::clone(&interface.mtu), interface.index);
    let source = socket.bound_device().unwrap_or(0).into();
    let queue = Arc::new(Queue {
        burst: BURST.into(),
        socket,
        ifindex,
        hook: 0.into(),
        is_internal: kind == PortType::Internal,
        mtu,
        has_carrier: Arc::clone(&interface.has_carrier),
        capabilities: OffloadCapabilities::of_kernel(),
    });
    Arc::new(System { kind, interface, source, queue })
}

struct System {
    kind: PortType,
    interface: Interface,
    /// The index of the device that the socket receives from.
    source: AtomicU32,
    queue: Arc<Queue>,
}

struct Queue {
    socket: PacketSocket,
    ifindex: u32,
    /// The index of the hook device, or zero without one.
    hook: AtomicU32,
    /// How many frames the next read asks for.
    burst: AtomicUsize,
    is_internal: bool,
    mtu: Arc<Mtu>,
    has_carrier: Arc<AtomicBool>,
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
        // A device that has left the namespace and come back has lost the socket's hold.
        let socket = &self.queue.socket;
        if !socket.has_device(self.interface.index)
            || socket.bound_device() != Some(self.source.load(Relaxed))
            || links::get_link(self.name())?.promiscuous_holders == 0
        {
            return Err(Error::new("the device has left"));
        }
        self.interface.refresh()
    }

    fn listen_on(&self, hook: Option<u32>) -> Result<(), Error> {
        let own = self.interface.index;
        self.queue.hook.store(hook.unwrap_or(0), Relaxed);
        let (source, eth_type) =
            hook.map_or((own, ALL_TYPES), |hook| (hook, upcall::eth_type(own)));
        if self.source.load(Relaxed) != source {
            self.queue.socket.bind(source, eth_type)?;
            self.source.store(source, Relaxed);
        }
        Ok(())
    }

    /// Binding again would leave a gap of milliseconds. With a second socket that is bound already, the
    /// gap is that between two system calls.
    fn replace_on_hook(&self, hook: u32) -> Result<Option<Arc<dyn Netdev>>, Error> {
        const DRAIN_MILLIS: usize = 100;
        if self.kernel_port().is_some() {
            return Ok(None);
        }
        let socket = PacketSocket::open(self.interface.index)?;
        socket.mute()?;
        let new = assemble(
            self.kind,
            Interface::described(self.name(), self.interface.describe()),
            socket,
        );
        new.listen_on(Some(hook))?;
        self.queue.socket.mute()?;
        new.queue.socket.unmute()?;
        // The frames in the old socket came first.
        for _ in (0..DRAIN_MILLIS).take_while(|_| self.queue.socket.has_frames()) {
            thread::sleep(Duration::from_millis(1));
        }
        Ok(Some(new))
    }

    fn kernel_port(&self) -> Option<KernelPort> {
        let is_hooked = self.source.load(Relaxed) != self.interface.index;
        is_hooked.then(|| self.interface.kernel_port(Intake::Hook))
    }

    fn carries_marks(&self) -> bool {
        true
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

impl Queue {
    /// None for a frame of another port, whose upcalls have the same Ethernet type.
    fn decode(
        &self,
        buffer: Packet,
        received: Received,
        buffers: Buffers,
    ) -> Result<Option<Packet>, DropReason> {
        let (mut skipped, mut mark, mut vlan_tag) = (0, 0, received.vlan_tag);
        if received.ifindex != self.ifindex {
            let (header, _) = upcall::Header::read_from_prefix(&buffer.data()[vnet::HEADER_LEN..])
                .or(Err(DropReason::Runt))?;
            if header.ifindex != self.ifindex {
                return Ok(None);
            }
            mark = header.mark.get();
            (skipped, vlan_tag) =
                (size_of_val(&header), Some(header.vlan_tag).filter(|tag| *tag != [0; 4]));
        }
        let mut packet = vnet::decode_past(skipped, buffer, received.len, buffers)?;
        packet.set_mark(mark);
        if let Some(tag) = vlan_tag {
            packet.insert(12, VLAN_HEADER)?;
            packet.data_mut()[12..12 + VLAN_HEADER].copy_from_slice(&tag);
        }
        Ok(Some(packet))
    }

    fn hook(&self) -> Option<u32> {
        Some(self.hook.load(Relaxed)).filter(|index| *index != 0)
    }

    fn flush(&self, frames: &mut Batch, sent: &mut Sent) {
        let mut rest = &frames[..];
        while let [first, others @ ..] = rest {
            let written = match self.hook_for_two_tags(first) {
                Some(hook) => self.write_by_hook(hook, first),
                None => {
                    let plain = others.iter().take_while(|it| self.hook_for_two_tags(it).is_none());
                    let written = self.socket.write(self.ifindex, &rest[..=plain.count()]);
                    written.or_else(|error| self.write_long(first, error))
                }
            };
            match written {
                Ok(count) => {
                    rest[..count]
                        .iter()
                        .for_each(|frame| sent.count(frame.len() - vnet::HEADER_LEN));
                    rest = &rest[count..];
                }
                Err(error) => {
                    sent.drops.add(linux::drop_reason(&error), 1);
                    rest = others;
                }
            }
        }
        frames.clear();
    }

    /// Beyond the MTU a packet socket allows for one 802.1Q tag, but for no 802.1ad tag and no second one.
    #[cold]
    fn write_long(&self, frame: &Packet, error: io::Error) -> io::Result<usize> {
        let is_tagged_and_long =
            count_tags(frame) > 0 && error.raw_os_error() == Some(libc::EMSGSIZE);
        self.write_by_hook(self.hook().filter(|_| is_tagged_and_long).ok_or(error)?, frame)
    }

    /// The hook device, for a frame that the visible end of an internal port may refuse. The switch's end
    /// takes any length, but a veth receives only one tag's worth beyond its MTU.
    fn hook_for_two_tags(&self, frame: &Packet) -> Option<u32> {
        let is_at_risk = self.is_internal && count_tags(frame) == 2;
        self.hook().filter(|_| is_at_risk && !vnet::is_segmented(frame.data()))
    }

    /// Has the hook's program send a tagged frame, with its outer tag beside it as Linux's own have. The
    /// mark names the device, so the high and the low half of the frame's own go in two more tags.
    #[cold]
    fn write_by_hook(&self, hook: u32, frame: &Packet) -> io::Result<usize> {
        let ([t, u], [a, b, c, d]) = (eth_type::VLAN.to_be_bytes(), frame.mark().to_be_bytes());
        let no_room = |_| io::Error::from_raw_os_error(libc::ENOBUFS);
        let mut copy = frame.duplicate().map_err(no_room)?;
        vnet::push_tags(&mut copy, &[t, u, a, b, t, u, c, d]).map_err(no_room)?;
        copy.set_mark(self.ifindex);
        self.socket.write(hook, &[copy])
    }
}

/// Up to two, of a frame with a virtio-net header in front.
fn count_tags(frame: &Packet) -> usize {
    packet::layers::Link::parse(&frame.data()[vnet::HEADER_LEN..], 2).map_or(0, |link| link.tags)
}

impl Receiver for Arc<Queue> {
    fn receive(&mut self, batch: &mut Batch) -> Drops {
        let mut drops = Drops::default();
        let spare = iter::from_fn(|| vnet::read_buffer(batch.buffers()).ok());
        let burst = self.burst.load(Relaxed);
        let mut buffers: Batch = spare.take(burst.min(batch.room())).collect();
        let frames = match self.socket.read(&mut buffers) {
            Ok(frames) => frames,
            Err(error) => {
                // The kernel has consumed a frame whose offload the header cannot express.
                let is_lost = error.raw_os_error() == Some(libc::EINVAL);
                drops.add(DropReason::BadOffload, is_lost.into());
                return drops;
            }
        };
        // A read cannot stop after so many bytes, so the frames of the last one stand for the next's.
        let longest = frames.iter().map(|frame| frame.len).max().unwrap_or(0).max(1);
        self.burst.store(vnet::BATCH_BYTES.div_ceil(longest).min(BURST), Relaxed);
        if frames.len() == burst {
            drops.add(DropReason::RxQueueFull, self.socket.take_overruns());
        }
        for (received, buffer) in frames.into_iter().zip(buffers.drain()) {
            match self.decode(buffer, received, batch.buffers()) {
                Ok(packet) => batch.extend(packet),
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
        // Without a carrier Linux drops frames silently, or as if the queue were full. It is asked
        // again, since the switch hears late of a carrier that has come back.
        if !self.has_carrier.load(Relaxed) && !self.socket.is_running(self.ifindex) {
            sent.drops.add(DropReason::LinkDown, batch.len().narrow::<u32>());
            batch.clear();
            return sent;
        }
        self.mtu.enforce(batch, &mut sent.drops);
        let unfit = self.capabilities.encode(batch, |frame| {
            if frames.is_full() {
                self.flush(&mut frames, &mut sent);
            }
            frames.push(frame);
        });
        self.flush(&mut frames, &mut sent);
        sent.drops.extend(unfit.iter());
        sent
    }
}
