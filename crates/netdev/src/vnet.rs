//! The virtio-net header, by which taps, packet sockets and guests pass offload requests.

use flow::Narrow;
use packet::layers::skip_vlans;
use packet::layout::{ETH_HEADER, eth_type};
use packet::{
    Batch, Buffers, DropReason, Drops, Gso, GsoKind, Layout, MAX_FRAME, Offload, Packet, checksum,
};
use zerocopy::{FromBytes, Immutable, IntoBytes};

pub const HEADER_LEN: usize = size_of::<Header>();
/// A batch ends after this many bytes, so that it is still in the cache when it is sent.
pub const BATCH_BYTES: usize = 192 << 10;
const NEEDS_CHECKSUM: u8 = 1;
const GSO_TCPV4: u8 = 1;
const GSO_TCPV6: u8 = 4;
const GSO_UDP: u8 = 5;
const GSO_ECN: u8 = 0x80;
const SCTP_CHECKSUM_OFFSET: u16 = 8;
/// Linux cuts a UDP frame into no more datagrams than this.
const MAX_UDP_SEGMENTS: usize = 64;
/// Frames up to this long move to a small buffer, so that the large ones stay few and warm.
const COPY_BREAK: usize = 1600;

/// In the machine's byte order.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Header {
    flags: u8,
    gso_type: u8,
    header_len: u16,
    gso_size: u16,
    checksum_start: u16,
    checksum_offset: u16,
}

impl Header {
    /// Records the header's offload request in `packet`.
    #[inline]
    pub fn apply(self, packet: &mut Packet) -> Result<(), DropReason> {
        if self.flags & NEEDS_CHECKSUM == 0 && self.gso_type == 0 {
            return Ok(());
        }
        self.request(packet).ok_or(DropReason::BadOffload)
    }

    fn request(self, packet: &mut Packet) -> Option<()> {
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
            // A NIC has merged this frame, and has checked it already.
            return packet.reopen_tcp_checksum(gso);
        }
        let (start, offset) = (self.checksum_start, self.checksum_offset);
        if offset != SCTP_CHECKSUM_OFFSET {
            return packet.accept_offload(Offload { start, offset, gso }).ok();
        }
        // No device could tell from the header that it is asked for a CRC.
        let covered = packet.data_mut().get_mut(start.into()..)?;
        let crc = checksum::sctp(covered);
        covered.get_mut(8..12)?.copy_from_slice(&crc);
        Some(())
    }

    #[inline]
    pub fn of(packet: &Packet) -> Self {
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
            header_len: packet.wire_len().saturating_sub(size.into()).saturate::<u16>(),
            gso_size: size,
            ..header
        }
    }
}

/// The offloads that the reader of a virtio-net header, a guest or the kernel, can finish.
#[derive(Clone, Copy, Debug, Default)]
pub struct OffloadCapabilities {
    pub checksum: bool,
    pub tcp4: bool,
    pub tcp6: bool,
    pub ecn: bool,
    pub udp: bool,
}

impl OffloadCapabilities {
    /// The kernel's offloads. It accepts UDP segmentation from Linux 6.2 on.
    pub fn of_kernel() -> Self {
        let udp = crate::linux::kernel_release() >= (6, 2);
        Self { checksum: true, tcp4: true, tcp6: true, ecn: true, udp }
    }

    /// Whether the packet can pass as it is.
    #[inline]
    pub fn cover(self, packet: &Packet) -> bool {
        match packet.offload() {
            None => true,
            Some(Offload { gso: None, .. }) => self.checksum,
            Some(Offload { start, gso: Some(gso), .. }) => self.can_segment(packet, start, gso),
        }
    }

