//! A session's state, for `bfd/show` and the `bfd_status` column.

use super::{Control, Session};
use crate::Millis;

impl Session {
    pub fn status(&self) -> [(&'static str, String); 6] {
        let ours = self.packet(false);
        [
            ("diagnostic", ours.diagnostic.name().into()),
            ("flap_count", self.flaps.to_string()),
            ("forwarding", self.is_forwarding().to_string()),
            ("remote_diagnostic", self.remote.diagnostic.name().into()),
            ("remote_state", self.remote.state.name().into()),
            ("state", ours.state.name().into()),
        ]
    }

    pub fn show(&self, now: Millis) -> String {
        let ago = |then: Millis| format!("now {:+}ms", now.cast_signed() - then.cast_signed());
        let ours = Control {
            min_tx: self.in_force.min_tx,
            min_rx: self.in_force.min_rx,
            ..self.packet(false)
        };
        format!(
            "  Forwarding: {}\n  Detect Multiplier: {}\n  Concatenated Path Down: {}\n  \
             TX Interval: Approx {}ms\n  RX Interval: Approx {}ms\n  Detect Time: {}\n  \
             Next TX Time: {}\n  Last TX Time: {}\n{}{}  Remote Detect Multiplier: {}\n",
            self.is_forwarding(),
            ours.multiplier,
            self.settings.concatenated_path_down,
            self.tx_interval(),
            self.rx_interval(),
            ago(self.expiry().unwrap_or(now)),
            ago(self.next_tx),
            ago(self.last_tx),
            side("Local", &ours),
            side("Remote", &self.remote),
            self.remote.multiplier,
        )
    }
}

fn side(who: &str, it: &Control) -> String {
    format!(
        "\n  {who} Flags: {}\n  {who} Session State: {}\n  {who} Diagnostic: {}\n  \
         {who} Discriminator: {:#x}\n  {who} Minimum TX Interval: {}ms\n  \
         {who} Minimum RX Interval: {}ms\n",
        it.flags(),
        it.state.name(),
        it.diagnostic.name(),
        it.my_discriminator,
        it.min_tx,
        it.min_rx,
    )
}
