//! Netlink requests, replies and notifications, on the rust-netlink crates.
//!
//! Requests are the crates' typed messages. Replies are read through [`Attributes`], which decodes
//! only what is asked for. The crates' own message parsers decode every attribute, and refuse the
//! whole message if one of them is longer or shorter than they expect, as happens between kernels.

use std::convert::Infallible;
use std::io;
use std::iter;
use std::net::IpAddr;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use netlink_packet_core::{
    DecodeError, DefaultNla, Emitable, NLA_F_NESTED, NLA_HEADER_SIZE, NLM_F_DUMP, NLM_F_REQUEST,
    NLMSG_ALIGNTO, NetlinkDeserializable, NetlinkHeader, NetlinkMessage, NetlinkPayload,
    NetlinkSerializable, NlasIterator, parse_ip, parse_u32, parse_u32_be,
};
use netlink_packet_route::RouteNetlinkMessage;
use netlink_sys::SocketAddr;
use netlink_sys::protocols::NETLINK_ROUTE;
use tokio::io::unix::AsyncFd;

use super::sys;

/// The kernel makes no datagram of a dump longer than this.
pub const DATAGRAM_LIMIT: usize = 32 << 10;

/// A message whose body is not decoded: any reply, or a request of a family that has no crate.
pub struct Message {
    pub kind: u16,
    /// The family's fixed header, and then the attributes.
    pub body: Vec<u8>,
}

impl Message {
    pub fn new(kind: u16, header: &[u8], attributes: &[DefaultNla]) -> Self {
        Self { kind, body: [header, &emit(&attributes)].concat() }
    }

    /// The attributes that follow a fixed header of `header_len` bytes.
    pub fn attributes(&self, header_len: usize) -> Attributes<'_> {
        Attributes(self.body.get(header_len..).unwrap_or_default())
    }

    /// The fixed header as `parse` reads it, and the attributes after it.
    pub fn split<H: Emitable>(
        &self,
        parse: fn(&[u8]) -> Result<H, DecodeError>,
    ) -> Option<(H, Attributes<'_>)> {
        let header = parse(&self.body).ok()?;
        let attributes = self.attributes(header.buffer_len());
        Some((header, attributes))
    }
}

impl NetlinkSerializable for Message {
    fn message_type(&self) -> u16 {
        self.kind
    }

    fn buffer_len(&self) -> usize {
        self.body.len()
    }

    fn serialize(&self, buffer: &mut [u8]) {
        buffer.copy_from_slice(&self.body);
    }
}

impl NetlinkDeserializable for Message {
    type Error = Infallible;

    fn deserialize(header: &NetlinkHeader, body: &[u8]) -> Result<Self, Infallible> {
        Ok(Self { kind: header.message_type, body: body.to_vec() })
    }
}

/// The attributes of a message, or those nested in an attribute.
#[derive(Clone, Copy)]
pub struct Attributes<'a>(&'a [u8]);

impl<'a> Attributes<'a> {
    /// The values of the attributes of this kind.
    fn all(self, kind: u16) -> impl Iterator<Item = &'a [u8]> {
        let found = NlasIterator::new(self.0).flatten().filter(move |it| it.kind() == kind);
        // `NlaBuffer::value` would borrow from the attribute, and not from the message.
        found.filter_map(|it| it.into_inner().get(NLA_HEADER_SIZE..it.length().into()))
    }

    /// The value of the first attribute of this kind.
    pub fn get(self, kind: u16) -> Option<&'a [u8]> {
        self.all(kind).next()
    }

    /// The elements of a list, which are nested attributes of this kind.
    pub fn elements(self, kind: u16) -> impl Iterator<Item = Self> {
        self.all(kind).map(Self)
    }

    pub fn has(self, kind: u16) -> bool {
        self.get(kind).is_some()
    }

    pub fn nested(self, kind: u16) -> Option<Self> {
        self.get(kind).map(Self)
    }

    /// The value as one of `netlink_packet_core`'s `parse_*` functions reads it.
    pub fn parse<T>(self, kind: u16, parse: fn(&[u8]) -> Result<T, DecodeError>) -> Option<T> {
        parse(self.get(kind)?).ok()
    }

    pub fn u32(self, kind: u16) -> Option<u32> {
        self.parse(kind, parse_u32)
    }

    pub fn u32_be(self, kind: u16) -> Option<u32> {
        self.parse(kind, parse_u32_be)
    }

    pub fn ip(self, kind: u16) -> Option<IpAddr> {
        self.parse(kind, parse_ip)
    }

    /// Linux allows any bytes in a name, so those that are not UTF-8 are replaced.
    pub fn text(self, kind: u16) -> Option<String> {
        self.get(kind).map(sys::c_text)
    }
}

pub fn attribute(kind: u16, value: impl Into<Vec<u8>>) -> DefaultNla {
    DefaultNla::new(kind, value.into())
}

pub fn text_attribute(kind: u16, text: &str) -> DefaultNla {
    attribute(kind, [text.as_bytes(), &[0]].concat())
}

pub fn nested_attribute(kind: u16, inner: &[DefaultNla]) -> DefaultNla {
    attribute(kind | NLA_F_NESTED, emit(&inner))
}

