//! IP fragmentation (RFC 791, and RFC 8200, section 4.5).

use crate::layers::{IPV4_LEN, IPV6_LEN, Ip, Link};
use crate::layout::{eth_type, protocol, read16, write16};
use crate::{DropReason, Packet, checksum};

const MORE_FRAGMENTS: u16 = 0x2000;
const OFFSET: u16 = 0x1fff;
const FRAGMENT_HEADER: usize = 8;
const END_OF_OPTIONS: u8 = 0;
const NO_OPERATION: u8 = 1;
/// Marks an IPv4 option that every fragment repeats.
const COPIED: u8 = 0x80;

impl Packet {
    /// Passes `emit` the fragments of a [finished](Self::finish) IP packet, as frames of at most
    /// `longest` bytes. The caller must heed the DF bit; the fragments do not have it.
    ///
    /// An IPv4 packet may be a fragment already, and keeps its identification. An IPv6 packet gets
    /// `id`, and must have no extension header that routers read.
    pub fn fragment(
        &self,
        longest: usize,
        id: u32,
        mut emit: impl FnMut(Packet),
    ) -> Result<(), DropReason> {
        let frame = self.data();
        let (headers, payload, network) = split(frame).ok_or(DropReason::TooLong)?;
        let size = longest.saturating_sub(headers.len()) & !7;
        if size == 0 {
            return Err(DropReason::TooLong);
        }
        for (index, part) in payload.chunks(size).enumerate() {
            let mut fragment = Packet::with_len(headers.len() + part.len())?;
            let (front, back) = fragment.data_mut().split_at_mut(headers.len());
            front.copy_from_slice(&headers);
            back.copy_from_slice(part);
            let (start, len) = (index * size, part.len());
            let piece = Piece { start, len, is_last: start + len == payload.len() };
            match read16(frame, network - 2) {
                Some(eth_type::IPV4) => piece.describe_v4(&mut front[network..]),
                _ => piece.describe_v6(&mut front[network..], id),
            }
            emit(fragment);
        }
        Ok(())
    }
}

/// The headers that each fragment starts with, the bytes to divide, and where the IP header is.
fn split(frame: &[u8]) -> Option<(Vec<u8>, &[u8], usize)> {
    let link = Link::parse(frame, usize::MAX)?;
    let packet = &frame[link.end..];
    if link.eth_type? == eth_type::IPV4 {
        let payload = Ip::parse_v4(packet)?.payload;
        let end = 8 * usize::from(read16(packet, 6)? & OFFSET) + payload.len();
        let headers = frame[..link.end + payload.start].to_vec();
        return (end <= u16::MAX.into()).then(|| (headers, &packet[payload], link.end));
    }
    let packet = Ip::trim_v6(packet).filter(|_| link.eth_type == Some(eth_type::IPV6))?;
    let next = packet[6];
    if matches!(next, protocol::HOP_BY_HOP | protocol::ROUTING | protocol::FRAGMENT) {
        return None;
    }
    let headers = [&frame[..link.end + IPV6_LEN], &[next, 0, 0, 0, 0, 0, 0, 0]].concat();
    Some((headers, &packet[IPV6_LEN..], link.end))
}

/// One fragment's share of the payload.
struct Piece {
    start: usize,
    len: usize,
    is_last: bool,
}

impl Piece {
    fn describe_v4(&self, header: &mut [u8]) {
        let old = read16(header, 6).unwrap_or(0);
        let more = if self.is_last { old & MORE_FRAGMENTS } else { MORE_FRAGMENTS };
        write16(header, 2, (header.len() + self.len) as u16);
        write16(header, 6, more | ((old & OFFSET) + (self.start / 8) as u16));
        if self.start > 0 {
            blank_uncopied_options(&mut header[IPV4_LEN..]);
        }
        write16(header, 10, 0);
        write16(header, 10, checksum::of(header));
    }

    fn describe_v6(&self, headers: &mut [u8], id: u32) {
        write16(headers, 4, (FRAGMENT_HEADER + self.len) as u16);
        headers[6] = protocol::FRAGMENT;
        write16(headers, IPV6_LEN + 2, self.start as u16 | u16::from(!self.is_last));
        headers[IPV6_LEN + 4..].copy_from_slice(&id.to_be_bytes());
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
