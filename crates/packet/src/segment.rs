//! TCP and UDP segmentation in software.

use crate::layout::{Layout, protocol, read16, write16};
use crate::{DropReason, GsoKind, Offload, Packet, checksum};

/// Bounds the work and the buffers that one frame can ask for.
const MAX_SEGMENTS: usize = 2048;
const UDP_HEADER: usize = 8;
const TCP_HEADER: usize = 20;
const TCP_FIN_PSH: u8 = 0x09;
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
}

struct Segmenter<'a> {
    headers: &'a [u8],
    payload: &'a [u8],
    size: usize,
    layout: Layout,
    offload: Offload,
}

impl<'a> Segmenter<'a> {
    fn new(packet: &'a Packet) -> Option<Self> {
        let offload = packet.offload()?;
        let gso = offload.gso?;
        let layout = Layout::of(packet.data())?;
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
        let is_sound = usize::from(offload.start) == layout.transport
            && Some(offload.offset.into()) == layout.checksum_offset()
            && (1..=size * MAX_SEGMENTS).contains(&payload.len());
        is_sound.then_some(Self { headers, payload, size, layout, offload })
    }

    fn run(&self, emit: &mut dyn FnMut(Packet)) -> Result<(), DropReason> {
        for (index, payload) in self.payload.chunks(self.size).enumerate() {
            let mut segment = Packet::with_len(self.headers.len() + payload.len())?;
            let frame = segment.data_mut();
            frame[..self.headers.len()].copy_from_slice(self.headers);
            frame[self.headers.len()..].copy_from_slice(payload);
            self.fix_network(&mut frame[self.layout.network..], index);
            self.fix_transport(&mut frame[self.layout.transport..], index);
            segment.set_offload(Some(Offload { gso: None, ..self.offload }));
            segment.finish_checksum()?;
            emit(segment);
        }
        Ok(())
    }

    fn fix_network(&self, ip: &mut [u8], index: usize) {
        let len = ip.len() as u16;
        if self.layout.ipv6 {
            return write16(ip, 4, (ip.len() - 40) as u16);
        }
        let header = &mut ip[..self.layout.transport - self.layout.network];
        write16(header, 2, len);
        write16(header, 4, read16(header, 4).unwrap_or(0).wrapping_add(index as u16));
        write16(header, 10, 0);
        write16(header, 10, checksum::of(header));
    }

    fn fix_transport(&self, segment: &mut [u8], index: usize) {
        let (len, whole) = (segment.len() as u16, (self.layout.end - self.layout.transport) as u16);
        let field = usize::from(self.offload.offset);
        let pseudo = read16(segment, field).unwrap_or(0);
        write16(segment, field, checksum::add(checksum::add(pseudo, !whole), len));
        if self.layout.protocol == protocol::UDP {
            return write16(segment, 4, len);
        }
        let sequence = u32::from_be_bytes([segment[4], segment[5], segment[6], segment[7]]);
        let sequence = sequence.wrapping_add((index * self.size) as u32);
        segment[4..8].copy_from_slice(&sequence.to_be_bytes());
        if index > 0 {
            segment[13] &= !TCP_CWR;
        }
        if (index + 1) * self.size < self.payload.len() {
            segment[13] &= !TCP_FIN_PSH;
        }
    }
}
