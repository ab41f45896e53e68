//! What the whole bridge knows about one connection: what it wants to hear, and its output.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use flow::{PacketInReason, Version};
use openflow::{AsyncConfig, AsyncKind, MAX_MESSAGE, Message, PacketIn, Protocol, Role};
use pipeline::{Event, Miss, PacketInEvent};
use runtime::coverage::Counter;
use tokio::sync::Notify;

/// With this many bytes unsent, no request is read and packet-ins are dropped.
const BUSY_BACKLOG: usize = 1 << 20;
/// With this many, the connection is closed rather than lose an event that cannot be repeated.
const MAX_BACKLOG: usize = 64 << 20;
/// What is left of a message beside the largest metadata.
const MAX_PACKET: usize = MAX_MESSAGE - 512;

pub static PACKET_IN_OVERFLOW: Counter = Counter::new("packet_in_overflow");

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A controller on which the bridge depends.
    Primary,
    /// A tool; it hears no events until it sets a miss length.
    Service,
    /// Gets a copy of the primary controllers' messages.
    Snoop,
}

/// The controller or socket that a connection belongs to.
pub struct Origin {
    pub target: String,
    pub kind: Kind,
    pub async_messages: Cell<bool>,
    /// Zero for none, which suits a bridge's own sockets: a dead local peer shows without probing.
    pub probe_interval: Cell<Duration>,
    /// Signals a new probe interval.
    pub retimed: Notify,
}

impl Origin {
    pub fn new(target: String, kind: Kind) -> Self {
        let (async_messages, probe_interval) = (Cell::new(true), Cell::default());
        Self { target, kind, async_messages, probe_interval, retimed: Notify::new() }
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
    pub origin: Rc<Origin>,
    preferences: Cell<Preferences>,
    output: RefCell<Vec<u8>>,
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
        Self {
            preferences: Cell::new(Preferences::new(&origin, version)),
            origin,
            output: RefCell::default(),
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
        write(&mut self.output.borrow_mut())
    }

    /// Says that the last output has been written, and takes what has come since.
    pub fn take_output(&self) -> Vec<u8> {
        let output = self.output.take();
        if self.is_sending.replace(!output.is_empty()) || !output.is_empty() {
            self.drained.notify_one();
        }
        output
    }

    pub fn has_unsent(&self) -> bool {
        self.is_sending.get() || !self.output.borrow().is_empty()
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

    pub fn deliver(&self, event: &Event) {
        match event {
            Event::PacketIn(event) => self.deliver_packet(event),
            Event::PortStatus(status)
                if self.wants(AsyncKind::PortStatus, status.reason.into()) =>
            {
                self.notify(Message::PortStatus(status.clone()));
            }
            Event::FlowRemoved(removed) => {
                let reason = removed.reason.known_in(self.version());
                if self.wants(AsyncKind::FlowRemoved, reason.into()) {
                    self.notify(Message::FlowRemoved(Box::new(removed.clone())));
                }
            }
            Event::PortStatus(_) => {}
        }
    }

    fn deliver_packet(&self, event: &PacketInEvent) {
        let version = self.version();
        let reason = match event.miss {
            Miss::Implicit if version >= Version::V13 => return,
            Miss::Explicit if version >= Version::V13 => PacketInReason::NoMatch,
            _ => event.message.reason.known_in(version),
        };
        if event.controller != self.preferences().controller_id
            || !self.wants(AsyncKind::PacketIn, reason.into())
        {
            return;
        }
        if self.is_busy() {
            return PACKET_IN_OVERFLOW.add(1);
        }
        // Nothing is buffered, so the controller gets the whole packet whatever length it asked for.
        let mut message = PacketIn { reason, ..event.message.clone() };
        message.packet.truncate(MAX_PACKET.saturating_sub(message.userdata.len()));
        self.notify(Message::PacketIn(Box::new(message)));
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
            self.close("the peer does not read its messages");
        }
        self.end.get().is_none()
    }
}
