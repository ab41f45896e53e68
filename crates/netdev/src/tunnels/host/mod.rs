//! What the host's stack would do with a tunnel's packets.
//!
//! These functions call netlink, and may wait for a lock that the kernel holds while a device
//! changes. So they are for neither a poll-mode thread nor the control thread.

mod addresses;
mod events;
mod firewall;
mod ipsec;
mod neighbours;
mod queues;
mod routes;
mod rules;

use std::io;
use std::net::IpAddr;

pub use addresses::addresses;
pub use events::{IcmpErrors, Notifications, Subject};
pub use firewall::{has_firewall, has_legacy_firewall};
pub use ipsec::ipsec_policies;
pub use neighbours::{StaticNeighbours, static_neighbours};
pub use queues::lengthen_queue;
pub use routes::{HostRoute, RouteQuery, Routing, device_name, host_route, list_routes};
pub use rules::routing_rules;

/// Whether a request failed for want of descriptors or memory, and so says nothing of the host.
fn is_shortage(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE | libc::ENOMEM | libc::ENOBUFS))
}

/// Turns the refusal of a kernel that lacks a subsystem into an empty answer.
fn if_supported<T: Default>(answer: io::Result<T>) -> io::Result<T> {
    const UNSUPPORTED: [i32; 4] =
        [libc::EPROTONOSUPPORT, libc::EAFNOSUPPORT, libc::EOPNOTSUPP, libc::EINVAL];
    answer.or_else(|error| match error.raw_os_error() {
        Some(code) if UNSUPPORTED.contains(&code) => Ok(T::default()),
        _ => Err(error),
    })
}

fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

fn address(bytes: &[u8]) -> Option<IpAddr> {
    <[u8; 4]>::try_from(bytes)
        .map(IpAddr::from)
        .or(<[u8; 16]>::try_from(bytes).map(IpAddr::from))
        .ok()
}

/// The number at the start of an attribute, in the machine's byte order.
fn number(bytes: &[u8]) -> Option<u32> {
    bytes.first_chunk().copied().map(u32::from_ne_bytes)
}
