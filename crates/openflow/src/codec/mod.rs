//! Messages to bytes and back.

mod action;
mod bytes;
mod coder;
mod header;
mod layout;
mod matching;
mod message;
pub mod parts;

use flow::Version;

pub use header::{Class, Form, HEADER_LEN, Header, MAX_MESSAGE, first_message};
pub use matching::normalize_aloud;
pub use message::Message;
pub(crate) use {action::standard, bytes::Reader, matching::fixed::FixedMatch, matching::oxm};

use crate::check::ensure;
use crate::error::Error;
use crate::protocol::Protocol;
use crate::{Result, vendor};
use bytes::set_length;
use coder::{Coder, Side, Writer};
use header::Id;
use message::Kind;

/// A message whose headers have been read.
pub struct Envelope<'a> {
    pub header: Header,
    /// For a hello or an error from a later version, the latest that is known.
    pub version: Version,
    pub form: &'static Form,
    /// Whether further parts of this multipart message follow.
    pub more: bool,
    kind: &'static Kind,
    /// What follows the headers.
    pub(crate) body: &'a [u8],
}

impl<'a> Envelope<'a> {
    /// Reads the headers of `message`, which ends where the slice does.
    #[inline]
    pub fn open(message: &'a [u8]) -> Result<Self> {
        let header = Header::parse(message).ok_or(Error::OFPBRC_BAD_LEN)?;
        let is_universal = header.version != 0 && header.kind <= 1;
        let version = (Version::from_wire(header.version).or(is_universal.then_some(Version::V15)))
            .ok_or_else(|| {
                let Header { version, kind, .. } = header;
                tracing::warn!(target: "ofp_msgs", "unknown OpenFlow message (version {version}, type {kind})");
                Error::OFPBRC_BAD_TYPE
            })?;
        let mut body = Reader::new(&message[HEADER_LEN..], Error::OFPBRC_BAD_LEN);
        let (id, more) = Id::read(header.kind, version, &mut body)?;
        let (kind, form) = Kind::find(id, version).ok_or(id.unknown())?;
        // The start of a message, as an error quotes it, still has a name.
        if header.len == message.len() {
            form.check_length(header.len)?;
        }
        Ok(Self { header, version, form, more, kind, body: body.rest })
    }

    /// The dialect of the reply, which uses the same extensions as the request.
    pub fn reply_protocol(&self) -> Protocol {
        Protocol { nxm: self.form.id.vendor == vendor::NICIRA, ..Protocol::new(self.version) }
    }

    /// The message inside a request to add one to a bundle.
    pub fn bundled(&self) -> Option<&'a [u8]> {
        first_message(self.body.get(8..)?).ok()?
    }

    /// Reads and checks the contents. `table_ids` is as in [`Protocol`].
    #[inline]
    pub fn decode(&self, table_ids: bool) -> Result<Message> {
        let mut coder = Coder {
            side: Side::Read(Reader::new(self.body, Error::OFPBRC_BAD_LEN)),
            protocol: Protocol { table_ids, ..Protocol::new(self.version) },
            form: self.form,
            xid: self.header.xid,
        };
        let mut message = (self.kind.blank)();
        if let Message::Hello(hello) = &mut message {
            hello.versions = layout::connection::versions_up_to(self.header.version);
        }
        message.layout(&mut coder)?;
        ensure(coder.unread() == 0, Error::OFPBRC_BAD_LEN)?;
        Ok(message)
    }
}

impl Message {
    /// Appends the message to `out`, in several parts if it is a long multipart reply. Fails,
    /// leaving `out` as it was, if `protocol` has no such message or the message is too long.
    pub fn encode(self, protocol: Protocol, xid: u32, out: &mut Vec<u8>) -> Result<()> {
        self.encode_part(protocol, xid, false, out)
    }

    /// As [`Self::encode`]; if `more`, the message is a multipart reply that will be continued.
    pub fn encode_part(
        mut self,
        protocol: Protocol,
        xid: u32,
        more: bool,
        out: &mut Vec<u8>,
    ) -> Result<()> {
        let is_usable =
            |form: &&Form| form.exists_in(protocol.version) && (form.is_used)(&protocol);
        let form = self.forms().iter().find(is_usable).ok_or(Error::OFPBRC_BAD_VERSION)?;
        let first = out.len();
        form.id.write(protocol.version, xid, out);
        let mut coder =
            Coder { side: Side::Write(Writer { out, start: first }), protocol, form, xid };
        let result = self.layout(&mut coder);
        let last = match coder.side {
            Side::Write(writer) => writer.start,
            Side::Read(_) => first,
        };
        let len = out.len() - last;
        set_length(out, last + 2, len);
        if more && form.id.class == Class::MultipartReply {
            header::set_more(&mut out[last..]);
        }
        result
            .and(ensure(len <= MAX_MESSAGE, Error::OFPBRC_BAD_LEN))
            .inspect_err(|_| out.truncate(first))
    }

    pub fn to_bytes(self, protocol: Protocol, xid: u32) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.encode(protocol, xid, &mut bytes).map(|()| bytes)
    }
}
