//! A bridge's part in a spanning tree, for a successor.

use std::io;

use datapath::Millis;
use flow::PortNo;
use protocols::tree::{PortSettings, Protocol};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::Member;
use crate::BridgeMut;

#[derive(Serialize, Deserialize)]
pub(crate) struct TreeRecord {
    protocol: Protocol,
    machine: Value,
    members: Vec<MemberRecord>,
}

#[derive(Serialize, Deserialize)]
struct MemberRecord {
    port: u16,
    known_as: Option<PortSettings>,
    joined: Millis,
    changed: Millis,
    sent: u64,
    received: u64,
    foreign: u64,
}

impl BridgeMut<'_> {
    pub(in crate::links) fn pack_tree(&self) -> io::Result<Option<TreeRecord>> {
        let Some(span) = self.common.links.trees.get(&self.id()) else { return Ok(None) };
        let Some((protocol, machine)) = span.protocol.zip(span.machine.as_ref()) else {
            return Ok(None);
        };
        let members = span.members.iter().map(|(port, member)| {
            let Member { known_as, joined, changed, sent, received, foreign, .. } = *member;
            MemberRecord { port: port.0, known_as, joined, changed, sent, received, foreign }
        });
        Ok(Some(TreeRecord { protocol, machine: machine.save()?, members: members.collect() }))
    }

    pub(in crate::links) fn unpack_tree(&mut self, record: TreeRecord) -> io::Result<()> {
        let id = self.id();
        let Some(span) = self.common.links.trees.get_mut(&id) else { return Ok(()) };
        let (machine, mut gates) = (record.protocol.resume(record.machine)?, Vec::new());
        for saved in record.members {
            let Some(member) = span.members.get_mut(&PortNo(saved.port)) else { continue };
            let old = member.state();
            (member.known_as, member.report) = (saved.known_as, machine.port(saved.port));
            (member.joined, member.changed) = (saved.joined, saved.changed);
            (member.sent, member.received, member.foreign) =
                (saved.sent, saved.received, saved.foreign);
            gates.push((PortNo(saved.port), old, (member.settings.protocol, member.state())));
        }
        (span.protocol, span.machine) = (Some(record.protocol), Some(machine));
        self.common.links.review_tree(id);
        gates.into_iter().for_each(|(port, old, gate)| self.set_gate(port, old, gate));
        Ok(())
    }
}
