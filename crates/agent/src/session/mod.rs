//! Answers the requests of one connection.

mod changes;
mod dump;
mod lists;
mod statistics;

use std::rc::Rc;

use flow::PacketInReason;
use openflow::*;
use switch::{Author, FlowTables};

use crate::manager::ConnectionManager;
use crate::message_log;
use crate::peer::{Peer, Preferences};
use crate::settings::Kind;
use dump::Dump;
use lists::Partial;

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
    /// Whether its reply may overtake the messages about earlier changes.
    pub fn is_echo(&self) -> bool {
        matches!(self.message, Message::EchoRequest(_) | Message::EchoReply(_))
    }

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

/// A connection that has agreed on a version. It is part of the connection manager until dropped.
pub struct Session {
    manager: Rc<ConnectionManager>,
    tables: FlowTables,
    pub peer: Rc<Peer>,
    partial: Option<Partial>,
    dump: Option<Dump>,
    /// How many of the latest requests were additions to a bundle.
    additions: usize,
}

impl Drop for Session {
    fn drop(&mut self) {
        self.peer.log_flow_mods(&self.manager.name, true);
        self.manager.leave(&self.peer);
    }
}

impl Session {
    pub fn new(manager: Rc<ConnectionManager>, peer: Peer) -> Self {
        let peer = Rc::new(peer);
        manager.join(Rc::clone(&peer));
        let tables = FlowTables::new(manager.switch.clone(), manager.bridge);
        Self { manager, tables, peer, partial: None, dump: None, additions: 0 }
    }

    /// Whether the peer is in the middle of a large bundle, and so waits for no reply.
    pub fn is_loading(&self) -> bool {
        self.additions >= 256
    }

    async fn flush_connections(&self, flush: &CtFlush) {
        let flushing = self.manager.switch.borrow().flush_connections(flush);
        flushing.await;
    }

