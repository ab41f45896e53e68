//! A dummy's answers to ARP requests.

use std::net::Ipv4Addr;

use packet::layers::untagged;
use packet::layout::eth_type;

use crate::Mac;

/// The start of an ARP message for Ethernet and IPv4, up to its operation.
const REQUEST: [u8; 8] = [0, 1, 8, 0, 6, 4, 0, 1];
const REPLY: [u8; 8] = [0, 1, 8, 0, 6, 4, 0, 2];

/// The reply of the station `mac`, if `frame` asks for one of its `addresses`.
pub fn answer(frame: &[u8], mac: Mac, addresses: &[Ipv4Addr]) -> Option<Vec<u8>> {
    let (eth_type::ARP, message) = untagged(frame)? else { return None };
    let (kind, request) = (eth_type::ARP.to_be_bytes(), message.strip_prefix(&REQUEST)?);
    let (asker, asker_ip, wanted) = (&frame[6..12], request.get(6..10)?, request.get(16..20)?);
    let is_ours = addresses.iter().any(|address| address.octets() == wanted);
    is_ours.then(|| [asker, &mac, &kind, &REPLY, &mac, wanted, asker, asker_ip].concat())
}
