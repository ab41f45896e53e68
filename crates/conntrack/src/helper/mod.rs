//! Helpers read a control connection to learn which other connections belong to it.

mod ftp;

use flow::Narrow;
use packet::layers::IPV6_LEN;
use packet::layout::{protocol, write16};
use packet::{DropReason, Packet, checksum};

use crate::connection::Connection;
use crate::expectations::Expectation;
use crate::headers::{self, Headers};
use crate::helper_state::Helper;
use crate::nat::{amend, replace};
use crate::protocol::tcp::Segment;
use crate::track::Tracker;
use crate::tuple::Tuple;

const TCP_CHECKSUM_AT: usize = 16;

impl Helper {
    pub fn name(self) -> &'static str {
        match self {
            Self::Ftp => "ftp",
            Self::Tftp => "tftp",
        }
    }

    pub(crate) fn suits(self, connection: &Connection) -> bool {
        connection.original.protocol
            == if self == Self::Ftp { protocol::TCP } else { protocol::UDP }
    }
}

impl Tracker<'_> {
    /// Runs the connection's helper on a packet that has just been given the tuple `to`.
    #[cold]
    pub(crate) fn help(
        &self,
        connection: &mut Connection,
        reply: bool,
        packet: &mut Packet,
        headers: &Headers,
        to: &Tuple,
    ) -> Result<(), DropReason> {
        if connection.helper == Some(Helper::Ftp) {
            return self.help_ftp(connection, reply, packet, headers, to);
        }
        // The server answers a read or a write request from a port of its choice (RFC 1350).
        if !reply && matches!(headers.segment(packet).get(8..10), Some([0, 1 | 2])) {
            self.expect(connection, &headers.tuple, to, [to.source_port].into_iter())?;
        }
        Ok(())
    }

    /// Expects a connection to the source of `from`, which the other end knows as that of `to`, at
    /// the first of `ports` that is free. Returns that port.
    fn expect(
        &self,
        connection: &mut Connection,
        from: &Tuple,
        to: &Tuple,
        mut ports: impl Iterator<Item = u16>,
    ) -> Result<u16, DropReason> {
        let (expectations, parent) = (&self.conntrack.expectations, connection.original);
        let expectation = Expectation::new(connection, from.reversed(), self.now);
        let extra = connection.extra.get_or_insert_default();
        if let Some(earlier) = extra.expected.take() {
            expectations.withdraw(&earlier, &parent);
        }
        let arriving = |port| Tuple { destination_port: port, ..to.reversed() };
        let port = ports.find(|port| expectations.add(&arriving(*port), &expectation, self.now));
        extra.expected = port.map(arriving);
        port.ok_or(DropReason::CtHelper)
    }

    fn help_ftp(
        &self,
        connection: &mut Connection,
        reply: bool,
        packet: &mut Packet,
        headers: &Headers,
        to: &Tuple,
    ) -> Result<(), DropReason> {
        let from = &headers.tuple;
        let Some(segment) = Segment::parse(headers.segment(packet)) else { return Ok(()) };
        let (sequence, payload_at) = (segment.sequence, headers.end - segment.payload.len());
        // An address that is not the sender's would open the firewall for a third party.
        let offer = ftp::Offer::find(segment.payload, reply)
            .filter(|offer| offer.address.is_none_or(|address| address == from.ip(from.source)));
        let mut growth = 0;
        if let Some(offer) = offer {
            // Hosts behind one address may offer the same port.
            let choices = if from.source == to.source { 1 } else { 64 };
            let listener = Tuple { source_port: offer.port, ..*from };
            let port =
                self.expect(connection, &listener, to, (offer.port..=u16::MAX).take(choices))?;
            if from.source != to.source {
                let text = offer.text(to.ip(to.source), port);
                growth = text.len().narrow::<u32>().wrapping_sub(offer.place.len().narrow::<u32>());
                let place = payload_at + offer.place.start..payload_at + offer.place.end;
                *packet = splice(packet, headers, place, text.as_bytes())?;
            }
        }
        if let Some(extra) = &mut connection.extra {
            extra.shifts[usize::from(reply)].grow(sequence, growth);
            let [own, other] = [reply, !reply].map(|peer| &extra.shifts[usize::from(peer)]);
            let ack_shift = other.of_acknowledgement(&packet.data()[headers.transport..]);
            move_numbers(packet, headers, [own.of_sequence(sequence), ack_shift.wrapping_neg()]);
        }
        Ok(())
    }
}

/// A TCP packet with `text` in place of some of its payload.
fn splice(
    packet: &Packet,
    headers: &Headers,
    place: std::ops::Range<usize>,
    text: &[u8],
) -> Result<Packet, DropReason> {
    let old = packet.data();
    let mut frame = [&old[..place.start], text, &old[place.end..headers.end]].concat();
    let datagram = &mut frame[headers.network..];
    let len = u16::try_from(datagram.len()).map_err(|_| DropReason::TooLong)?;
    let (header, segment) = datagram.split_at_mut(headers.transport - headers.network);
    if headers.tuple.ipv6 {
        write16(header, 4, len - IPV6_LEN.narrow::<u16>());
    } else {
        let change = replace(&mut header[2..4], &len.to_be_bytes());
        amend(header, 10, change);
    }
    let addresses = &header[headers::address_range(headers.tuple.ipv6)];
    write16(
        segment,
        TCP_CHECKSUM_AT,
        checksum::pseudo_header(addresses, protocol::TCP, segment.len()),
    );
    write16(segment, TCP_CHECKSUM_AT, checksum::of(segment));
    let mut spliced = Packet::from_slice(&frame)?;
    spliced.set_mark(packet.mark());
    if packet.gso().is_some() {
        spliced.reopen_tcp_checksum(packet.gso()).ok_or(DropReason::BadOffload)?;
    }
    Ok(spliced)
}

/// Adds to the sequence number and to the acknowledgement.
fn move_numbers(packet: &mut Packet, headers: &Headers, shifts: [u32; 2]) {
    let partial = packet.offload().is_some();
    let segment = &mut packet.data_mut()[headers.transport..];
    for (word, shift) in (1..).zip(shifts).filter(|(_, shift)| *shift != 0) {
        let place = &mut segment.as_chunks_mut().0[word];
        let moved = u32::from_be_bytes(*place).wrapping_add(shift);
        let change = replace(place, &moved.to_be_bytes());
        if !partial {
            amend(segment, TCP_CHECKSUM_AT, change);
        }
    }
}
