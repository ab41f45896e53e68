//! Turns what happens in the bridge into the messages that one connection wants.

use std::time::Instant;

use flow::{PacketInReason, PortNo, slot};
use openflow::*;
use pipeline::{Event, Miss, PacketInEvent, RuleChange};

use super::{LAGGING_BACKLOG, PACKET_IN_OVERFLOW, Peer};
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
            Event::FlowRemoved(removed) => {
                if self.wants(AsyncKind::FlowRemoved, removed.reason.known_in(version).into()) {
                    self.notify(Message::FlowRemoved(Box::new(removed.clone())));
                }
            }
            Event::TableStatus(status) => {
                if self.wants(AsyncKind::TableStatus, status.reason.into()) {
                    self.notify(Message::TableStatus(*status));
                }
            }
            Event::LinkStatus(_) => {}
            Event::Rules(changes) => self.deliver_changes(changes),
            Event::Tick { now, bundle_timeout } => {
                for bundle in self.bundles.borrow_mut().expire(*now, *bundle_timeout) {
                    self.refuse(bridge, bundle.opening.bytes(), Error::OFPBFC_TIMEOUT);
                }
                self.sum_up(bridge, false);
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
        let port = PortNo(message.metadata.get(slot::IN_PORT) as u16);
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

    fn deliver_changes(&self, changes: &[RuleChange]) {
        let mut monitors = self.monitors.borrow_mut();
        if monitors.is_empty() {
            return;
        }
        for step in changes.chunks(CHANGES_PER_STEP) {
            let news = monitors.news(step, self.request.get());
            let has_news = !news.is_empty();
            self.send_updates(news);
            if has_news && self.output.borrow().len() >= LAGGING_BACKLOG && monitors.pause() {
                self.send_mark(FlowUpdate::Paused, Message::MonitorPaused);
            }
        }
    }

    /// Moves paused flow monitors on, now that the peer has been sent everything.
    pub(super) fn catch_up(&self) {
        if let Some((news, is_resumed)) = self.monitors.borrow_mut().catch_up() {
            self.send_updates(news);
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
