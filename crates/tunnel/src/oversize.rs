//! Fits packets to the MTU of a tunnel's path.
//!
//! TCP is cut into shorter segments. Where the outer packet must stay whole, an IPv4 packet without
//! DF is fragmented inside the tunnel, and the sender of any other gets an ICMP error. In all other
//! cases the outer packet is fragmented.

use packet::layout::{ETH_HEADER, write16};
use packet::{DropReason, Packet};

use crate::encapsulate::{Encapsulation, Numbering};
use crate::metadata::{Metadata, flags};
use crate::path_limit::ReturnPath;
use crate::{Millis, too_big};

/// What comes of a packet that is sent into a tunnel.
pub enum Outcome {
    /// An outer packet; there may be several.
    Send(Packet),
    /// The packet is too long, and this ICMP error is for its sender.
    TooBig {
        packet: Packet,
        error: Packet,
    },
    Drop(DropReason, Option<Packet>),
}

impl Encapsulation {
    /// Finishes the packet's offloads, and puts the headers on.
    #[inline]
    pub fn encapsulate(
        &self,
        mut packet: Packet,
        numbering: &mut Numbering,
        now: Millis,
        mut emit: impl FnMut(Outcome),
    ) {
        let room = self.room();
        let fits = packet.len() <= room
            || packet.wire_len() <= room
            || self.may_cut() && packet.segment_to_fit(room);
        if !fits {
            return self.encapsulate_oversized(packet, numbering, now, &mut emit);
        }
        let finished = packet.finish(|segment| emit(self.wrap(segment, numbering, now)));
        finished.unwrap_or_else(|reason| emit(Outcome::Drop(reason, None)));
    }

    /// The datapath port, the metadata and the Geneve options with which ICMP errors arrive.
    pub fn return_path(&self) -> Option<(u16, Metadata, &[u8])> {
        let ReturnPath { port, key } = self.limit?.errors?;
        let Metadata { source, destination, .. } = self.metadata;
        let mut metadata =
            Metadata { source: destination, destination: source, id: key, tos: 0, ..self.metadata };
        metadata.set(flags::BARE, self.bare);
        Some((port, metadata, self.raw_options()))
    }

    /// The longest inner frame that fits the path.
    #[inline]
    pub fn room(&self) -> usize {
        let room = |mtu| (usize::from(mtu) + ETH_HEADER).saturating_sub(self.growth());
        self.limit.map_or(usize::MAX, |limit| room(limit.mtu))
    }

    fn may_cut(&self) -> bool {
        self.longest.is_none() && self.limit.is_some_and(|limit| !limit.keeps_frames)
    }

    #[inline]
    fn wrap(&self, mut packet: Packet, numbering: &mut Numbering, now: Millis) -> Outcome {
        numbering.ip_id = numbering.ip_id.wrapping_add(1);
        match self.apply(&mut packet, numbering, now) {
            Ok(()) => Outcome::Send(packet),
            Err(reason) => Outcome::Drop(reason, Some(packet)),
        }
    }

    #[cold]
    fn encapsulate_oversized(
        &self,
        packet: Packet,
        numbering: &mut Numbering,
        now: Millis,
        emit: &mut dyn FnMut(Outcome),
    ) {
        let room = self.room();
        let stays_whole = self.may_cut() && self.metadata.has(flags::DONT_FRAGMENT);
        let fragments_inside = stays_whole && too_big::may_fragment(packet.data());
        if stays_whole
            && !fragments_inside
            && self.return_path().is_some()
            && let Some(error) = too_big::answer(packet.data(), room)
        {
            return emit(match Packet::from_slice(&error) {
                Ok(error) => Outcome::TooBig { packet, error },
                Err(reason) => Outcome::Drop(reason, Some(packet)),
            });
        }
        let finished = packet.finish(|segment| {
            let fragmented = if fragments_inside {
                segment.fragment(room, 0, |fragment| emit(self.wrap(fragment, numbering, now)))
            } else {
                self.fragment_outside(segment, numbering, now, emit)
            };
            fragmented.unwrap_or_else(|reason| emit(Outcome::Drop(reason, None)));
        });
        finished.unwrap_or_else(|reason| emit(Outcome::Drop(reason, None)));
    }

    fn fragment_outside(
        &self,
        mut packet: Packet,
        numbering: &mut Numbering,
        now: Millis,
        emit: &mut dyn FnMut(Outcome),
    ) -> Result<(), DropReason> {
        numbering.ip_id = numbering.ip_id.wrapping_add(1);
        self.apply(&mut packet, numbering, now)?;
        let longest = self.room() + self.growth();
        // The host's stack does its own fragmenting.
        if self.is_for_host || packet.len() <= longest {
            emit(Outcome::Send(packet));
            return Ok(());
        }
        if self.metadata.destination.is_ipv4() {
            // The header was built with DF and no identification, which its fragments now need.
            write16(packet.data_mut(), ETH_HEADER + 4, numbering.ip_id);
        }
        packet.fragment(longest, numbering.ip_id.into(), |fragment| emit(Outcome::Send(fragment)))
    }
}
