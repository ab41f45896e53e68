//! IP fragmentation (RFC 791, and RFC 8200, section 4.5).

use flow::Narrow;

use crate::buffer::Packet;
use crate::checksum;
use crate::drops::DropReason;
use crate::layers::{IPV4_LEN, IPV6_LEN, Ip, Link};
use crate::layout::{eth_type, protocol, read16, write16};

const MORE_FRAGMENTS: u16 = 0x2000;
const DONT_FRAGMENT: u16 = 0x4000;
const OFFSET: u16 = 0x1fff;
const FRAGMENT_HEADER: usize = 8;
const END_OF_OPTIONS: u8 = 0;
const NO_OPERATION: u8 = 1;
/// Marks an IPv4 option that every fragment repeats.
const COPIED: u8 = 0x80;

/// What it takes to cut a datagram up again that was put together from fragments.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reassembled {
    /// Its length, and that of its longest fragment, with their IP headers.
    pub len: u32,
    pub longest: u16,
    pub ipv6: bool,
    /// The identification that its fragments had.
    pub id: u32,
}

impl Reassembled {
    /// Where the datagram is in a frame. Behind labels and other such headers, it is still the end.
    fn offset(self, frame: &[u8]) -> Option<usize> {
        let plain = network(frame).filter(|(_, ipv6)| *ipv6 == self.ipv6);
        plain.map(|(offset, _)| offset).or(frame.len().checked_sub(self.len as usize))
    }

    /// The length of the longest of the frames that will carry the datagram in `frame`.
    pub fn longest_frame(self, frame: &[u8]) -> Option<usize> {
        Some(frame.len().min(self.offset(frame)? + usize::from(self.longest)))
    }
}

impl Packet {
    /// Passes `emit` the fragments of a [finished](Self::finish) IP packet, as frames of at most
    /// `longest` bytes. The caller must heed the DF bit; the fragments do not have it.
    ///
    /// An IPv4 packet may be a fragment already, and keeps its identification. An IPv6 packet gets
    /// `id`, and must be no fragment.
    pub fn fragment(
        &self,
        longest: usize,
        id: u32,
        emit: impl FnMut(Packet),
    ) -> Result<(), DropReason> {
        let cut = network(self.data()).and_then(|(at, ipv6)| Cut::new(self.data(), at, ipv6));
        cut.ok_or(DropReason::TooLong)?.run(longest, id, self.marking(emit))
    }

    /// Passes `emit` fragments that are no longer than the longest that the datagram came in. They
    /// have its identification and its DF bit.
    pub fn refragment(
        &self,
        datagram: Reassembled,
        emit: impl FnMut(Packet),
    ) -> Result<(), DropReason> {
        let frame = self.data();
        let cut = datagram.offset(frame).and_then(|at| Cut::new(frame, at, datagram.ipv6));
        let cut = Cut { kept_flags: DONT_FRAGMENT, ..cut.ok_or(DropReason::BadFragment)? };
        let longest = cut.network + usize::from(datagram.longest);
        cut.run(longest.max(cut.headers.len() + 8), datagram.id, self.marking(emit))
    }

    /// Gives each fragment this packet's mark and home on its way to `emit`.
    fn marking(&self, mut emit: impl FnMut(Packet)) -> impl FnMut(Packet) {
        move |mut fragment| {
            fragment.set_mark(self.mark());
            fragment.set_home(self.home());
            emit(fragment);
        }
    }
}

/// Where the IP header of a frame is, and whether it is IPv6.
fn network(frame: &[u8]) -> Option<(usize, bool)> {
    let link = Link::parse(frame, usize::MAX)?;
    let kind = link.eth_type.filter(|kind| matches!(*kind, eth_type::IPV4 | eth_type::IPV6))?;
    Some((link.end, kind == eth_type::IPV6))
}

/// A packet that is ready to be divided.
struct Cut<'a> {
    /// What each fragment starts with. For IPv6 that includes the fragment header.
    headers: Vec<u8>,
    payload: &'a [u8],
    network: usize,
    ipv6: bool,
    /// The IPv4 flags that fragments inherit.
    kept_flags: u16,
}

