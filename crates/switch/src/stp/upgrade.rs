//! A bridge's part in a spanning tree, for a successor.

use std::io;

use flow::PortNo;
use megaflow::Millis;
use protocols::tree::{PortSettings, Protocol};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::StpInstance;
use super::member::Member;
use crate::edit::Edit;
use crate::port::Ports;

#[derive(Serialize, Deserialize)]
pub(crate) struct StpRecord {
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

impl StpInstance {
    pub(crate) fn save(&self) -> io::Result<Option<StpRecord>> {
        let Some((protocol, machine)) = self.protocol.zip(self.machine.as_ref()) else {
            return Ok(None);
        };
        let members = self.members.iter().map(|(port, member)| {
            let Member { known_as, joined, changed, sent, received, foreign, .. } = *member;
            MemberRecord { port: port.0, known_as, joined, changed, sent, received, foreign }
        });
        Ok(Some(StpRecord { protocol, machine: machine.save()?, members: members.collect() }))
    }

    pub(crate) fn restore(&mut self, record: StpRecord, ports: &Ports) -> io::Result<Vec<Edit>> {
        let mut edits = Vec::new();
        if self.settings.is_none() && self.members.is_empty() {
            return Ok(edits);
        }
        let machine = record.protocol.resume(record.machine)?;
        for saved in record.members {
            let Some(member) = self.members.get_mut(&PortNo(saved.port)) else { continue };
            let old = member.state();
            (member.known_as, member.report) = (saved.known_as, machine.port(saved.port));
            (member.joined, member.changed) = (saved.joined, saved.changed);
            (member.sent, member.received, member.foreign) =
                (saved.sent, saved.received, saved.foreign);
            self.show_state(ports, PortNo(saved.port), old, &mut edits);
        }
        (self.protocol, self.machine) = (Some(record.protocol), Some(machine));
        self.note_change();
        Ok(edits)
    }
}
