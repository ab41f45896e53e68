//! Builds a frame that has the fields of a key, for tests and traces.

use std::ops::Range;

use flow::slot::{self, Slot};
use flow::{Key, Narrow};

use crate::checksum;
use crate::layout::{eth_type, protocol, write16};

const DEFAULT_PAYLOAD: u8 = 64;
const MAX_802_3: usize = 1500;
/// In units of eight bytes.
const LATER_OFFSET: u8 = 100;
const FIN_SYN_RST: u128 = 0b111;
const NEIGHBOUR_SOLICITATION: u8 = 135;
const NEIGHBOUR_ADVERTISEMENT: u8 = 136;

/// A frame with valid lengths and checksums, and the contents that Open vSwitch gives it.
///
/// UDP, ICMP and TCP without FIN, SYN or RST carry 64 counting bytes. With `len`, zeros fill the
/// frame to that length instead; it is longer only if its headers are.
pub fn compose(key: &Key, len: Option<usize>) -> Vec<u8> {
    Composer { key, len, payload: None, takes_any_payload: false, frame: Vec::new() }.finish()
}

/// As [`compose`], with this transport payload if there is one.
pub fn compose_with(key: &Key, payload: Option<&[u8]>) -> Vec<u8> {
    Composer { key, len: None, payload, takes_any_payload: false, frame: Vec::new() }.finish()
}

/// As [`compose_with`], but the payload follows whichever header is the last. `None` if it is too
/// long for one of them.
pub fn compose_for_wire(key: &Key, payload: Option<&[u8]>) -> Option<Vec<u8>> {
    let frame =
        Composer { key, len: None, payload, takes_any_payload: true, frame: Vec::new() }.finish();
    let fits = match key.get(slot::ETH_TYPE).narrow::<u16>() {
        slot::ETH_TYPE_NONE => payload.is_none_or(|payload| payload.len() <= MAX_802_3),
        _ => frame.len() <= u16::MAX.into(),
    };
    fits.then_some(frame)
}

struct Composer<'a> {
    key: &'a Key,
    len: Option<usize>,
    /// Until it has been put.
    payload: Option<&'a [u8]>,
    /// Whether the payload also follows headers that have none by default.
    takes_any_payload: bool,
    frame: Vec<u8>,
}