pub fn emit(value: &impl Emitable) -> Vec<u8> {
    let mut bytes = vec![0; value.buffer_len()];
    value.emit(&mut bytes);
    bytes
}

/// A request as it is sent. A datagram may hold several, one after another.
pub fn encode(request: impl NetlinkSerializable, flags: u16) -> Vec<u8> {
    let payload = NetlinkPayload::InnerMessage(request);
    let mut message = NetlinkMessage::new(NetlinkHeader::default(), payload);
    message.header.flags = NLM_F_REQUEST | flags;
    message.finalize();
    emit(&message)
}

/// The messages of a datagram. It ends after one that is cut short.
fn decode(mut rest: &[u8]) -> impl Iterator<Item = Result<NetlinkMessage<Message>, DecodeError>> {
    iter::from_fn(move || {
        let message = (!rest.is_empty()).then(|| NetlinkMessage::deserialize(rest))?;
        let len = message.as_ref().map_or(rest.len(), |it| it.header.length as usize);
        rest = rest.get(len.next_multiple_of(NLMSG_ALIGNTO.into())..).unwrap_or_default();
        Some(message)
    })
}

/// The notifications in a datagram, each with the port of the socket whose request caused it.
pub fn notifications(datagram: &[u8]) -> impl Iterator<Item = (u32, Message)> {
    decode(datagram).flatten().filter_map(|message| match message.payload {
        NetlinkPayload::InnerMessage(inner) => Some((message.header.port_number, inner)),
        _ => None,
    })
}

/// A netlink socket that never blocks on receiving.
pub struct Socket(netlink_sys::Socket);

impl Socket {
    pub fn open(protocol: isize) -> io::Result<Self> {
        netlink_sys::Socket::new(protocol).map(Self)
    }

    /// A socket that has a port, and gets the notifications of these multicast `groups`.
    pub fn subscribe(protocol: isize, groups: &[u32]) -> io::Result<Self> {
        let mut socket = Self::open(protocol)?;
        socket.0.bind(&SocketAddr::new(0, groups.iter().map(|group| 1 << (group - 1)).sum()))?;
        Ok(socket)
    }

    pub fn listen_to_all_namespaces(&self) -> io::Result<()> {
        self.0.set_listen_all_namespaces(true)
    }

    pub fn port(&self) -> io::Result<u32> {
        let mut address = SocketAddr::new(0, 0);
        self.0.get_address(&mut address)?;
        Ok(address.port_number())
    }

    /// Has the tokio runtime watch the socket.
    pub fn register(self) -> io::Result<AsyncFd<OwnedFd>> {
        sys::register(sys::netlink_fd(self.0))
    }

    pub fn send(&self, datagram: &[u8]) -> io::Result<()> {
        self.0.send(datagram, 0).map(drop)
    }

    /// The next datagram, or `WouldBlock`.
    pub fn receive(&self) -> io::Result<Vec<u8>> {
        let mut datagram = Vec::with_capacity(DATAGRAM_LIMIT);
        self.0.recv(&mut datagram, libc::MSG_DONTWAIT)?;
        Ok(datagram)
    }

    /// The replies in the next datagram, or for a dump those up to its end.
    ///
    /// This never has to wait: the kernel queues the first datagram while it takes the request, and
    /// each further one of a dump while the one before is read.
    pub fn replies(&self, is_dump: bool) -> io::Result<Vec<Message>> {
        let mut replies = Vec::new();
        loop {
            for message in decode(&self.receive()?) {
                let code = match message.map_err(io::Error::other)?.payload {
                    NetlinkPayload::Error(error) => error.raw_code(),
                    NetlinkPayload::Done(done) => done.code,
                    NetlinkPayload::InnerMessage(reply) => {
                        replies.push(reply);
                        continue;
                    }
                    _ => continue,
                };
                return if code < 0 {
                    Err(io::Error::from_raw_os_error(-code))
                } else {
                    Ok(replies)
                };
            }
            if !is_dump {
                return Ok(replies);
            }
        }
    }

    /// Sends one request and returns its replies. A request without any needs `NLM_F_ACK`.
    pub fn request(
        &self,
        request: impl NetlinkSerializable,
        flags: u16,
    ) -> io::Result<Vec<Message>> {
        self.send(&encode(request, flags))?;
        self.replies(flags & NLM_F_DUMP == NLM_F_DUMP)
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// One rtnetlink request, on a new socket and so in the calling thread's namespace.
pub fn rtnetlink(request: RouteNetlinkMessage, flags: u16) -> io::Result<Vec<Message>> {
    Socket::open(NETLINK_ROUTE)?.request(request, flags)
}

/// Dumps only those of rtnetlink's objects that fit the request's header.
pub fn dump_matching(request: RouteNetlinkMessage) -> io::Result<Vec<Message>> {
    let socket = Socket::open(NETLINK_ROUTE)?;
    socket.0.set_netlink_get_strict_chk(true)?;
    socket.request(request, NLM_F_DUMP)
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
            let links = rtnetlink(RouteNetlinkMessage::GetLink(Default::default()), NLM_F_DUMP);
            let expected = nix::net::if_::if_nameindex().unwrap().iter().count();
            assert_eq!(links.unwrap().len(), expected);
        });
    }
}
