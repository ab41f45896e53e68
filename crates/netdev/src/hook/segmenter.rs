//! Cuts up the frames that a packet socket cannot describe: BIG TCP, and before Linux 6.2 those that
//! are left for UDP segmentation.
//!
//! The program lets such a frame go out on the hook device, which offers no offloads, so the kernel
//! segments it. The thread here reads the segments, and has the device receive each as an [`upcall`].
//! VLAN tags are all that segmentation repeats, so four of them carry what the upcall's header needs.

use std::io::{self, IoSlice, Read, Write};
use std::os::fd::AsFd;
use std::sync::LazyLock;
use std::thread::{self, JoinHandle};

use flow::Narrow;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use packet::MAX_FRAME;
use packet::layers::{ETH_TYPE_AT, IPV6_LEN, Link};
use packet::layout::{VLAN_HEADER, eth_type, protocol, read16, write16};
use zerocopy::IntoBytes;

use super::upcall;
use crate::error::Error;
use crate::linux::sys::Tun;
use crate::tap;
use crate::vnet::{self, OffloadCapabilities};

/// From the outside in, they have the high and the low half of the device's index, and then of the mark.
const TAGS: usize = 4;

/// The index is XORed with this. A frame that gets out while the program is missing has whatever tags
/// its sender chose, and must not be able to name a port with them.
pub static INDEX_KEY: LazyLock<u32> = LazyLock::new(|| fastrand::u32(..));

pub fn is_needed_for_udp() -> bool {
    !OffloadCapabilities::of_kernel().udp
}

/// The thread ends when the device is deleted.
pub(crate) fn start(device: &str) -> Result<JoinHandle<()>, Error> {
    let (tun, _) = tap::attach(device, false)?;
    Ok(thread::Builder::new().name("segmenter".into()).spawn(move || relay(&tun))?)
}

fn relay(Tun(device): &Tun) {
    let (mut device, mut buffer) = (device, vec![0; MAX_FRAME]);
    loop {
        match device.read(&mut buffer) {
            Ok(len) => {
                let start = remove_jumbo_option(&mut buffer[..len]).unwrap_or(0);
                let Some((header, [addresses, rest])) = untag(&buffer[start..len]) else {
                    continue;
                };
                let parts = [&[0; vnet::HEADER_LEN], header.as_bytes(), addresses, rest];
                // This fails only while the device is down, when no port gets any frame.
                _ = device.write_vectored(&parts.map(IoSlice::new));
            }
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                _ = poll(&mut [PollFd::new(device.as_fd(), PollFlags::POLLIN)], PollTimeout::NONE);
            }
            Err(_) => return,
        }
    }
}

/// Older kernels state the length of a BIG TCP frame over IPv6 in a hop-by-hop option. Behind VLAN tags
/// they copy that into each segment, which its receiver would then drop. This moves the headers over the
/// option, and returns where what was `read` starts now.
fn remove_jumbo_option(read: &mut [u8]) -> Option<usize> {
    const OPTION_LEN: usize = 8;
    let link = Link::parse(read.get(vnet::HEADER_LEN..)?, TAGS + 2)?;
    let ip_at = vnet::HEADER_LEN + link.end;
    let (ip, option) = read.get_mut(ip_at..)?.split_at_mut_checked(IPV6_LEN)?;
    let &[next_header, 0, 0xc2, 4, _, _, _, _, ..] = &*option else { return None };
    if link.eth_type != Some(eth_type::IPV6) || ip[6] != protocol::HOP_BY_HOP {
        return None;
    }
    let payload_len = read16(ip, 4)?.checked_sub(OPTION_LEN.narrow::<u16>())?;
    write16(ip, 4, payload_len);
    ip[6] = next_header;
    read.copy_within(..ip_at + IPV6_LEN, OPTION_LEN);
    Some(OPTION_LEN)
}

/// The upcall's header for a segment that has been read, and the two parts of its frame.
fn untag(read: &[u8]) -> Option<(upcall::Header, [&[u8]; 2])> {
    let (addresses, rest) = read.get(vnet::HEADER_LEN..)?.split_at_checked(ETH_TYPE_AT)?;
    let (tags, rest) = rest.split_first_chunk::<{ TAGS * VLAN_HEADER }>()?;
    let number =
        |at: usize| u32::from_be_bytes([tags[at + 2], tags[at + 3], tags[at + 6], tags[at + 7]]);
    Some((upcall::Header::new(number(0) ^ *INDEX_KEY, number(2 * VLAN_HEADER)), [addresses, rest]))
}
