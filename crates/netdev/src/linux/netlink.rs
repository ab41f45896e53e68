//! Netlink's messages and attributes, and its sockets for requests and for news.

use std::os::fd::{AsRawFd, OwnedFd};
use std::{io, iter};

use nix::sys::socket::{self, MsgFlags, NetlinkAddr};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::sys;

pub const MESSAGE_LIMIT: usize = 32 << 10;

#[derive(Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Header {
    len: u32,
    kind: u16,
    flags: u16,
    sequence: u32,
    sender: u32,
}

/// The value of the first attribute of the `wanted` kind.
pub fn attribute(mut rest: &[u8], wanted: u16) -> Option<&[u8]> {
    loop {
        let ([len, kind], _) = <[u16; 2]>::read_from_prefix(rest).ok()?;
        let value = rest.get(4..len.into())?;
        if kind & libc::NLA_TYPE_MASK as u16 == wanted {
            return Some(value);
        }
        rest = rest.get(usize::from(len).next_multiple_of(4)..)?;
    }
}

/// The kind and the body of each message in a datagram.
pub fn messages(mut rest: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    iter::from_fn(move || {
        let (header, _) = Header::read_from_prefix(rest).ok()?;
        let body = rest.get(size_of::<Header>()..header.len as usize)?;
        rest = rest.get((header.len as usize).next_multiple_of(4)..).unwrap_or_default();
        Some((header.kind, body))
    })
}

/// Sends one request, and returns the bodies of the answers in the kernel's first datagram.
pub fn exchange(
    protocol: i32,
    kind: u16,
    flags: i32,
    head: &[u8],
    attributes: &[(u16, &[u8])],
) -> io::Result<Vec<Vec<u8>>> {
    let mut body = head.to_vec();
    for (kind, value) in attributes {
        body.extend([4 + value.len() as u16, *kind].as_bytes());
        body.extend(*value);
        body.resize(body.len().next_multiple_of(4), 0);
    }
    let (len, flags) = (size_of::<Header>() + body.len(), libc::NLM_F_REQUEST | flags);
    let header = Header { len: len as u32, kind, flags: flags as u16, ..Header::default() };
    let channel = sys::raw_socket(libc::AF_NETLINK, protocol)?;
    // The kernel has answered by the time the call returns.
    socket::send(channel.as_raw_fd(), &[header.as_bytes(), &body].concat(), MsgFlags::empty())?;
    let mut datagram = vec![0; MESSAGE_LIMIT];
    let len = socket::recv(channel.as_raw_fd(), &mut datagram, MsgFlags::empty())?;
    let answer = |(kind, body): (u16, &[u8])| match (i32::from(kind), i32::read_from_prefix(body)) {
        (libc::NLMSG_ERROR | libc::NLMSG_DONE, Ok((code @ ..0, _))) => {
            Some(Err(io::Error::from_raw_os_error(-code)))
        }
        (libc::NLMSG_ERROR | libc::NLMSG_DONE, _) => None,
        _ => Some(Ok(body.to_vec())),
    };
    messages(&datagram[..len]).map_while(answer).collect()
}

/// A socket that gets rtnetlink's news of these multicast `groups`.
pub fn subscribe(groups: i32) -> io::Result<OwnedFd> {
    let channel = sys::raw_socket(libc::AF_NETLINK, libc::NETLINK_ROUTE)?;
    socket::bind(channel.as_raw_fd(), &NetlinkAddr::new(0, groups as u32))?;
    Ok(channel)
}
