//! Finishing, reopening and inferring a packet's offload requests.

use flow::Narrow;

use crate::buffer::Packet;
use crate::checksum;
use crate::drops::DropReason;
use crate::layers::IPV4_LEN;
use crate::layout::{protocol, read16, write16};
use crate::offload::{Gso, GsoKind, Offload};
use crate::offsets::Layout;
use crate::segment::TCP_CWR;

impl Packet {
    #[inline]
    pub fn gso(&self) -> Option<Gso> {
        self.offload()?.gso
    }

    /// Completes a partial checksum, and withdraws any request for segmentation with it.
    #[inline]
    pub fn finish_checksum(&mut self) -> Result<(), DropReason> {
        let Some(offload) = self.offload() else { return Ok(()) };
        let (start, offset) = (usize::from(offload.start), usize::from(offload.offset));
        if start + offset + 2 > self.len() {
            return Err(DropReason::BadOffload);
        }
        checksum::complete(&mut self.data_mut()[start..], offset);
        self.set_offload(None);
        Ok(())
    }

    /// Takes on a request from a sender that is not trusted. A checksum that would land on a header
    /// which rules can match is finished now, so that it cannot change the packet behind their backs.
    pub fn accept_offload(&mut self, offload: Offload) -> Result<(), DropReason> {
        /// IPv4 in IP, UDP, IPv6 in IP and GRE, which an IP header must follow.
        const TUNNELS: [u8; 4] = [4, protocol::UDP, 41, 47];
        let (start, offset) = (usize::from(offload.start), usize::from(offload.offset));
        read16(self.data(), start + offset).ok_or(DropReason::BadOffload)?;
        let can_wait = Layout::of(self.data()).is_some_and(|layout| {
            (layout.transport, layout.checksum_offset()) == (start, Some(offset))
                || TUNNELS.contains(&layout.protocol) && start >= layout.transport + IPV4_LEN
        });
        self.set_offload(Some(offload));
        match offload.gso {
            _ if can_wait => Ok(()),
            None => self.finish_checksum(),
            Some(_) => Err(DropReason::BadOffload),
        }
    }

    /// Replaces a TCP checksum that is known to be right by the partial one that `gso` needs.
    pub fn reopen_tcp_checksum(&mut self, gso: Option<Gso>) -> Option<()> {
        let layout = Layout::of(self.data()).filter(|layout| layout.protocol == protocol::TCP)?;
        let (start, offset) = (layout.transport.try_into().ok()?, layout.checksum_offset()?);
        let (frame, len) = (self.data_mut(), layout.end - layout.transport);
        let pseudo = checksum::pseudo_header(&frame[layout.addresses()], layout.protocol, len);
        (offset + 2 <= len).then(|| write16(frame, layout.transport + offset, pseudo))?;
        self.set_offload(Some(Offload { start, offset: offset.narrow::<u16>(), gso }));
        Some(())
    }

    /// Recovers the offload request of a frame from a virtual device that does not report it.
    ///
    /// A TCP or UDP checksum that equals the pseudo-header's sum is taken as partial. If it was in
    /// fact complete and right, finishing it gives the same value again. No payload is read.
    /// Such a TCP packet that exceeds `mtu` is to be cut to that size.
    #[inline]
    pub fn infer_offload(&mut self, mtu: usize) {
        let frame = self.data();
        let Some(layout) = Layout::of(frame) else { return };
        let Some(offset) = layout.checksum_offset() else { return };
        let (Layout { transport, end, .. }, field) = (layout, layout.transport + offset);
        if layout.protocol == protocol::SCTP {
            if frame[..end].get(field..field + 4) == Some(&[0; 4]) {
                let crc = checksum::sctp(&frame[transport..end]);
                self.data_mut()[field..field + 4].copy_from_slice(&crc);
            }
            return;
        }
        let pseudo =
            checksum::pseudo_header(&frame[layout.addresses()], layout.protocol, end - transport);
        if read16(&frame[..end], field) == Some(pseudo)
            && frame[end..].iter().all(|padding| *padding == 0)
            && let Ok(start) = u16::try_from(transport)
        {
            let gso = oversized_tcp(frame, layout, mtu);
            self.set_offload(Some(Offload { start, offset: offset.narrow::<u16>(), gso }));
        }
    }
}

#[inline]
fn oversized_tcp(frame: &[u8], layout: Layout, mtu: usize) -> Option<Gso> {
    if layout.end - layout.network <= mtu || layout.protocol != protocol::TCP {
        return None;
    }
    let [words, flags] = read16(frame, layout.transport + 12)?.to_be_bytes();
    let headers = layout.transport - layout.network + usize::from(words >> 4) * 4;
    Some(Gso {
        kind: if layout.ipv6 { GsoKind::TcpV6 } else { GsoKind::TcpV4 },
        size: mtu.checked_sub(headers)?.try_into().ok()?,
        ecn: flags & TCP_CWR != 0,
    })
}
