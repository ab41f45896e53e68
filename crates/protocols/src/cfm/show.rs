//! An endpoint's state, for `cfm/show`.

use super::Endpoint;
use crate::Millis;

impl Endpoint {
    pub fn show(&self, now: Millis) -> String {
        let (settings, status) = (&self.settings, &self.status);
        let word = |holds, word| if holds { word } else { "" };
        let state = |is_down| if is_down { "down" } else { "up" };
        let mut text = format!(
            "MPID {}:{}{}\n",
            settings.mpid,
            word(settings.is_extended, " extended"),
            word(self.forced.is_some(), " fault_override"),
        );
        if !status.faults.is_empty() {
            let names: Vec<_> = status.faults.iter().map(|fault| fault.name()).collect();
            text += &format!("  fault: {}\n", names.join(" "));
        }
        let expiry = self.remotes.values().map(|remote| self.expiry(remote)).min();
        text += &format!(
            "  average health: {}\n  opstate: {}\n  remote_opstate: {}\n  interval: {}ms\n  \
             next CCM tx: {}ms\n  next fault check: {}ms\n",
            status.health.map_or("undefined".to_owned(), |health| health.to_string()),
            state(settings.is_down),
            state(status.is_remote_up == Some(false)),
            settings.interval,
            self.next_tx.saturating_sub(now),
            expiry.unwrap_or(self.patient_until).saturating_sub(now),
        );
        for (mpid, remote) in &self.remotes {
            text += &format!(
                "Remote MPID {mpid}\n  recv since check: {}\n  opstate: {}\n",
                now < remote.heard + self.lifetime(),
                state(remote.last.is_down),
            );
        }
        text
    }
}
