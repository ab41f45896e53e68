//! One connection as the whole bridge sees it: what it subscribes to, and its output queue.

mod backlog;
mod events;

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use flow::{PacketInReason, Version};
use openflow::*;
use runtime::coverage::Counter;
use tokio::sync::Notify;

use crate::bundles::Bundles;
use crate::limiter::{Limiter, RateLimit};
use crate::message_log::{self, FlowModCounts};
use crate::monitors::Monitors;
use crate::settings::Kind;
use backlog::Backlog;

/// With this many bytes unsent, flow monitors are paused.
const LAGGING_BACKLOG: usize = 128 << 10;
/// With this many, no request is read and packet-ins are dropped.
const BUSY_BACKLOG: usize = 1 << 20;
/// With this many, the connection is closed rather than lose an event that cannot be repeated.
const MAX_BACKLOG: usize = 64 << 20;

const NOT_READING: &str = "the peer does not read its messages";

pub static PACKET_IN_OVERFLOW: Counter = Counter::new("packet_in_overflow");

/// The controller or socket that a connection belongs to.
pub struct Origin {
    pub target: String,
    /// What the log of messages calls it.
    pub name: String,
    pub kind: Kind,
    pub rate_limit: Cell<Option<RateLimit>>,
    pub queue_size: Cell<Option<usize>>,
    pub async_messages: Cell<bool>,
    /// Zero for none.
    pub probe_interval: Cell<Duration>,
    /// Signals a new probe interval or rate limit, or a jump of the clock.
    pub timers_changed: Notify,
}

impl Origin {
    pub fn new(target: String, kind: Kind) -> Self {
        let name = match target.strip_prefix('p') {
            Some(passive) => passive.split(':').next().unwrap_or_default().to_owned(),
            None => target.clone(),
        };
        Self {
            target,
            name,
            kind,
            rate_limit: Cell::default(),
            queue_size: Cell::default(),
            async_messages: Cell::new(true),
            probe_interval: Cell::default(),
            timers_changed: Notify::new(),
        }
    }
}

/// What a connection has asked for.
#[derive(Clone, Copy)]
pub struct Preferences {
    pub protocol: Protocol,
    pub role: Role,
    pub controller_id: u16,
    pub miss_send_len: u16,
    pub events: AsyncConfig,
}

impl Preferences {
    fn new(origin: &Origin, version: Version) -> Self {
        let mut events = AsyncConfig { primary: [Some(0); 6], secondary: [Some(0); 6] };
        if origin.async_messages.get() {
            for kind in [AsyncKind::PacketIn, AsyncKind::PortStatus, AsyncKind::FlowRemoved] {
                events.primary[kind as usize] = Some(kind.reasons(version));
            }
            events.secondary[AsyncKind::PortStatus as usize] =
                Some(AsyncKind::PortStatus.reasons(version));
        }
        let miss_send_len = if origin.kind == Kind::Primary { 128 } else { 0 };
        let protocol = Protocol::new(version);
        let mut preferences =
            Self { protocol, role: Role::Equal, controller_id: 0, miss_send_len, events };
        preferences.set_invalid_ttl(false);
        preferences
    }

    pub fn is_subscribed(&self, kind: AsyncKind, reason: u8) -> bool {
        let masks =
            if self.role == Role::Secondary { self.events.secondary } else { self.events.primary };
        masks[kind as usize].unwrap_or(0) >> reason & 1 != 0
    }

    pub fn set_invalid_ttl(&mut self, wanted: bool) {
        let (mask, bit) = (
            &mut self.events.primary[AsyncKind::PacketIn as usize],
            PacketInReason::InvalidTtl as u8,
        );
        *mask = Some(mask.unwrap_or(0) & !(1 << bit) | u32::from(wanted) << bit);
    }
}

pub struct Peer {
    /// Unique among all connections that this process has had.
    pub id: u64,
    pub origin: Rc<Origin>,
    preferences: Cell<Preferences>,
    pub bundles: RefCell<Bundles>,
    pub monitors: RefCell<Monitors>,
    pub flow_mods: RefCell<FlowModCounts>,
    /// Whether its request waits for the switch. Nothing is read from it meanwhile.
    pub is_waiting: Cell<bool>,
    backlog: RefCell<Backlog>,
    /// Signals that more of the backlog may be encoded.
    pub backlog_moved: Notify,
    /// For table misses, and for other packet-ins.
    pub limiters: RefCell<[Limiter; 2]>,
    /// Signals that a limiter has held a packet back.
    pub limited: Notify,
    output: RefCell<Vec<u8>>,
    /// Whether the output says that earlier changes are done, so that it must wait for the journal.
    pub acknowledges: Cell<bool>,
    /// How many packet-ins the output holds.
    packet_ins: Cell<usize>,
    /// Whether output that has been taken may not have been written yet.
    is_sending: Cell<bool>,
    /// Why the connection must end, once it must.
    end: Cell<Option<&'static str>>,
    ended: Notify,
    /// Signals new output.
    pub filled: Notify,
    /// Signals that the output has been taken.
    pub drained: Notify,
}

