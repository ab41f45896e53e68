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

/// The port of the socket whose request a datagram's first message answers or reports.
pub fn sender(datagram: &[u8]) -> Option<u32> {
    Some(Header::read_from_prefix(datagram).ok()?.0.sender)
}

/// Encodes attributes, for a message or for the value of a nested one.
pub fn attributes(all: &[(u16, &[u8])]) -> Vec<u8> {
    let mut bytes = Vec::new();
    for (kind, value) in all {
        bytes.extend([4 + value.len() as u16, *kind].as_bytes());
        bytes.extend(*value);
        bytes.resize(bytes.len().next_multiple_of(4), 0);
    }
    bytes
}

/// Encodes a request.
pub fn message(kind: u16, flags: i32, head: &[u8], rest: &[(u16, &[u8])]) -> Vec<u8> {
    let body = [head, &attributes(rest)].concat();
    let (len, flags) = (size_of::<Header>() + body.len(), libc::NLM_F_REQUEST | flags);
    let header = Header { len: len as u32, kind, flags: flags as u16, ..Header::default() };
    [header.as_bytes(), &body].concat()
}

/// Sends one request, and returns the bodies of the answers.
pub fn exchange(
    protocol: i32,
    kind: u16,
    flags: i32,
    head: &[u8],
    attributes: &[(u16, &[u8])],
) -> io::Result<Vec<Vec<u8>>> {
    let channel = sys::raw_socket(libc::AF_NETLINK, protocol)?;
    socket::send(channel.as_raw_fd(), &message(kind, flags, head, attributes), MsgFlags::empty())?;
    receive(&channel, flags & libc::NLM_F_DUMP == libc::NLM_F_DUMP)
}

/// Dumps only those of rtnetlink's objects that fit the request's `head`.
pub fn dump_matching(kind: u16, head: &[u8]) -> io::Result<Vec<Vec<u8>>> {
    let channel = sys::raw_socket(libc::AF_NETLINK, libc::NETLINK_ROUTE)?;
    sys::set_option(&channel, libc::SOL_NETLINK, libc::NETLINK_GET_STRICT_CHK, &1)?;
    let request = message(kind, libc::NLM_F_DUMP, head, &[]);
    socket::send(channel.as_raw_fd(), &request, MsgFlags::empty())?;
    receive(&channel, true)
}

/// Never has to wait: the kernel queues a datagram while it takes the request, and each further one
/// of a dump while the one before is read.
pub fn receive(channel: &OwnedFd, is_dump: bool) -> io::Result<Vec<Vec<u8>>> {
    let (mut datagram, mut answers) = (vec![0; MESSAGE_LIMIT], Vec::new());
    loop {
        let len = socket::recv(channel.as_raw_fd(), &mut datagram, MsgFlags::empty())?;
        for (kind, body) in messages(&datagram[..len]) {
            if matches!(kind.into(), libc::NLMSG_ERROR | libc::NLMSG_DONE) {
                return match i32::read_from_prefix(body) {
                    Ok((code @ ..0, _)) => Err(io::Error::from_raw_os_error(-code)),
                    _ => Ok(answers),
                };
            }
            answers.push(body.to_vec());
        }
        if !is_dump {
            return Ok(answers);
        }
    }
}

/// A socket that gets rtnetlink's news of these multicast `groups`.
pub fn subscribe(groups: i32) -> io::Result<OwnedFd> {
    let channel = sys::raw_socket(libc::AF_NETLINK, libc::NETLINK_ROUTE)?;
    socket::bind(channel.as_raw_fd(), &NetlinkAddr::new(0, groups as u32))?;
    Ok(channel)
}

#[cfg(test)]
mod tests {
    use system_tests::Namespace;

    use super::*;

    #[test]
    fn a_dump_of_several_datagrams_is_read_to_its_end() {
        let Some(lab) = Namespace::new() else { return };
        (0..4).for_each(|_| _ = lab.run("ip link add type veth"));
        lab.enter(|| {
            let links =
                exchange(libc::NETLINK_ROUTE, libc::RTM_GETLINK, libc::NLM_F_DUMP, &[0; 16], &[]);
            let expected = nix::net::if_::if_nameindex().unwrap().iter().count();
            assert_eq!(links.unwrap().len(), expected);
        });
    }
}
