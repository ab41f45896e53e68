//! The texts of `lacp/show` and `lacp/show-stats`.

use flow::text::Mac;

use super::member::{Counters, Member, Status};
use super::{End, Lacp};
use crate::bond::MemberId;

impl Lacp {
    fn by_name(&self) -> impl Iterator<Item = (MemberId, &Member)> {
        let mut members: Vec<_> = self.members.iter().map(|(id, it)| (*id, it)).collect();
        members.sort_by_key(|(_, member)| &member.name);
        members.into_iter()
    }

    pub fn show(&self, name: &str) -> String {
        let head = format!(
            "---- {name} ----\n  status: {}{}\n  sys_id: {}\n  sys_priority: {}\n  \
             aggregation key: {}\n  lacp_time: {}\n",
            if self.settings.is_active { "active" } else { "passive" },
            if self.is_negotiated { " negotiated" } else { "" },
            Mac(self.system),
            self.settings.system_priority,
            self.members.get(&self.first).map_or(0, |first| self.key(first)),
            if self.settings.is_fast { "fast" } else { "slow" },
        );
        self.by_name().fold(head, |text, (id, member)| text + &self.show_member(id, member))
    }

    fn show_member(&self, id: MemberId, member: &Member) -> String {
        let status = match member.status {
            Status::Current => "current",
            Status::Expired => "expired",
            Status::Defaulted => "defaulted",
        };
        format!(
            "\nmember: {}: {status} {}\n  port_id: {}\n  port_priority: {}\n  may_enable: {}\n{}{}",
            member.name,
            if member.is_attached { "attached" } else { "detached" },
            member.port,
            member.priority,
            self.may_enable(id),
            show_end("actor", self.actor(member)),
            show_end("partner", member.partner),
        )
    }

    /// Frames that do not parse never get here, so the caller counts them.
    pub fn show_statistics(&self, name: &str, malformed: impl Fn(MemberId) -> u64) -> String {
        self.by_name().fold(format!("---- {name} statistics ----\n"), |text, (id, member)| {
            let Counters { sent, received, markers, expired, defaulted, carrier_changes } =
                member.counters;
            text + &format!(
                "\nmember: {}:\n  TX PDUs: {sent}\n  RX PDUs: {received}\n  RX Bad PDUs: {}\n  \
                 RX Marker Request PDUs: {markers}\n  Link Expired: {expired}\n  \
                 Link Defaulted: {defaulted}\n  Carrier Status Changed: {carrier_changes}\n",
                member.name,
                malformed(id),
            )
        })
    }
}

fn show_end(who: &str, end: End) -> String {
    let End { system_priority, system, key, port_priority, port, state } = end;
    let flags: String = state.iter_names().map(|(name, _)| format!(" {name}")).collect();
    format!(
        "\n  {who} sys_id: {}\n  {who} sys_priority: {system_priority}\n  {who} port_id: {port}\n  \
         {who} port_priority: {port_priority}\n  {who} key: {key}\n  {who} state:{}\n",
        Mac(system),
        flags.to_lowercase(),
    )
}
