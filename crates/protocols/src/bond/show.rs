//! The texts of `bond/show` and `bond/list`.

use flow::text::Mac;

use super::{Bond, Member, MemberId, Mode, Negotiation};
use crate::Millis;

impl Bond {
    fn by_name(&self) -> impl Iterator<Item = (MemberId, &Member)> {
        let mut members: Vec<_> = self.members.iter().map(|(id, it)| (*id, it)).collect();
        members.sort_by_key(|(_, member)| &member.name);
        members.into_iter()
    }

    pub fn summary(&self, name: &str, number: u32) -> String {
        let names: Vec<_> = self.by_name().map(|(_, member)| member.name.as_str()).collect();
        format!("{name}\t{}\t{number}\t{}\n", self.settings.mode.name(), names.join(", "))
    }

    /// Scripts read the line about recirculation as saying whether flows are hashed.
    pub fn show(&self, name: &str, number: u32, now: Millis) -> String {
        let settings = &self.settings;
        let falls_back = self.negotiation == Negotiation::Configured { falls_back: true };
        let hashes = settings.mode == Mode::BalanceTcp && !falls_back;
        let either = |is_so, [yes, no]: [&str; 2], label| match is_so {
            true => format!("{yes}, {label} {number}"),
            false => format!("{no}, {label} -1"),
        };
        let lacp = match self.negotiation {
            Negotiation::Off => "off",
            Negotiation::Configured { .. } => "configured",
            Negotiation::Negotiated => "negotiated",
        };
        let primary = match &settings.primary {
            Some(name) if self.members.values().any(|member| member.name == *name) => name.clone(),
            Some(name) => format!("{name} (no such member)"),
            None => "<none>".to_owned(),
        };
        let active = self.active.and_then(|id| self.members.get(&id));
        let lb_output = either(hashes && settings.lb_output, ["enabled", "disabled"], "bond-id:");
        let all_active = (settings.mode == Mode::BalanceSlb)
            .then(|| format!("all members active: {}\n", settings.all_members_active));
        let rebalance = (self.next_rebalance)
            .map(|due| format!("next rebalance: {} ms\n", due.saturating_sub(now)));
        let head = format!(
            "---- {name} ----\nbond_mode: {}\nbond may use recirculation: {}\n\
             bond-hash-basis: {}\nlb_output action: {lb_output}\n{}updelay: {} ms\n\
             downdelay: {} ms\n{}lacp_status: {lacp}\nlacp_fallback_ab: {}\n\
             active-backup primary: {primary}\nactive member mac: {}({})\n",
            settings.mode.name(),
            either(hashes, ["yes", "no"], "Recirc-ID :"),
            settings.basis,
            all_active.unwrap_or_default(),
            settings.up_delay,
            settings.down_delay,
            rebalance.unwrap_or_default(),
            settings.falls_back,
            Mac(self.active_mac()),
            active.map_or("none", |member| &member.name),
        );
        self.by_name().fold(head, |text, (id, it)| text + &self.show_member(id, it, now)) + "\n"
    }

    fn show_member(&self, id: MemberId, member: &Member, now: Millis) -> String {
        let (state, delay) =
            if member.is_enabled { ("enabled", "down") } else { ("disabled", "up") };
        let mut text = format!("\nmember {}: {state}\n", member.name);
        if self.active == Some(id) {
            text += "  active member\n";
        }
        if let Some(due) = member.follows_at {
            text += &format!("  {delay}delay expires in {} ms\n", due.saturating_sub(now));
        }
        text += &format!("  may_enable: {}\n", member.may_enable);
        let loads = self.buckets.of(id).map(|(bucket, load)| (bucket, load / 1024));
        let used = loads.filter(|(_, load)| *load > 0 && self.next_rebalance.is_some());
        used.fold(text, |text, (bucket, load)| text + &format!("  hash {bucket}: {load} kB load\n"))
    }
}
