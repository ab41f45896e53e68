//! The virtio-net header, by which taps and packet sockets pass offload requests.

use packet::layout::{ETH_HEADER, Layout, eth_type, protocol, read16};
use packet::{Batch, DropReason, Drops, Gso, GsoKind, MAX_FRAME, Offload, Packet, checksum};
use zerocopy::{FromBytes, Immutable, IntoBytes};

pub const HEADER_LEN: usize = size_of::<Header>();
const NEEDS_CHECKSUM: u8 = 1;
const GSO_TCPV4: u8 = 1;
const GSO_TCPV6: u8 = 4;
const GSO_UDP: u8 = 5;
const GSO_ECN: u8 = 0x80;
const SCTP_CHECKSUM_OFFSET: u16 = 8;
/// Frames up to this long move to a small buffer, so that the large ones stay few and warm.
const COPY_BREAK: usize = 1600;

#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Header {
    flags: u8,
    gso_type: u8,
    header_len: u16,
    gso_size: u16,
    checksum_start: u16,
    checksum_offset: u16,
}

/// A buffer for one read: a header and the longest frame.
pub fn read_buffer() -> Result<Packet, DropReason> {
    Packet::with_len(MAX_FRAME)
}

/// The packet in the first `len` bytes of a read buffer.
pub fn decode(mut buffer: Packet, len: usize) -> Result<Packet, DropReason> {
    if len >= buffer.len() {
        return Err(DropReason::TooLong);
    }
    buffer.truncate(len);
    let (header, frame) = Header::read_from_prefix(buffer.data()).or(Err(DropReason::Runt))?;
    let mut packet = if frame.len() <= COPY_BREAK {
        Packet::from_slice(frame)?
    } else {
        buffer.remove(0, HEADER_LEN)?;
        buffer
    };
    if header.flags & NEEDS_CHECKSUM != 0 || header.gso_type != 0 {
        header.apply(&mut packet).ok_or(DropReason::BadOffload)?;
    }
    Ok(packet)
}

impl Header {
    fn apply(self, packet: &mut Packet) -> Option<()> {
        let kind = match self.gso_type & !GSO_ECN {
            0 => None,
            GSO_TCPV4 => Some(GsoKind::TcpV4),
            GSO_TCPV6 => Some(GsoKind::TcpV6),
            GSO_UDP => Some(GsoKind::Udp),
            _ => return None,
        };
        let ecn = self.gso_type & GSO_ECN != 0;
        let gso = kind.map(|kind| Gso { kind, size: self.gso_size, ecn });
        if self.flags & NEEDS_CHECKSUM == 0 {
            return reopen_checksum(packet, gso);
        }
        let (start, offset) = (self.checksum_start, self.checksum_offset);
        let covered = packet.data_mut().get_mut(start.into()..)?;
        if offset == SCTP_CHECKSUM_OFFSET {
            // No device could tell from the header that it is asked for a CRC.
            let crc = checksum::sctp(covered);
            covered.get_mut(8..12)?.copy_from_slice(&crc);
        } else {
            read16(covered, offset.into())?;
            packet.set_offload(Some(Offload { start, offset, gso }));
        }
        Some(())
    }

    fn of(packet: &Packet) -> Self {
        let Some(Offload { start, offset, gso }) = packet.offload() else { return Self::default() };
        let header = Self {
            flags: NEEDS_CHECKSUM,
            checksum_start: start,
            checksum_offset: offset,
            ..Self::default()
        };
        let Some(Gso { kind, size, ecn }) = gso else { return header };
        let gso_type = match kind {
            GsoKind::TcpV4 => GSO_TCPV4,
            GsoKind::TcpV6 => GSO_TCPV6,
            GsoKind::Udp => GSO_UDP,
        };
        Self {
            gso_type: gso_type | if ecn { GSO_ECN } else { 0 },
            header_len: packet.wire_len().saturating_sub(size.into()) as u16,
            gso_size: size,
            ..header
        }
    }
}

/// Gives a frame that a NIC merged, and has checked already, the partial checksum that GSO needs.
fn reopen_checksum(packet: &mut Packet, gso: Option<Gso>) -> Option<()> {
    let layout = Layout::of(packet.data()).filter(|layout| layout.protocol == protocol::TCP)?;
    let (frame, offset) = (packet.data_mut(), layout.checksum_offset()?);
    let len = layout.end - layout.transport;
    let pseudo = checksum::pseudo_header(&frame[layout.addresses()], layout.protocol, len);
    *frame.get_mut(layout.transport + offset..)?.first_chunk_mut()? = pseudo.to_be_bytes();
    let start = layout.transport.try_into().ok()?;
    packet.set_offload(Some(Offload { start, offset: offset as u16, gso }));
    Some(())
}

/// Whether any kernel can segment the packet: older ones lack UDP, and the header has no way to
/// tell of MPLS or a tunnel.
fn kernel_can_finish(packet: &Packet) -> bool {
    let Some(Offload { start, gso: Some(gso), .. }) = packet.offload() else { return true };
    let mut types = [12, 16, 20].into_iter().filter_map(|at| read16(packet.data(), at));
    let kind = types.find(|kind| !matches!(*kind, eth_type::VLAN | eth_type::QINQ));
    gso.kind != GsoKind::Udp
        && matches!(kind, Some(eth_type::IPV4 | eth_type::IPV6))
        && Layout::of(packet.data()).is_some_and(|layout| layout.transport == start.into())
}

/// Empties `batch`, passing `emit` each frame with a header in front.
pub fn encode(batch: &mut Batch, mut emit: impl FnMut(Packet)) -> Drops {
    let mut drops = Drops::default();
    let mut frame = |mut packet: Packet| {
        let header = Header::of(&packet);
        packet.set_offload(None);
        packet.insert(0, HEADER_LEN)?;
        packet.data_mut()[..HEADER_LEN].copy_from_slice(header.as_bytes());
        emit(packet);
        Ok(())
    };
    for packet in batch.drain() {
        let result = if packet.len() < ETH_HEADER {
            Err(DropReason::Runt)
        } else if kernel_can_finish(&packet) {
            frame(packet)
        } else {
            packet.finish(|segment| frame(segment).unwrap_or_else(|reason| drops.add(reason, 1)))
        };
        result.unwrap_or_else(|reason| drops.add(reason, 1));
    }
    drops
}
