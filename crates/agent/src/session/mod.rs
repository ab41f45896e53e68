//! Answers the requests of one connection.

mod changes;
mod lists;
mod statistics;

use std::pin::Pin;
use std::rc::Rc;

use flow::PacketInReason;
use openflow::*;

use crate::hub::Hub;
use crate::peer::{Kind, Peer, Preferences};
use crate::transcript;
use lists::Partial;
use statistics::FlowDump;

/// What must have happened before a request is answered.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Wait {
    Nothing,
    /// Earlier requests have had all their effects.
    Barrier,
    /// The counters are up to date as well.
    Counters,
}

/// A request that has been decoded.
pub struct Request<'a> {
    envelope: Envelope<'a>,
    bytes: &'a [u8],
    message: Message,
}

impl Request<'_> {
    pub fn wait(&self) -> Wait {
        use Message::*;
        match self.message {
            BarrierRequest => Wait::Barrier,
            FlowStatsRequest(_)
            | FlowCountersRequest(_)
            | AggregateRequest(_)
            | TableStatsRequest
            | GroupStatsRequest(_)
            | MeterStatsRequest(_)
            | PortStatsRequest(_) => Wait::Counters,
            _ => Wait::Nothing,
        }
    }
}

/// A connection that has agreed on a version. It is part of the hub until dropped.
pub struct Session {
    hub: Rc<Hub>,
    pub peer: Rc<Peer>,
    partial: Option<Partial>,
    dump: Option<FlowDump>,
    /// A flush of connections, which the next request must wait for.
    pub flush: Option<Pin<Box<dyn Future<Output = ()>>>>,
    /// How many of the latest requests were additions to a bundle.
    additions: usize,
}

impl Drop for Session {
    fn drop(&mut self) {
        self.peer.sum_up(&self.hub.name, true);
        self.hub.leave(&self.peer);
    }
}

impl Session {
    pub fn new(hub: Rc<Hub>, peer: Peer) -> Self {
        let peer = Rc::new(peer);
        hub.join(Rc::clone(&peer));
        Self { hub, peer, partial: None, dump: None, flush: None, additions: 0 }
    }

    /// Whether the peer is in the middle of a large bundle, and so waits for no reply.
    pub fn is_loading(&self) -> bool {
        self.additions >= 256
    }

    fn flush_connections(&mut self, flush: &CtFlush) {
        self.flush = Some(Box::pin(self.hub.switch.borrow().flush_connections(flush)));
    }

