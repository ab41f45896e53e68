//! A connection to a switch.

use std::collections::BTreeMap;
use std::io;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;

use flow::text::{HexBytes, Names};
use flow::{PortNo, Version};
use openflow::{
    Envelope, Formats, Header, Hello, MAX_MESSAGE, Message, PortDesc, Protocol, TableReport,
    first_message,
};
use tokio::io::{AsyncReadExt, AsyncWriteExt, ReadHalf, WriteHalf};
use tokio::runtime::Runtime;
use transport::{Stream, Target, Tls, TlsFiles, describe};

use crate::context::Context;
use crate::{Failure, Result};

const DEFAULT_PORT: u16 = 6653;

pub fn decode(message: &[u8]) -> openflow::Result<Message> {
    Envelope::open(message)?.decode(true)
}

pub fn xid_of(message: &[u8]) -> u32 {
    Header::parse(message).map_or(0, |header| header.xid)
}

/// The errors among `messages`.
pub fn errors(mut messages: Vec<Vec<u8>>) -> Vec<Vec<u8>> {
    messages.retain(|message| matches!(decode(message), Ok(Message::Error(_))));
    messages
}

/// The receiving half of a connection.
pub struct ReadSide {
    stream: ReadHalf<Stream>,
    bytes: Vec<u8>,
    /// How many of `bytes` have been handed out.
    taken: usize,
}

impl ReadSide {
    /// The next message. Cancel-safe.
    pub async fn next(&mut self) -> io::Result<Vec<u8>> {
        loop {
            if let Some(message) =
                first_message(&self.bytes[self.taken..]).map_err(io::Error::other)?
            {
                self.taken += message.len();
                return Ok(message.into());
            }
            self.bytes.drain(..std::mem::take(&mut self.taken));
            self.bytes.reserve(MAX_MESSAGE);
            if self.stream.read_buf(&mut self.bytes).await? == 0 {
                return Err(io::Error::new(io::ErrorKind::UnexpectedEof, "End of file"));
            }
        }
    }
}

/// The sending half of a connection.
pub struct WriteSide(WriteHalf<Stream>);

impl WriteSide {
    pub async fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.0.write_all(bytes).await?;
        self.0.flush().await
    }
}

pub struct Session<'a> {
    context: &'a Context<'a>,
    /// As the user gave it.
    switch: &'a str,
    /// As a connection method.
    target: String,
    pub protocol: Protocol,
    pub read_side: ReadSide,
    pub write_side: WriteSide,
    pub runtime: Runtime,
}

/// The connection method that `switch` stands for; `suffix` picks one of a bridge's sockets.
fn locate(switch: &str, suffix: &str) -> Result<String> {
    if switch.contains(':') {
        return Ok(switch.into());
    }
    let bridge = switch.rsplit('@').next().unwrap_or(switch);
    let places =
        [Path::new(switch).into(), runtime::dirs::run().join(format!("{bridge}.{suffix}"))];
    let is_socket =
        |path: &&std::path::PathBuf| path.metadata().is_ok_and(|it| it.file_type().is_socket());
    let path =
        places.iter().find(is_socket).ok_or(format!("{switch} is not a bridge or a socket"))?;
    Ok(format!("unix:{}", std::path::absolute(path)?.display()))
}

impl<'a> Session<'a> {
    pub fn open(context: &'a Context<'a>, switch: &'a str) -> Result<Self> {
        Self::open_socket(context, switch, "mgmt")
    }

    /// Opens a connection that speaks one of the `usable` formats, the first if it can.
    pub fn open_for(context: &'a Context<'a>, switch: &'a str, usable: Formats) -> Result<Self> {
        Self::open_preferring(context, switch, usable, Formats::all())
    }

    /// As [`Self::open_for`], trying the `preferred` formats before the others.
    pub fn open_preferring(
        context: &'a Context<'a>,
        switch: &'a str,
        usable: Formats,
        preferred: Formats,
    ) -> Result<Self> {
        let allowed = context.formats;
        if !usable.intersects(allowed) {
            return Err(format!(
                "none of the usable flow formats ({usable}) is among the allowed flow formats ({allowed})"
            )
            .into());
        }
        let mut session = Self::open(context, switch)?;
        let candidates = usable & allowed & Formats::of_version(session.protocol.version);
        let in_order = (candidates & preferred).iter().chain(candidates - preferred);
        for protocol in in_order.filter_map(Formats::protocol) {
            if session.try_protocol(protocol)? {
                return Ok(session);
            }
        }
        Err(format!("switch does not support any of the usable flow formats ({usable})").into())
    }

