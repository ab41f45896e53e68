//! TCP and UDP segmentation in software.

use flow::Narrow;

use crate::buffer::Packet;
use crate::checksum;
use crate::drops::DropReason;
use crate::layout::{GRE_HAS_CHECKSUM, TCP_HEADER, UDP_HEADER, protocol, read16, write16};
use crate::offload::{Gso, GsoKind, Offload};
use crate::offsets::Layout;

/// Bounds the work and the buffers that one frame can ask for.
const MAX_SEGMENTS: usize = 2048;
const TCP_FIN_PSH: u8 = 0x09;
const TCP_SYN_RST_URG: u8 = 0x26;
pub(crate) const TCP_CWR: u8 = 0x80;

impl Packet {
    /// Passes `emit` the frames that belong on a wire: segmented and with full checksums.
    #[inline]
    pub fn finish(mut self, mut emit: impl FnMut(Packet)) -> Result<(), DropReason> {
        if self.gso().is_some() {
            return Segmenter::new(&self).ok_or(DropReason::BadOffload)?.run(&mut emit);
        }
        self.finish_checksum()?;
        emit(self);
        Ok(())
    }

    /// The length of the longest frame that [`Packet::finish`] would give.
    #[inline]
    pub fn wire_len(&self) -> usize {
        match self.gso().and_then(|_| Segmenter::new(self)) {
            Some(plan) => plan.headers.len() + plan.size.min(plan.payload.len()),
            None => self.len(),
        }
    }

    /// How many frames [`Packet::finish`] would give, and their length together.
    #[inline]
    pub fn wire_totals(&self) -> (usize, usize) {
        let Some(plan) = self.gso().and_then(|_| Segmenter::new(self)) else {
            return (1, self.len());
        };
        let frames = plan.payload.len().div_ceil(plan.size);
        (frames, frames * plan.headers.len() + plan.payload.len())
    }

    /// Asks for segments of at most `longest` bytes. Only TCP can be cut at another size than its
    /// sender's, so this says whether the packet will fit.
    #[cold]
    pub fn segment_to_fit(&mut self, longest: usize) -> bool {
        self.request_smaller_segments(longest).is_some()
    }

    fn request_smaller_segments(&mut self, longest: usize) -> Option<()> {
        if self.gso().is_none() {
            let layout = Layout::of(self.data()).filter(|it| it.protocol == protocol::TCP)?;
            let tcp = &self.data()[layout.transport..layout.end];
            let flags = *tcp.get(13).filter(|flags| *flags & TCP_SYN_RST_URG == 0)?;
            let pseudo =
                checksum::pseudo_header(&self.data()[layout.addresses()], protocol::TCP, tcp.len());
            // New checksums must not hide damage that the old one shows.
            let is_sound = match self.offload() {
                Some(offload) => usize::from(offload.start) == layout.transport,
                None => checksum::add(checksum::sum(tcp), pseudo) == 0xffff,
            };
            let kind = if layout.ipv6 { GsoKind::TcpV6 } else { GsoKind::TcpV4 };
            let gso = Gso { kind, size: u16::MAX, ecn: flags & TCP_CWR != 0 };
            is_sound.then(|| self.reopen_tcp_checksum(Some(gso)))??;
        }
        let offload = self.offload()?;
        let gso = offload.gso.filter(|gso| gso.kind != GsoKind::Udp)?;
        let room = longest.checked_sub(Segmenter::new(self)?.headers.len())?;
        let size = gso.size.min(room.try_into().ok()?);
        self.set_offload(Some(Offload { gso: Some(Gso { size, ..gso }), ..offload }));
        Segmenter::new(self).map(drop)
    }
}

struct Segmenter<'a> {
    headers: &'a [u8],
    payload: &'a [u8],
    size: usize,
    layout: Layout,
    /// The outer headers, if the packet is inside UDP, GRE or IP.
    tunnel: Option<Layout>,
    offload: Offload,
    mark: u32,
    home: usize,
}

