//! Turns what happens in the bridge into the messages that one connection wants.

use std::time::Instant;

use flow::Narrow;
use flow::{PacketInReason, PortNo, slot};
use openflow::*;
use switch::{Event, Miss, PacketInEvent, RuleEvents};

use super::backlog::{EventRange, Kind};
use super::{LAGGING_BACKLOG, NOT_READING, PACKET_IN_OVERFLOW, Peer};
use crate::monitors::CHANGES_PER_STEP;

/// What is left of a message beside the largest metadata.
const MAX_PACKET: usize = MAX_MESSAGE - 1536;

impl Peer {
    pub fn deliver(&self, bridge: &str, event: &Event) {
        let version = self.version();
        match event {
            Event::PacketIn(event) => self.deliver_packet(event),
            Event::PortLive(_) if version == Version::V10 => {}
            Event::PortStatus(status) | Event::PortLive(status) => {
                if self.wants(AsyncKind::PortStatus, status.reason.into()) {
                    self.notify(Message::PortStatus(status.clone()));
                }
            }
            Event::FlowsRemoved(events) => {
                if (0..8).any(|reason| self.wants(AsyncKind::FlowRemoved, reason)) {
                    self.queue_rule_events(Kind::Removals, events);
                }
            }
            Event::TableStatus(status) => {
                if self.wants(AsyncKind::TableStatus, status.reason.into()) {
                    self.notify(Message::TableStatus(*status));
                }
            }
            Event::LinkStatus(_) => {}
            Event::Rules(_) if self.monitors.borrow().is_empty() => {}
            Event::Rules(events) => self.queue_rule_events(Kind::Changes, events),
            Event::Tick { now, bundle_timeout } => {
                for bundle in self.bundles.borrow_mut().expire(*now, *bundle_timeout) {
                    self.refuse(bridge, bundle.opening.bytes(), Error::OFPBFC_TIMEOUT);
                }
                self.log_flow_mods(bridge, false);
            }
        }
    }

    fn deliver_packet(&self, event: &PacketInEvent) {
        let preferences = self.preferences();
        let version = preferences.protocol.version;
        let reason = match event.miss {
            Miss::Implicit if version >= Version::V13 => return,
            Miss::Explicit if version >= Version::V13 => PacketInReason::NoMatch,
            _ => event.message.reason.known_in(version),
        };
        if event.controller != preferences.controller_id
            || !self.wants(AsyncKind::PacketIn, reason.into())
        {
            return;
        }
        if self.is_congested() {
            event.loss.update(|loss| loss.map(|_| packet::DropReason::ControllerBusy));
            return PACKET_IN_OVERFLOW.add(1);
        }
        event.loss.set(None);
        // Nothing is buffered, so the controller gets the whole packet whatever length it asked for.
        let mut message = PacketIn { reason, ..event.message.clone() };
        message.packet.truncate(
            MAX_PACKET.saturating_sub(message.userdata.len() + message.continuation.len()),
        );
        let port = PortNo(message.metadata.get(slot::IN_PORT).low::<u16>());
        let message = Message::PacketIn(Box::new(message));
        let Some(limit) = self.origin.rate_limit.get() else {
            self.packet_ins.update(|count| count + 1);
            return self.notify(message);
        };
        let Ok(bytes) = message.to_bytes(preferences.protocol, 0) else { return };
        let limiter =
            &mut self.limiters.borrow_mut()[usize::from(reason != PacketInReason::NoMatch)];
        match limiter.offer(limit, Instant::now(), port, bytes) {
            Some(bytes) => self.send_packet(&bytes),
            None => self.limited.notify_one(),
        }
    }

    fn is_congested(&self) -> bool {
        self.is_busy()
            || self.origin.queue_size.get().is_some_and(|most| self.packet_ins.get() >= most)
    }

    fn send_packet(&self, message: &[u8]) {
        if self.is_congested() {
            return PACKET_IN_OVERFLOW.add(1);
        }
        self.packet_ins.update(|count| count + 1);
        self.copy(message);
    }

    /// Sends the packet-ins that have waited long enough, and says when to do so again.
    pub fn release_packets(&self, now: Instant) -> Option<Instant> {
        let (limit, mut limiters) = (self.origin.rate_limit.get(), self.limiters.borrow_mut());
        for limiter in limiters.iter_mut() {
            while let Some(message) = limiter.release(limit, now) {
                self.send_packet(&message);
            }
        }
        limiters.iter().filter_map(|limiter| limiter.deadline(limit?)).min()
    }

    /// Encodes the events of a small transaction at once if the peer is keeping up, and otherwise
    /// puts them in the backlog.
    fn queue_rule_events(&self, kind: Kind, events: &RuleEvents) {
        let range = EventRange { kind, events: events.clone(), steps: 0..events.step_count() };
        let must_wait = self.is_busy() || self.is_behind() || self.backlog.borrow().is_held;
        if must_wait || range.steps.len() > CHANGES_PER_STEP {
            if !self.backlog.borrow_mut().push(range) {
                self.close(NOT_READING);
            }
            return self.backlog_moved.notify_one();
        }
        self.encode_events(range);
    }

    /// Encodes a bounded part of the backlog, if the output has room. Says whether it did.
    pub fn encode_backlog(&self) -> bool {
        let range = (!self.is_busy()).then(|| self.backlog.borrow_mut().pop()).flatten();
        let Some(range) = range else { return false };
        self.encode_events(range);
        if !self.is_behind() {
            // A request may be waiting for this, and so may paused monitors.
            self.drained.notify_one();
            self.filled.notify_one();
        }
        true
    }

    fn encode_events(&self, EventRange { kind, events, steps }: EventRange) {
        match kind {
            Kind::Removals => {
                for removed in events.removals(steps) {
                    let reason = removed.reason.known_in(self.version());
                    if self.wants(AsyncKind::FlowRemoved, reason.into()) {
                        self.notify(Message::FlowRemoved(Box::new(removed)));
                    }
                }
            }
            Kind::Changes => {
                let own = events.author.filter(|it| it.connection == self.id).map(|it| it.xid);
                let changes = Vec::from_iter(events.changes(steps));
                let mut monitors = self.monitors.borrow_mut();
                let updates = monitors.updates(&changes, own);
                let has_updates = !updates.is_empty();
                self.send_updates(updates);
                if has_updates && self.output.borrow().len() >= LAGGING_BACKLOG && monitors.pause()
                {
                    self.send_mark(FlowUpdate::Paused, Message::MonitorPaused);
                }
            }
        }
    }

    /// Moves paused flow monitors on, now that the peer has been sent everything.
    pub(super) fn catch_up(&self) {
        if let Some((updates, is_resumed)) = self.monitors.borrow_mut().catch_up() {
            self.send_updates(updates);
            if is_resumed {
                self.send_mark(FlowUpdate::Resumed, Message::MonitorResumed);
            }
        }
    }

    fn send_updates(&self, updates: Vec<FlowUpdate>) {
        if !updates.is_empty() {
            self.notify(Message::MonitorReply(updates));
        }
    }

    fn send_mark(&self, update: FlowUpdate, before_14: Message) {
        if self.version() >= Version::V14 {
            self.send_updates(vec![update])
        } else {
            self.notify(before_14)
        }
    }
}
