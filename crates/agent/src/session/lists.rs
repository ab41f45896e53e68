//! The requests that are lists, and so may come in parts: flow monitors and table features.

use std::collections::{BTreeMap, HashSet};

use openflow::*;

use super::Session;
use super::statistics::tables;
use crate::monitors::with_actions;

/// The most bytes in all the parts of one request.
const MAX_REQUEST: usize = 4 << 20;

/// The parts of a request that have come so far.
pub struct Partial {
    xid: u32,
    /// `None` once it has been refused; its remaining parts are then dropped.
    message: Option<Message>,
    bytes: usize,
}

impl Session {
    /// Takes in a part, and returns the request once it is whole. One can be under way at a time.
    pub(super) fn assemble(
        &mut self,
        envelope: &Envelope,
        part: Message,
    ) -> Result<Option<Message>> {
        let Header { xid, len, .. } = envelope.header;
        let (earlier, bytes) = match self.partial.take_if(|partial| partial.xid == xid) {
            Some(Partial { message, bytes, .. }) => (Some(message), bytes + len),
            None if envelope.more && self.partial.is_some() => {
                return Err(Error::OFPBRC_MULTIPART_BUFFER_OVERFLOW);
            }
            None => (None, len),
        };
        let joined = match (earlier, part) {
            (None, first) => Ok(Some(first)),
            (Some(None), _) => Ok(None),
            _ if bytes > MAX_REQUEST => Err(Error::OFPBRC_MULTIPART_BUFFER_OVERFLOW),
            (Some(Some(Message::MonitorRequest(mut all))), Message::MonitorRequest(more)) => {
                all.extend(more);
                Ok(Some(Message::MonitorRequest(all)))
            }
            (
                Some(Some(Message::TableFeaturesRequest(mut all))),
                Message::TableFeaturesRequest(more),
            ) => {
                all.extend(more);
                Ok(Some(Message::TableFeaturesRequest(all)))
            }
            _ => Err(Error::OFPBRC_BAD_STAT),
        };
        if !envelope.more {
            return joined;
        }
        let result = joined.as_ref().map(|_| None).map_err(|error| *error);
        self.partial = Some(Partial { xid, message: joined.ok().flatten(), bytes });
        result
    }

    /// Starts, changes or ends monitors.
    pub(super) fn monitor(&self, requests: &[MonitorRequest]) -> Result<()> {
        self.peer.monitors.borrow_mut().apply(requests)?;
        self.manager.update_bridge();
        Ok(())
    }

    /// As [`Self::monitor`], and replies with the present rules for the monitors that ask for them.
    pub(super) async fn monitor_and_list(
        &mut self,
        envelope: &Envelope<'_>,
        requests: &[MonitorRequest],
    ) -> Result<()> {
        self.monitor(requests)?;
        self.peer.hold_events(true);
        // A rule is listed once, with its actions if any of the monitors wants them.
        let mut initial = requests
            .iter()
            .filter(|it| {
                it.command != MonitorCommand::Delete && it.flags.contains(MonitorFlags::INITIAL)
            })
            .collect::<Vec<_>>();
        initial.sort_by_key(|request| !request.flags.contains(MonitorFlags::ACTIONS));
        let mut lists = Vec::new();
        for MonitorRequest { flags, selector, .. } in &initial {
            let has_actions = flags.contains(MonitorFlags::ACTIONS);
            let rules = self.tables.flow_stats(selector.clone()).await?;
            lists.push(rules.map(move |rule| {
                let update =
                    RuleUpdate { event: RuleEvent::Initial, rule, ..RuleUpdate::default() };
                with_actions(update, has_actions)
            }));
        }
        let (is_single, mut listed) = (lists.len() == 1, HashSet::new());
        let updates = lists.into_iter().flatten().filter(move |RuleUpdate { rule, .. }| {
            is_single || listed.insert((rule.table, rule.priority, rule.matching.clone()))
        });
        self.start_dump(envelope, updates.map(FlowUpdate::Rule), |_| 1, Message::MonitorReply)
    }

    /// Renames tables as `wanted` says, if the tables can do all that it asks. They keep every
    /// other ability, which the reply shows.
    pub(super) fn table_features(&self, wanted: &[TableReport]) -> Result<Vec<TableReport>> {
        let version = self.peer.version();
        self.manager.change(|bridge| {
            if !wanted.is_empty() {
                if self.peer.preferences().role == Role::Secondary {
                    return Err(Error::OFPBRC_IS_SECONDARY);
                }
                check_tables(tables(bridge, version), wanted).map_err(|error| {
                    if error.number(version).is_some() { error } else { Error::OFPTFFC_EPERM }
                })?;
                let names: Vec<_> =
                    wanted.iter().map(|it| (it.stats.table, it.stats.name.as_str())).collect();
                bridge.tables_mut().rename_tables(&names)?;
            }
            Ok(tables(bridge, version))
        })
    }
}

fn check_tables(ours: Vec<TableReport>, wanted: &[TableReport]) -> Result<()> {
    let mut ours: BTreeMap<_, _> = ours.into_iter().map(|it| (it.stats.table, Some(it))).collect();
    wanted.iter().try_for_each(|TableReport { stats, command, abilities }| {
        let entry = ours.get_mut(&stats.table).ok_or(Error::OFPTFFC_BAD_TABLE)?;
        let table = entry.take().ok_or(Error::NXTFFC_DUP_TABLE)?;
        if *command == TableCommand::Disable {
            Err(Error::OFPTFFC_BAD_COMMAND)
        } else if stats.max_entries > table.stats.max_entries {
            Err(Error::OFPTFFC_BAD_MAX_ENT)
        } else if !table.abilities.include(abilities) {
            Err(Error::OFPTFFC_BAD_CAPA)
        } else {
            Ok(())
        }
    })
}
