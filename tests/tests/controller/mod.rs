//! The daemon as a controller sees it.

mod bounds;
mod connections;
mod events;
mod large;
mod monitors;
mod peer;
mod real;
mod requests;
mod tables;

use flow::text::{Names, parse_key};

/// A UDP frame to a broadcast address.
pub fn frame() -> Vec<u8> {
    let text = "udp,dl_src=02:00:00:00:00:01,dl_dst=ff:ff:ff:ff:ff:ff,nw_ttl=1,udp_dst=9";
    packet::compose(&parse_key(text, Names::NONE).unwrap(), Some(100))
}