    /// Decodes one message. If it is bad, the peer is told why.
    #[inline]
    pub fn decode<'a>(&self, bytes: &'a [u8]) -> Option<Request<'a>> {
        if self.peer.origin.kind == Kind::Snoop {
            return None;
        }
        self.hub.snoop(&self.peer, bytes);
        transcript::log(&self.peer.origin.name, transcript::RECEIVED, bytes);
        let protocol = self.peer.preferences().protocol;
        let is_agreed = bytes.first() == Some(&(protocol.version as u8));
        let envelope =
            if is_agreed { Envelope::open(bytes) } else { Err(Error::OFPBRC_BAD_VERSION) };
        let request = envelope.and_then(|envelope| {
            Ok(Request { message: envelope.decode(protocol.table_ids)?, envelope, bytes })
        });
        request.inspect_err(|error| self.peer.refuse(&self.hub.name, bytes, *error)).ok()
    }

    #[inline]
    pub fn execute(&mut self, Request { envelope, bytes, message }: Request) {
        let is_addition = matches!(message, Message::BundleAdd(_));
        self.additions = if is_addition { self.additions + 1 } else { 0 };
        self.peer.request.set(Some(envelope.header.xid));
        let result = self.answer(&envelope, bytes, message).and_then(|reply| match reply {
            Some(reply) => self.peer.write(|output| {
                reply.encode(envelope.reply_protocol(), envelope.header.xid, output)
            }),
            None => Ok(()),
        });
        self.peer.request.set(None);
        if let Err(error) = result {
            self.peer.refuse(&self.hub.name, bytes, error);
        }
    }

    #[inline]
    fn answer(
        &mut self,
        envelope: &Envelope,
        bytes: &[u8],
        message: Message,
    ) -> Result<Option<Message>> {
        use Message::*;
        let Preferences { role, events, .. } = self.peer.preferences();
        let xid = envelope.header.xid;
        match message {
            BundleAdd(_) | BundleControl(_) | FlowMod(_) | GroupMod(_) | MeterMod(_)
            | PortMod(_) | TableMod(_) | PacketOut(_) | TlvMod(_) | Resume(_) | CtFlush(_)
            | CtFlushZone(_)
                if role == Role::Secondary =>
            {
                return Err(openflow::Error::OFPBRC_IS_SECONDARY);
            }
            BundleAdd(add) => self.add_to_bundle(add, envelope)?,
            BundleControl(control) => return self.control_bundle(control, bytes).map(Some),
            FlowMod(_) | GroupMod(_) | PortMod(_) | PacketOut(_) => {
                message
                    .into_change()
                    .into_iter()
                    .try_for_each(|change| self.change(change, xid))?;
            }
            MeterMod(request) => self.change_meter(request, xid)?,
            CtFlush(flush) => self.flush_connections(&flush),
            CtFlushZone(zone) => {
                self.flush_connections(&openflow::CtFlush {
                    zone: Some(zone),
                    ..Default::default()
                });
            }
            TlvMod(request) => self.hub.change(|bridge| bridge.modify_tlvs(request))?,
            Resume(paused) => self.hub.change(|bridge| bridge.resume(*paused))?,
            MonitorRequest(_) | TableFeaturesRequest(_) => {
                return Ok(match self.assemble(envelope, message)? {
                    Some(MonitorRequest(requests)) => Some(MonitorReply(self.monitor(&requests)?)),
                    Some(TableFeaturesRequest(wanted)) => {
                        let tables = self.table_features(&wanted)?;
                        // Clients take the reply to a renaming as its acknowledgement.
                        self.peer.acknowledges.update(|already| already || !wanted.is_empty());
                        Some(TableFeaturesReply(tables))
                    }
                    _ => None,
                });
            }
            MonitorCancel(id) => {
                self.monitor(&[openflow::MonitorRequest {
                    id,
                    command: MonitorCommand::Delete,
                    ..Default::default()
                }])?;
            }
            TableMod(request) => self.hub.change(|bridge| bridge.modify_table(request))?,
            BarrierRequest => {
                self.peer.acknowledges.set(true);
                return Ok(Some(BarrierReply));
            }
            EchoRequest(payload) => return Ok(Some(EchoReply(payload))),
            RoleRequest(request) => {
                return Ok(Some(RoleReply(self.hub.set_role(&self.peer, request)?)));
            }
            GetAsyncRequest => return Ok(Some(GetAsyncReply(events))),
            GetConfigRequest => return self.config().map(|config| Some(GetConfigReply(config))),
            SetConfig(config) => self.set_config(config)?,
            SetAsync(config) => self.prefer(|preferences| subscribe(preferences, &config)),
            SetFlowFormat(nxm) => self.prefer(|it| it.protocol.nxm = nxm),
            SetTableIds(enabled) => self.prefer(|it| it.protocol.table_ids = enabled),
            SetPacketInFormat(format) => self.prefer(|it| it.protocol.packet_in = format),
            SetControllerId(id) => self.prefer(|it| it.controller_id = id),
            EchoReply(_) | Error(_) | FlowAge => {}
            FlowStatsRequest(selector) => self.start_dump(envelope, &selector, FlowStatsReply)?,
            FlowCountersRequest(selector) => {
                self.start_dump(envelope, &selector, FlowCountersReply)?
            }
            _ => return self.report(message).map(Some),
        }
        Ok(None)
    }

    fn prefer(&self, edit: impl FnOnce(&mut Preferences)) {
        self.peer.edit(edit);
        self.hub.review();
    }

    fn config(&self) -> Result<SwitchConfig> {
        let preferences = self.peer.preferences();
        Ok(SwitchConfig {
            frags: self.hub.change(|bridge| Ok(bridge.frags()))?,
            invalid_ttl_to_controller: preferences
                .is_subscribed(AsyncKind::PacketIn, PacketInReason::InvalidTtl.into()),
            miss_send_len: preferences.miss_send_len,
        })
    }

    fn set_config(&self, config: SwitchConfig) -> Result<()> {
        if self.peer.preferences().role != Role::Secondary {
            self.hub.change(|bridge| bridge.set_frags(config.frags))?;
        }
        self.prefer(|preferences| {
            preferences.miss_send_len = config.miss_send_len;
            if preferences.protocol.version < Version::V13 {
                preferences.set_invalid_ttl(config.invalid_ttl_to_controller);
            }
        });
        Ok(())
    }
}

fn subscribe(preferences: &mut Preferences, new: &AsyncConfig) {
    let AsyncConfig { primary, secondary } = &mut preferences.events;
    let masks = primary.iter_mut().chain(secondary);
    masks
        .zip(new.primary.iter().chain(&new.secondary))
        .for_each(|(mask, new)| *mask = new.or(*mask));
    // A service that subscribes evidently wants to hear.
    if preferences.miss_send_len == 0 {
        preferences.miss_send_len = 128;
    }
}
