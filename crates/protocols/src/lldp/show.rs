//! An agent's state, for `autoattach/*` and `lldp/show`.

use super::wire::{self, Advertisement, Id};
use super::{Agent, Counters};
use crate::Millis;

const ABSENT: &str = "<None>";

fn hex(bytes: &[u8]) -> String {
    Vec::from_iter(bytes.iter().map(|byte| format!("{byte:02x}"))).join(":")
}

impl Id {
    fn show(&self, mac_subtype: u8) -> String {
        let is_text = self.0 != mac_subtype && !self.1.iter().any(u8::is_ascii_control);
        if is_text { wire::printable(&self.1) } else { hex(&self.1) }
    }
}

fn status_name(status: u8) -> Option<&'static str> {
    Some(match status {
        2 => "Active",
        3 => "Reject (Generic)",
        4 => "Reject (AA resources unavailable)",
        6 => "Reject (Invalid)",
        8 => "Reject (VLAN resources unavailable)",
        9 => "Reject (Application interaction issue)",
        _ => return None,
    })
}

impl Agent {
    fn heard(&self) -> impl Iterator<Item = &Advertisement> {
        self.neighbours.values().map(|neighbour| &neighbour.said)
    }

    fn heading(&self) -> String {
        format!("LLDP: {}\n", self.settings.port_name)
    }

    /// The chassis, port and system name of each.
    pub fn neighbours(&self) -> impl Iterator<Item = (String, String, Option<String>)> {
        self.heard().map(|Advertisement { chassis, port, name, .. }| {
            (chassis.show(wire::CHASSIS_MAC), port.show(wire::PORT_MAC), name.clone())
        })
    }

    pub fn show_neighbours(&self, now: Millis) -> String {
        self.neighbours.values().fold(self.heading(), |text, neighbour| {
            let Advertisement { chassis, port, name, description, .. } = &neighbour.said;
            text + &format!(
                "  Chassis: {}\n    Port: {}\n    Name: {}\n    Description: {}\n    \
                 Expires in: {}s\n",
                chassis.show(wire::CHASSIS_MAC),
                port.show(wire::PORT_MAC),
                name.as_deref().unwrap_or(ABSENT),
                description.as_deref().unwrap_or(ABSENT),
                neighbour.expiry.saturating_sub(now) / 1000,
            )
        })
    }

    pub fn show_servers(&self) -> String {
        let servers = self.heard().filter_map(|said| {
            Some(format!(
                "  Auto Attach Primary Server Id: {}\n  Auto Attach Primary Server Descr: {}\n  \
                 Auto Attach Primary Server System Id: {}\n",
                hex(&said.chassis.1),
                said.description.as_deref().unwrap_or(ABSENT),
                hex(&said.element?.system_id),
            ))
        });
        self.heading() + &String::from_iter(servers)
    }

    pub fn show_mappings(&self) -> String {
        let lines = self.settings.mappings.iter().map(|(&isid, &vlan)| {
            let status = (self.heard().flat_map(|said| &said.assignments))
                .filter(|answer| (answer.isid, answer.vlan) == (isid, vlan))
                .find_map(|answer| status_name(answer.status));
            format!("{isid:<8} {vlan:<4} Switch      {:<11}\n", status.unwrap_or("Undefined"))
        });
        self.heading()
            + "I-SID    VLAN Source      Status  \n-------- ---- ----------- --------\n"
            + &String::from_iter(lines)
    }

    /// `malformed` counts the frames that never reached the agent.
    pub fn show_statistics(&self, malformed: u64) -> String {
        let Counters { sent, received, unrecognized, aged, inserted, deleted, dropped } =
            self.counters;
        format!(
            "Statistics: {}\n  tx cnt: {sent}\n  rx cnt: {}\n  rx discarded cnt: {malformed}\n  \
             rx unrecognized cnt: {unrecognized}\n  ageout cnt: {aged}\n  insert cnt: {inserted}\n  \
             delete cnt: {deleted}\n  drop cnt: {dropped}\n",
            self.settings.port_name,
            received + malformed,
        )
    }
}