impl<'a> Cut<'a> {
    fn new(frame: &'a [u8], network: usize, ipv6: bool) -> Option<Self> {
        let packet = &frame[network..];
        let (headers, payload) = if ipv6 {
            let packet = Ip::trim_v6(packet)?;
            let (announcer, end) = per_fragment_headers(packet)?;
            let fragment_header = [packet[announcer], 0, 0, 0, 0, 0, 0, 0];
            let mut headers = [&frame[..network + end], &fragment_header].concat();
            headers[network + announcer] = protocol::FRAGMENT;
            (headers, &packet[end..])
        } else {
            let payload = Ip::parse_v4(packet)?.payload;
            let end = 8 * usize::from(read16(packet, 6)? & OFFSET) + payload.len();
            u16::try_from(end).ok()?;
            (frame[..network + payload.start].to_vec(), &packet[payload])
        };
        Some(Self { headers, payload, network, ipv6, kept_flags: 0 })
    }

    fn run(&self, longest: usize, id: u32, mut emit: impl FnMut(Packet)) -> Result<(), DropReason> {
        let Self { headers, payload, network, .. } = self;
        let size = longest.saturating_sub(headers.len()) & !7;
        if size == 0 {
            return Err(DropReason::TooLong);
        }
        for (index, part) in payload.chunks(size).enumerate() {
            let mut fragment = Packet::with_len(headers.len() + part.len())?;
            let (front, back) = fragment.data_mut().split_at_mut(headers.len());
            front.copy_from_slice(headers);
            back.copy_from_slice(part);
            let (start, len) = (index * size, part.len());
            let piece = Piece { start, len, is_last: start + len == payload.len() };
            match self.ipv6 {
                false => piece.describe_v4(&mut front[*network..], self.kept_flags),
                true => piece.describe_v6(&mut front[*network..], id),
            }
            emit(fragment);
        }
        Ok(())
    }
}

/// Every IPv6 fragment repeats the headers that routers read. Returns the byte that announces what
/// follows those, and where they end. None for a fragment, or for headers that are cut short.
fn per_fragment_headers(packet: &[u8]) -> Option<(usize, usize)> {
    let (mut announcer, mut end) = (6, IPV6_LEN);
    let mut repeated = (announcer, end);
    loop {
        let kind = packet[announcer];
        match kind {
            protocol::HOP_BY_HOP | protocol::ROUTING | protocol::DESTINATION_OPTIONS => {}
            protocol::FRAGMENT => return None,
            _ => return Some(repeated),
        }
        let len = 8 * (usize::from(*packet.get(end + 1)?) + 1);
        (announcer, end) = (end, Some(end + len).filter(|end| *end <= packet.len())?);
        if kind != protocol::DESTINATION_OPTIONS {
            repeated = (announcer, end);
        }
    }
}

/// One fragment's share of the payload.
struct Piece {
    start: usize,
    len: usize,
    is_last: bool,
}

impl Piece {
    fn describe_v4(&self, header: &mut [u8], kept_flags: u16) {
        let old = read16(header, 6).unwrap_or(0);
        let more = if self.is_last { old & MORE_FRAGMENTS } else { MORE_FRAGMENTS };
        write16(header, 2, (header.len() + self.len).narrow::<u16>());
        write16(
            header,
            6,
            old & kept_flags | more | ((old & OFFSET) + (self.start / 8).narrow::<u16>()),
        );
        if self.start > 0 {
            blank_uncopied_options(&mut header[IPV4_LEN..]);
        }
        write16(header, 10, 0);
        write16(header, 10, checksum::of(header));
    }

    fn describe_v6(&self, headers: &mut [u8], id: u32) {
        let at = headers.len() - FRAGMENT_HEADER;
        write16(headers, 4, (headers.len() - IPV6_LEN + self.len).narrow::<u16>());
        write16(headers, at + 2, self.start.narrow::<u16>() | u16::from(!self.is_last));
        headers[at + 4..].copy_from_slice(&id.to_be_bytes());
    }
}

fn blank_uncopied_options(mut options: &mut [u8]) {
    loop {
        let len = match *options {
            [NO_OPERATION, ..] => 1,
            [kind, len, ..] if kind != END_OF_OPTIONS && len >= 2 => usize::from(len),
            _ => return,
        };
        let Some((option, rest)) = options.split_at_mut_checked(len) else { return };
        if option[0] & COPIED == 0 {
            option.fill(NO_OPERATION);
        }
        options = rest;
    }
}