impl Composer<'_> {
    fn finish(mut self) -> Vec<u8> {
        self.ethernet();
        self.frame
    }

    fn put(&mut self, bytes: &[u8]) {
        self.frame.extend_from_slice(bytes);
    }

    fn copy(&mut self, slots: &[Slot]) {
        slots.iter().for_each(|slot| self.put(self.key.bytes(*slot)));
    }

    /// The low byte, as of the port slots that hold an ICMP type and code.
    fn byte(&self, slot: Slot) -> u8 {
        self.key.get(slot).low::<u8>()
    }

    /// Ends the frame.
    fn pad(&mut self) {
        if let Some(payload) = self.payload.take().filter(|_| self.takes_any_payload) {
            self.put(payload);
        }
        self.frame.resize(self.frame.len().max(self.len.unwrap_or(0)), 0);
    }

    /// Stores at `field` the number of bytes from `start` on.
    fn set_length(&mut self, field: usize, start: usize) {
        let len = (self.frame.len() - start).saturate::<u16>();
        write16(&mut self.frame, field, len);
    }

    fn ethernet(&mut self) {
        self.copy(&[slot::ETH_DST, slot::ETH_SRC]);
        for tag in slot::VLAN.map(|slot| self.key.get(slot)) {
            let (tpid, tci) = ((tag >> 16).low::<u16>(), tag.low::<u16>());
            if tci & slot::VLAN_PRESENT != 0 {
                self.put(&if tpid == 0 { eth_type::VLAN } else { tpid }.to_be_bytes());
                self.put(&(tci & !slot::VLAN_PRESENT).to_be_bytes());
            }
        }
        let type_field = self.frame.len();
        self.copy(&[slot::ETH_TYPE]);
        match self.key.get(slot::ETH_TYPE).narrow::<u16>() {
            eth_type::IPV4 => self.ipv4(),
            eth_type::IPV6 => self.ipv6(),
            eth_type::ARP | eth_type::RARP => self.arp(),
            eth_type::MPLS | eth_type::MPLS_MULTICAST => self.mpls(),
            eth_type::NSH => self.service_header(),
            eth_type::PBB => self.backbone(),
            slot::ETH_TYPE_NONE => {
                self.pad();
                self.set_length(type_field, type_field + 2);
            }
            _ => {}
        }
        self.pad();
    }

    fn arp(&mut self) {
        self.put(&[0, 1, 8, 0, 6, 4, 0]);
        self.copy(&[slot::NW_PROTO, slot::ARP_SHA, slot::NW_SRC, slot::ARP_THA, slot::NW_DST]);
    }

    fn service_header(&mut self) {
        let md_type = self.byte(slot::NSH_MD_TYPE);
        let words = if md_type == 1 { 6 } else { 2 };
        let first = self.key.get(slot::NSH_FLAGS) << 12 | self.key.get(slot::NSH_TTL) << 6 | words;
        self.put(&(first.low::<u16>() & 0x3fff).to_be_bytes());
        self.copy(&[slot::NSH_MD_TYPE, slot::NSH_NEXT, slot::NSH_PATH]);
        self.copy(if md_type == 1 { &[slot::NSH_CONTEXT] } else { &[] });
    }

    /// The customer's frame is empty.
    fn backbone(&mut self) {
        self.copy(&[slot::PBB_TAG]);
        self.put(&[0; crate::layout::ETH_HEADER]);
    }

    fn mpls(&mut self) {
        for entry in slot::MPLS {
            self.copy(&[entry]);
            if self.key.get(entry) & 0x100 != 0 {
                break;
            }
        }
    }

    fn ipv4(&mut self) {
        let (start, frag) = (self.frame.len(), self.byte(slot::NW_FRAG));
        let more = if frag & slot::FRAG_ANY != 0 { 0x20 } else { 0 };
        let offset = if frag & slot::FRAG_LATER != 0 { LATER_OFFSET } else { 0 };
        self.put(&[0x45, self.byte(slot::NW_TOS), 0, 0, 0, 0, more, offset]);
        self.put(&[self.byte(slot::NW_TTL), self.byte(slot::NW_PROTO), 0, 0]);
        self.copy(&[slot::NW_SRC, slot::NW_DST]);
        self.transport(start + 12..start + 20);
        self.set_length(start + 2, start);
        let sum = checksum::of(&self.frame[start..start + 20]);
        write16(&mut self.frame, start + 10, sum);
    }

    fn ipv6(&mut self) {
        let start = self.frame.len();
        let first = 6 << 28 | self.key.get(slot::NW_TOS) << 20 | self.key.get(slot::IPV6_LABEL);
        self.put(&first.low::<u32>().to_be_bytes());
        self.put(&[0, 0]);
        self.copy(&[slot::NW_PROTO, slot::NW_TTL, slot::IPV6_SRC, slot::IPV6_DST]);
        let frag = self.byte(slot::NW_FRAG);
        if frag != 0 {
            let offset = if frag & slot::FRAG_LATER != 0 { LATER_OFFSET } else { 0 };
            let next = std::mem::replace(&mut self.frame[start + 6], protocol::FRAGMENT);
            let [high, low] = (u16::from(offset) << 3 | 1).to_be_bytes();
            self.put(&[next, 0, high, low, 0, 0, 0, 0]);
        }
        self.transport(start + 8..start + 40);
        self.set_length(start + 4, start + 40);
    }

    fn transport(&mut self, addresses: Range<usize>) {
        let (start, protocol) = (self.frame.len(), self.byte(slot::NW_PROTO));
        let is_later = self.byte(slot::NW_FRAG) & slot::FRAG_LATER != 0;
        let field = if is_later { None } else { self.transport_header(protocol) };
        self.pad();
        if protocol == protocol::SCTP && !is_later {
            let sum = checksum::sctp(&self.frame[start..]);
            self.frame[start + 8..start + 12].copy_from_slice(&sum);
        }
        let Some(field) = field else { return };
        if protocol == protocol::UDP {
            self.set_length(start + 4, start);
        }
        let (before, segment) = self.frame.split_at_mut(start);
        let pseudo = match protocol {
            protocol::ICMP | protocol::IGMP => 0,
            _ => checksum::pseudo_header(&before[addresses], protocol, segment.len()),
        };
        let sum = !checksum::add(pseudo, checksum::sum(segment));
        write16(segment, field, if sum == 0 && protocol == protocol::UDP { 0xffff } else { sum });
    }

    /// Returns where the header's Internet checksum is, if it has one.
    fn transport_header(&mut self, protocol: u8) -> Option<usize> {
        let ports = [slot::TP_SRC, slot::TP_DST];
        let type_and_code = ports.map(|slot| self.byte(slot));
        match protocol {
            protocol::TCP => {
                self.copy(&ports);
                self.put(&[0; 8]);
                self.put(&(5 << 12 | self.key.get(slot::TCP_FLAGS).narrow::<u16>()).to_be_bytes());
                self.put(&[0; 6]);
                if self.key.get(slot::TCP_FLAGS) & FIN_SYN_RST == 0 {
                    self.payload();
                }
                Some(16)
            }
            protocol::UDP => {
                self.copy(&ports);
                self.put(&[0; 4]);
                self.payload();
                Some(6)
            }
            protocol::SCTP => {
                self.copy(&ports);
                self.put(&[0; 8]);
                None
            }
            protocol::ICMP | protocol::IGMP | protocol::ICMPV6 => {
                self.put(&type_and_code);
                self.put(&[0; 2]);
                self.copy(&[slot::ND_RESERVED]);
                match (protocol, type_and_code) {
                    (protocol::ICMPV6, [NEIGHBOUR_SOLICITATION | NEIGHBOUR_ADVERTISEMENT, 0]) => {
                        self.neighbour_discovery();
                    }
                    (protocol::IGMP, _) => {}
                    _ => self.payload(),
                }
                Some(2)
            }
            _ => None,
        }
    }

    fn neighbour_discovery(&mut self) {
        self.copy(&[slot::ND_TARGET]);
        for (option, address) in [(1, slot::ARP_SHA), (2, slot::ARP_THA)] {
            if self.key.get(address) != 0 {
                self.put(&[option, 1]);
                self.copy(&[address]);
            }
        }
    }

    fn payload(&mut self) {
        if let Some(payload) = self.payload.take() {
            self.put(payload);
        } else if self.len.is_none() {
            self.frame.extend(0..DEFAULT_PAYLOAD);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn segments_that_open_or_close_a_connection_are_empty() {
        let len = |flags: u16| {
            let mut key = Key::ZERO;
            key.set(slot::ETH_TYPE, eth_type::IPV4);
            key.set(slot::NW_PROTO, protocol::TCP);
            key.set(slot::TCP_FLAGS, flags);
            compose(&key, None).len()
        };
        assert_eq!([0x00, 0x18, 0x02, 0x11, 0x24].map(len), [118, 118, 54, 54, 54]);
    }
}