impl<'a> Segmenter<'a> {
    fn new(packet: &'a Packet) -> Option<Self> {
        let offload = packet.offload()?;
        let gso = offload.gso?;
        let (outer, start) = (Layout::of(packet.data())?, usize::from(offload.start));
        let tunnel = Some(outer).filter(|outer| outer.transport != start);
        let layout = tunnel.map_or(Some(outer), |outer| outer.inner(packet.data(), start))?;
        let frame = &packet.data()[..layout.end];
        let header_len = match (gso.kind, layout.protocol) {
            (GsoKind::Udp, protocol::UDP) => UDP_HEADER,
            (GsoKind::TcpV4 | GsoKind::TcpV6, protocol::TCP) => {
                let words = frame.get(layout.transport + 12)? >> 4;
                Some(usize::from(words) * 4).filter(|len| *len >= TCP_HEADER)?
            }
            _ => return None,
        };
        let (headers, payload) = frame.split_at_checked(layout.transport + header_len)?;
        let size = usize::from(gso.size);
        let is_sound = start == layout.transport
            && Some(offload.offset.into()) == layout.checksum_offset()
            && (1..=size * MAX_SEGMENTS).contains(&payload.len());
        is_sound.then_some(Self {
            headers,
            payload,
            size,
            layout,
            tunnel,
            offload,
            mark: packet.mark(),
            home: packet.home(),
        })
    }

    fn run(&self, emit: &mut dyn FnMut(Packet)) -> Result<(), DropReason> {
        for (index, payload) in self.payload.chunks(self.size).enumerate() {
            let mut segment = Packet::with_len(self.headers.len() + payload.len())?;
            let frame = segment.data_mut();
            frame[..self.headers.len()].copy_from_slice(self.headers);
            frame[self.headers.len()..].copy_from_slice(payload);
            fix_network(frame, self.layout, index);
            self.fix_transport(&mut frame[self.layout.transport..], index);
            segment.set_offload(Some(Offload { gso: None, ..self.offload }));
            segment.set_mark(self.mark);
            segment.set_home(self.home);
            segment.finish_checksum()?;
            if let Some(outer) = self.tunnel {
                fix_network(segment.data_mut(), outer, index);
                fix_tunnel(segment.data_mut(), outer);
            }
            emit(segment);
        }
        Ok(())
    }

    fn fix_transport(&self, segment: &mut [u8], index: usize) {
        let (len, whole) =
            (segment.len().narrow::<u16>(), (self.layout.end - self.layout.transport).low::<u16>());
        let field = usize::from(self.offload.offset);
        let pseudo = read16(segment, field).unwrap_or(0);
        write16(segment, field, checksum::add(checksum::add(pseudo, !whole), len));
        if self.layout.protocol == protocol::UDP {
            return write16(segment, 4, len);
        }
        let sequence = u32::from_be_bytes([segment[4], segment[5], segment[6], segment[7]]);
        let sequence = sequence.wrapping_add((index * self.size).low::<u32>());
        segment[4..8].copy_from_slice(&sequence.to_be_bytes());
        if index > 0 {
            segment[13] &= !TCP_CWR;
        }
        if (index + 1) * self.size < self.payload.len() {
            segment[13] &= !TCP_FIN_PSH;
        }
    }
}

fn fix_network(frame: &mut [u8], layout: Layout, index: usize) {
    let ip = &mut frame[layout.network..];
    let len = ip.len();
    if layout.ipv6 {
        return write16(ip, 4, (len - 40).narrow::<u16>());
    }
    let header = &mut ip[..layout.transport - layout.network];
    write16(header, 2, len.narrow::<u16>());
    write16(header, 4, read16(header, 4).unwrap_or(0).wrapping_add(index.low::<u16>()));
    write16(header, 10, 0);
    write16(header, 10, checksum::of(header));
}

fn fix_tunnel(frame: &mut [u8], outer: Layout) {
    let (before, tunnel) = frame.split_at_mut(outer.transport);
    match outer.protocol {
        protocol::UDP => {
            write16(tunnel, 4, tunnel.len().narrow::<u16>());
            if read16(tunnel, 6) != Some(0) {
                let addresses = &before[outer.addresses()];
                write16(tunnel, 6, checksum::pseudo_header(addresses, protocol::UDP, tunnel.len()));
                checksum::complete(tunnel, 6);
            }
        }
        protocol::GRE if tunnel[0] & GRE_HAS_CHECKSUM != 0 => {
            write16(tunnel, 4, 0);
            write16(tunnel, 4, checksum::of(tunnel));
        }
        _ => {}
    }
}