    /// Decodes one message. If it is bad, the peer is told why.
    #[inline]
    pub fn decode<'a>(&self, bytes: &'a [u8]) -> Option<Request<'a>> {
        if self.peer.origin.kind == Kind::Snoop {
            return None;
        }
        self.manager.snoop(&self.peer, bytes);
        message_log::log(&self.peer.origin.name, message_log::RECEIVED, bytes);
        let protocol = self.peer.preferences().protocol;
        let is_agreed = bytes.first() == Some(&(protocol.version as u8));
        let envelope =
            if is_agreed { Envelope::open(bytes) } else { Err(Error::OFPBRC_BAD_VERSION) };
        let request = envelope.and_then(|envelope| {
            Ok(Request { message: envelope.decode(protocol.table_ids)?, envelope, bytes })
        });
        request.inspect_err(|error| self.peer.refuse(&self.manager.name, bytes, *error)).ok()
    }

    /// Handles the request if it adds a message to a bundle, which needs no waiting. Gives any other
    /// back.
    #[inline]
    pub fn take_addition<'a>(&mut self, request: Request<'a>) -> Option<Request<'a>> {
        let Request { envelope, bytes, message: Message::BundleAdd(add) } = request else {
            self.additions = 0;
            return Some(request);
        };
        self.additions += 1;
        let result = match self.peer.preferences().role {
            Role::Secondary => Err(Error::OFPBRC_IS_SECONDARY),
            _ => self.add_to_bundle(add, &envelope),
        };
        result.unwrap_or_else(|error| self.peer.refuse(&self.manager.name, bytes, error));
        None
    }

    /// Carries out a request, and queues its reply or its error.
    #[inline]
    pub async fn execute(&mut self, Request { envelope, bytes, message }: Request<'_>) {
        self.tables.author = Some(Author { connection: self.peer.id, xid: envelope.header.xid });
        self.peer.is_waiting.set(true);
        let result = self.answer(&envelope, bytes, message).await.and_then(|reply| match reply {
            Some(reply) => self.peer.write(|output| {
                reply.encode(envelope.reply_protocol(), envelope.header.xid, output)
            }),
            None => Ok(()),
        });
        self.peer.is_waiting.set(false);
        if let Err(error) = result {
            self.peer.refuse(&self.manager.name, bytes, error);
        }
        self.release_events();
    }

    #[inline]
    async fn answer(
        &mut self,
        envelope: &Envelope<'_>,
        bytes: &[u8],
        message: Message,
    ) -> Result<Option<Message>> {
        use Message::*;
        let Preferences { role, events, .. } = self.peer.preferences();
        let xid = envelope.header.xid;
        match message {
            BundleControl(_) | FlowMod(_) | GroupMod(_) | MeterMod(_) | PortMod(_)
            | TableMod(_) | PacketOut(_) | TlvMod(_) | Resume(_) | CtFlush(_) | CtFlushZone(_)
                if role == Role::Secondary =>
            {
                return Err(openflow::Error::OFPBRC_IS_SECONDARY);
            }
            BundleControl(control) => return self.control_bundle(control, bytes).await.map(Some),
            FlowMod(_) | GroupMod(_) | PortMod(_) | PacketOut(_) => {
                if let Some(change) = message.into_change() {
                    self.change(change, xid).await?;
                }
            }
            MeterMod(request) => self.change_meter(request, xid).await?,
            CtFlush(flush) => self.flush_connections(&flush).await,
            CtFlushZone(zone) => {
                let flush = openflow::CtFlush { zone: Some(zone), ..Default::default() };
                self.flush_connections(&flush).await;
            }
            TlvMod(request) => {
                self.tables.exclusively(|it| it.tables_mut().modify_tlvs(request)).await?
            }
            Resume(paused) => self.manager.change(|bridge| bridge.view_mut().resume(*paused))?,
            MonitorRequest(_) | TableFeaturesRequest(_) => {
                return Ok(match self.assemble(envelope, message)? {
                    Some(MonitorRequest(requests)) => {
                        self.monitor_and_list(envelope, &requests).await?;
                        None
                    }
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
            TableMod(request) => self.tables.modify_table(request).await?,
            BarrierRequest => {
                self.peer.acknowledges.set(true);
                return Ok(Some(BarrierReply));
            }
            EchoRequest(payload) => return Ok(Some(EchoReply(payload))),
            RoleRequest(request) => {
                return Ok(Some(RoleReply(self.manager.set_role(&self.peer, request)?)));
            }
            GetAsyncRequest => return Ok(Some(GetAsyncReply(events))),
            GetConfigRequest => return self.config().map(|config| Some(GetConfigReply(config))),
            SetConfig(config) => self.set_config(config)?,
            SetAsync(config) => {
                self.edit_preferences(|preferences| subscribe(preferences, &config))
            }
            SetFlowFormat(nxm) => self.edit_preferences(|it| it.protocol.nxm = nxm),
            SetTableIds(enabled) => self.edit_preferences(|it| it.protocol.table_ids = enabled),
            SetPacketInFormat(format) => self.edit_preferences(|it| it.protocol.packet_in = format),
            SetControllerId(id) => self.edit_preferences(|it| it.controller_id = id),
            EchoReply(_) | Error(_) | FlowAge => {}
            _ => return self.query(envelope, message).await,
        }
        Ok(None)
    }

    fn edit_preferences(&self, edit: impl FnOnce(&mut Preferences)) {
        self.peer.edit(edit);
        self.manager.update_bridge();
    }

    fn config(&self) -> Result<SwitchConfig> {
        let preferences = self.peer.preferences();
        Ok(SwitchConfig {
            frags: self.manager.change(|bridge| Ok(bridge.frags()))?,
            invalid_ttl_to_controller: preferences
                .is_subscribed(AsyncKind::PacketIn, PacketInReason::InvalidTtl.into()),
            miss_send_len: preferences.miss_send_len,
        })
    }

    fn set_config(&self, config: SwitchConfig) -> Result<()> {
        if self.peer.preferences().role != Role::Secondary {
            self.manager.change(|bridge| bridge.tables_mut().set_frags(config.frags))?;
        }
        self.edit_preferences(|preferences| {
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
    // A service connection gets no asynchronous message while this is zero.
    if preferences.miss_send_len == 0 {
        preferences.miss_send_len = 128;
    }
}