    pub fn open_socket(context: &'a Context<'a>, switch: &'a str, suffix: &str) -> Result<Self> {
        let options = context.options;
        let tls = Tls::new(TlsFiles {
            private_key: options.private_key.clone(),
            certificate: options.certificate.clone(),
            ca_cert: options.ca_cert.clone(),
            ..TlsFiles::default()
        });
        let target = locate(switch, suffix)?;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let stream = Target::parse(&target, DEFAULT_PORT, &runtime::dirs::run())
            .and_then(|parsed| runtime.block_on(Stream::connect(&parsed, &tls)))
            .map_err(|error| match target == switch {
                true => format!("connecting to {switch} ({})", describe(&error)),
                false => format!("{switch}: failed to open socket ({})", describe(&error)),
            })?;
        let (reading, writing) = tokio::io::split(stream);
        let (read_side, write_side) =
            (ReadSide { stream: reading, bytes: Vec::new(), taken: 0 }, WriteSide(writing));
        let protocol = Protocol::new(context.versions().iter().next_back().unwrap_or(Version::V10));
        let mut session =
            Self { context, switch, target, protocol, read_side, write_side, runtime };
        session.greet().map(|()| session)
    }

    fn greet(&mut self) -> Result {
        let ours = self.context.versions();
        let hello = self.encode(Message::Hello(Hello { versions: ours, ..Hello::default() }))?;
        let answer = self.exchange(&hello, |_| true)?;
        let shared = match answer.first().map(|message| decode(message)) {
            Some(Ok(Message::Hello(theirs))) => ours.newest_shared(theirs.versions).or_else(|| {
                tracing::warn!(target: "vconn", "{}: {}", self.target, ours.mismatch(theirs.versions));
                None
            }),
            _ => None,
        };
        let failure = format!("{}: failed to connect to socket (Protocol error)", self.switch);
        self.protocol = Protocol::new(shared.ok_or(failure)?);
        Ok(())
    }

    fn try_protocol(&mut self, wanted: Protocol) -> Result<bool> {
        if wanted.nxm != self.protocol.nxm
            && self.try_command(Message::SetFlowFormat(wanted.nxm))?
        {
            self.protocol.nxm = wanted.nxm;
        }
        if wanted.table_ids != self.protocol.table_ids
            && self.try_command(Message::SetTableIds(wanted.table_ids))?
        {
            self.protocol.table_ids = wanted.table_ids;
        }
        Ok(self.protocol == wanted)
    }

    pub fn encode(&self, message: Message) -> Result<Vec<u8>> {
        let version = self.protocol.version;
        message.to_bytes(self.protocol, self.context.next_xid()).map_err(|error| match error {
            openflow::Error::OFPBRC_BAD_LEN => {
                "the request does not fit in an OpenFlow message".into()
            }
            _ => format!("{version} has no such request (use -O to allow a later version)").into(),
        })
    }

    pub fn broken(&self, reason: &str) -> Failure {
        format!("talking to {} ({reason})", self.target).into()
    }

    /// Sends `bytes`, and returns what arrives up to and including the message that `is_last`.
    pub fn exchange(
        &mut self,
        bytes: &[u8],
        is_last: impl Fn(&Envelope) -> bool,
    ) -> Result<Vec<Vec<u8>>> {
        let Self { read_side, write_side, runtime, .. } = self;
        // Both at once: a switch whose errors are not read stops reading requests.
        let receive = async {
            let mut received = Vec::new();
            loop {
                let message = read_side.next().await?;
                let is_done = Envelope::open(&message).is_ok_and(|envelope| is_last(&envelope));
                received.push(message);
                if is_done {
                    return Ok(received);
                }
            }
        };
        let result = runtime.block_on(async { tokio::try_join!(write_side.send(bytes), receive) });
        result.map(|((), received)| received).map_err(|error| self.broken(&describe(&error)))
    }

    /// Sends `request` and returns the parts of its reply, or its error.
    pub fn request(&mut self, request: Message) -> Result<Vec<Vec<u8>>> {
        let bytes = self.encode(request)?;
        let xid = xid_of(&bytes);
        let mut replies = self.exchange(&bytes, |reply| reply.header.xid == xid && !reply.more)?;
        replies.retain(|reply| xid_of(reply) == xid);
        Ok(replies)
    }

    /// Sends `request` and decodes the parts of its reply. An error reply ends the command.
    pub fn query(&mut self, request: Message) -> Result<Vec<Message>> {
        let replies = self.request(request)?;
        let decoded = replies.iter().map(|reply| match decode(reply) {
            Ok(Message::Error(_)) | Err(_) => Err(self.refusal(reply)),
            Ok(message) => Ok(message),
        });
        decoded.collect()
    }