impl Peer {
    pub fn new(origin: Rc<Origin>, version: Version) -> Self {
        static CONNECTIONS: AtomicU64 = AtomicU64::new(0);
        Self {
            id: CONNECTIONS.fetch_add(1, Relaxed),
            preferences: Cell::new(Preferences::new(&origin, version)),
            origin,
            bundles: RefCell::default(),
            monitors: RefCell::default(),
            flow_mods: RefCell::default(),
            is_waiting: Cell::default(),
            backlog: RefCell::default(),
            backlog_moved: Notify::new(),
            limiters: RefCell::default(),
            limited: Notify::new(),
            output: RefCell::default(),
            acknowledges: Cell::default(),
            packet_ins: Cell::default(),
            end: Cell::default(),
            is_sending: Cell::default(),
            ended: Notify::new(),
            filled: Notify::new(),
            drained: Notify::new(),
        }
    }

    pub fn preferences(&self) -> Preferences {
        self.preferences.get()
    }

    pub fn version(&self) -> Version {
        self.preferences().protocol.version
    }

    pub fn edit(&self, edit: impl FnOnce(&mut Preferences)) {
        let mut preferences = self.preferences();
        edit(&mut preferences);
        self.preferences.set(preferences);
    }

    /// Lets `write` append whole messages to the output.
    pub fn write<T>(&self, write: impl FnOnce(&mut Vec<u8>) -> T) -> T {
        self.filled.notify_one();
        let mut output = self.output.borrow_mut();
        let start = output.len();
        let result = write(&mut output);
        if self.origin.kind != Kind::Snoop {
            message_log::log(&self.origin.name, message_log::SENT, &output[start..]);
        }
        result
    }

    /// Says that the last output has been written, and takes what has come since.
    pub fn take_output(&self) -> Vec<u8> {
        if self.is_behind() {
            self.backlog_moved.notify_one();
        } else if self.output.borrow().is_empty() {
            self.catch_up();
        }
        let output = self.output.take();
        self.packet_ins.set(0);
        if self.is_sending.replace(!output.is_empty()) || !output.is_empty() {
            self.drained.notify_one();
        }
        output
    }

    /// Whether rule events wait in the backlog, and so are not yet in its output.
    #[inline]
    pub fn is_behind(&self) -> bool {
        !self.backlog.borrow().is_empty()
    }

    pub fn hold_events(&self, is_held: bool) {
        if std::mem::replace(&mut self.backlog.borrow_mut().is_held, is_held) {
            self.backlog_moved.notify_one();
        }
    }

    pub fn has_unsent(&self) -> bool {
        self.is_sending.get() || self.is_behind() || !self.output.borrow().is_empty()
    }

    pub fn is_busy(&self) -> bool {
        self.output.borrow().len() >= BUSY_BACKLOG
    }

    pub fn close(&self, reason: &'static str) {
        self.end.set(Some(reason));
        self.ended.notify_one();
    }

    /// Ends, with the reason, once [`Self::close`] has been called.
    pub async fn closed(&self) -> &'static str {
        self.ended.notified().await;
        self.end.get().unwrap_or_default()
    }

    pub fn wants(&self, kind: AsyncKind, reason: u8) -> bool {
        let preferences = self.preferences();
        let listens = self.origin.kind == Kind::Primary || preferences.miss_send_len != 0;
        listens && preferences.is_subscribed(kind, reason)
    }

    /// Whether packets that match no rule come here unless a table says otherwise.
    pub fn wants_misses(&self) -> bool {
        self.version() < Version::V13
            && self.preferences().controller_id == 0
            && self.wants(AsyncKind::PacketIn, PacketInReason::NoMatch.into())
    }

    /// Answers `request` with an error.
    pub fn refuse(&self, bridge: &str, request: &[u8], error: Error) {
        const ERROR_TYPE: u8 = 1;
        // Two peers that answered errors with errors would never stop.
        let Some(header) = Header::parse(request).filter(|header| header.kind != ERROR_TYPE) else {
            return;
        };
        let target = &self.origin.target;
        tracing::info!(target: "connmgr", "{bridge}<->{target}: sending {error} error reply to message type {}", header.kind);
        let version = Version::from_wire(header.version).unwrap_or(self.version());
        let reply = Message::Error(ErrorMessage::new(error, version, request));
        _ = self.write(|output| reply.encode(Protocol::new(version), header.xid, output));
    }

    pub fn log_flow_mods(&self, bridge: &str, is_last: bool) {
        if let Some(summary) = self.flow_mods.borrow_mut().take_summary(is_last) {
            tracing::info!(target: "connmgr", "{bridge}<->{}: {summary}", self.origin.name);
        }
    }

    /// Sends a message that was not asked for, if the connection's version has it.
    pub fn notify(&self, message: Message) {
        if self.has_room() {
            _ = self.write(|output| message.encode(self.preferences().protocol, 0, output));
        }
    }

    pub fn copy(&self, messages: &[u8]) {
        if self.has_room() {
            self.write(|output| output.extend_from_slice(messages));
        }
    }

    fn has_room(&self) -> bool {
        if self.output.borrow().len() >= MAX_BACKLOG {
            self.close(NOT_READING);
        }
        self.end.get().is_none()
    }
}