    /// The header has no way to describe MPLS or a tunnel.
    fn can_segment(self, packet: &Packet, start: u16, gso: Gso) -> bool {
        let knows_kind = match gso.kind {
            GsoKind::TcpV4 => self.tcp4,
            GsoKind::TcpV6 => self.tcp6,
            GsoKind::Udp => self.udp && packet.wire_totals().0 <= MAX_UDP_SEGMENTS,
        };
        let kind = skip_vlans(packet.data(), ETH_HEADER, 2).map(|(kind, _)| kind);
        self.checksum
            && knows_kind
            && (self.ecn || !gso.ecn)
            && packet.wire_len() < packet.len()
            && matches!(kind, Some(eth_type::IPV4 | eth_type::IPV6))
            && Layout::of(packet.data())
                .is_some_and(|layout| layout.transport == usize::from(start))
    }

    /// Empties `batch`, passing `emit` frames that ask for no more than the far side can do.
    pub fn adapt(
        self,
        batch: &mut Batch,
        mut emit: impl FnMut(Packet) -> Result<(), DropReason>,
    ) -> Drops {
        let mut drops = Drops::default();
        for packet in batch.drain() {
            let result = if packet.len() < ETH_HEADER {
                Err(DropReason::Runt)
            } else if self.cover(&packet) {
                emit(packet)
            } else {
                packet.finish(|segment| emit(segment).unwrap_or_else(|reason| drops.add(reason, 1)))
            };
            result.unwrap_or_else(|reason| drops.add(reason, 1));
        }
        drops
    }

    /// Empties `batch`, passing `emit` each frame with a header in front.
    pub fn encode(self, batch: &mut Batch, mut emit: impl FnMut(Packet)) -> Drops {
        self.adapt(batch, |mut packet| {
            let header = Header::of(&packet);
            packet.set_offload(None);
            packet.insert(0, HEADER_LEN)?;
            packet.data_mut()[..HEADER_LEN].copy_from_slice(header.as_bytes());
            emit(packet);
            Ok(())
        })
    }
}

/// Whether a frame with a header in front is yet to be segmented.
pub fn is_segmented(encoded: &[u8]) -> bool {
    Header::read_from_prefix(encoded).is_ok_and(|(header, _)| header.gso_type != 0)
}

/// Puts more tags outside those of a frame that has a header in front, and is not to be segmented.
pub fn push_tags(encoded: &mut Packet, tags: &[u8]) -> Result<(), DropReason> {
    const AT: usize = HEADER_LEN + packet::layers::ETH_TYPE_AT;
    let (mut header, _) = Header::read_from_prefix(encoded.data()).or(Err(DropReason::Runt))?;
    header.checksum_start = header.checksum_start.saturating_add(tags.len().narrow());
    encoded.insert(AT, tags.len())?;
    encoded.data_mut()[..HEADER_LEN].copy_from_slice(header.as_bytes());
    encoded.data_mut()[AT..][..tags.len()].copy_from_slice(tags);
    Ok(())
}

/// A buffer for one read: a header and the longest frame.
pub fn read_buffer(buffers: Buffers) -> Result<Packet, DropReason> {
    buffers.packet(MAX_FRAME)
}

/// The packet in the first `len` bytes of a read buffer.
pub fn decode(buffer: Packet, len: usize, buffers: Buffers) -> Result<Packet, DropReason> {
    decode_past(0, buffer, len, buffers)
}

/// The same for a frame that follows `skipped` other bytes, which the header's offsets count too.
pub fn decode_past(
    skipped: usize,
    mut buffer: Packet,
    len: usize,
    buffers: Buffers,
) -> Result<Packet, DropReason> {
    if len >= buffer.len() {
        return Err(DropReason::TooLong);
    }
    buffer.truncate(len);
    let (mut header, rest) = Header::read_from_prefix(buffer.data()).or(Err(DropReason::Runt))?;
    let frame = rest.get(skipped..).ok_or(DropReason::Runt)?;
    header.checksum_start = header.checksum_start.saturating_sub(skipped.narrow::<u16>());
    let mut packet = if frame.len() <= COPY_BREAK {
        buffers.copy(frame)?
    } else {
        buffer.remove(0, HEADER_LEN + skipped)?;
        buffer
    };
    header.apply(&mut packet)?;
    Ok(packet)
}