    /// Sends `requests`, which have no replies, and a barrier. Returns the errors that they caused.
    pub fn send_with_barrier(&mut self, mut requests: Vec<u8>) -> Result<Vec<Vec<u8>>> {
        let barrier = self.encode(Message::BarrierRequest)?;
        requests.extend(&barrier);
        self.exchange(&requests, |reply| reply.header.xid == xid_of(&barrier)).map(errors)
    }

    /// Sends a request that has no reply, and says whether the switch took it.
    pub fn try_command(&mut self, request: Message) -> Result<bool> {
        Ok(self.send_with_barrier(self.encode(request)?)?.is_empty())
    }

    /// Sends a request that has no reply. An error ends the command.
    pub fn command(&mut self, request: Message) -> Result {
        let error = self.error_for(request)?;
        error.map_or(Ok(()), |error| Err(self.refusal(&error)))
    }

    /// Sends a request that has no reply, and returns the error if it causes one.
    pub fn error_for(&mut self, request: Message) -> Result<Option<Vec<u8>>> {
        let is_flow_mod = matches!(request, Message::FlowMod(_));
        let bytes = self.encode(request)?;
        match self.context.options.more {
            5 if is_flow_mod => runtime::print(&openflow::text::hex_dump(&bytes, true)),
            6.. if is_flow_mod => {
                let digits = HexBytes(&bytes).to_string();
                runtime::print(&format!("0x{}\n", digits.trim_start_matches('0')));
            }
            _ => {}
        }
        Ok(self.send_with_barrier(bytes)?.into_iter().next())
    }

    /// Sends requests that have no replies, and returns the errors that arrive meanwhile.
    pub fn stream(&mut self, requests: &[u8]) -> Result<Vec<Vec<u8>>> {
        let (Self { read_side, write_side, runtime, .. }, mut received) = (&mut *self, Vec::new());
        let receive = async {
            loop {
                received.push(read_side.next().await?);
            }
        };
        let result = runtime.block_on(async {
            tokio::select! {
                result = write_side.send(requests) => result,
                result = receive => result,
            }
        });
        result.map(|()| errors(received)).map_err(|error| self.broken(&describe(&error)))
    }

    /// Prints the `reply` that ends the command.
    pub fn refusal(&self, reply: &[u8]) -> Failure {
        runtime::print_error(&self.context.offline_printer(2).message(reply));
        Failure::Status(1)
    }

    pub fn names(&mut self) -> Result<Names> {
        let ports = self.ports()?.into_iter().map(|port| (port.number, port.name));
        Ok(Names { ports: ports.collect(), tables: self.table_names()? })
    }

    /// A switch that cannot describe its tables has no names for them.
    pub fn table_names(&mut self) -> Result<BTreeMap<u8, String>> {
        let request = match self.protocol.version {
            Version::V10 | Version::V11 | Version::V12 => Message::TableStatsRequest,
            _ => Message::TableFeaturesRequest(Vec::new()),
        };
        let tables = self.request(request)?.into_iter().flat_map(|reply| match decode(&reply) {
            Ok(Message::TableStatsReply(tables) | Message::TableFeaturesReply(tables)) => tables,
            _ => Vec::new(),
        });
        let named = tables.filter(|table| !table.stats.name.is_empty());
        Ok(named.map(|table| (table.stats.table, table.stats.name)).collect())
    }

    pub fn table_features(&mut self) -> Result<Vec<TableReport>> {
        let parts = self.query(Message::TableFeaturesRequest(Vec::new()))?.into_iter();
        Ok(parts
            .flat_map(|part| {
                if let Message::TableFeaturesReply(tables) = part { tables } else { Vec::new() }
            })
            .collect())
    }

    pub fn ports(&mut self) -> Result<Vec<PortDesc>> {
        let ports = |replies: Vec<Vec<u8>>| {
            let lists = replies.into_iter().map(|reply| match decode(&reply) {
                Ok(Message::PortDescReply(ports)) => Some(ports),
                Ok(Message::FeaturesReply(features)) => Some(features.ports),
                _ => None,
            });
            lists.collect::<Option<Vec<_>>>().map(|lists| lists.concat())
        };
        // Before OpenFlow 1.3 the first request is an extension.
        match ports(self.request(Message::PortDescRequest(PortNo::ANY))?) {
            Some(ports) => Ok(ports),
            None => ports(self.request(Message::FeaturesRequest)?)
                .ok_or_else(|| format!("{}: failed to fetch the ports", self.switch).into()),
        }
    }
}

impl Context<'_> {
    pub(crate) fn names_of(&self, switch: &str) -> Result<&Names> {
        if let Some(names) = self.names.get() {
            return Ok(names);
        }
        let names = Session::open(self, switch)?.names()?;
        Ok(self.names.get_or_init(|| names))
    }
}
