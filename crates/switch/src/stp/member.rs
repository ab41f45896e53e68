//! One port's part in a spanning tree.

use std::sync::Arc;

use megaflow::Millis;
use protocols::tree::{self, PortReport, Protocol, State};

use super::settings::{TreePort, TreeStatus};
use crate::punt_queue::PuntQueue;

pub(super) struct Member {
    pub settings: TreePort,
    pub queue: Arc<PuntQueue>,
    /// What the state machine has been told. A port without a number stays closed.
    pub known_as: Option<tree::PortSettings>,
    /// Why it does not have the number that it should.
    pub complaint: Option<&'static str>,
    pub report: Option<PortReport>,
    pub joined: Millis,
    pub changed: Millis,
    pub sent: u64,
    pub received: u64,
    /// The BPDUs of a later protocol.
    pub foreign: u64,
}

impl Member {
    pub fn new(settings: TreePort, queue: Arc<PuntQueue>, now: Millis) -> Self {
        Self {
            settings,
            queue,
            known_as: None,
            complaint: None,
            report: None,
            joined: now,
            changed: now,
            sent: 0,
            received: 0,
            foreign: 0,
        }
    }

    pub fn state(&self) -> State {
        self.report.map_or(State::Disabled, |report| report.state)
    }

    pub fn status(&self, now: Millis) -> TreeStatus {
        let Self { sent, received, foreign, .. } = *self;
        let (protocol, errors) = (self.settings.protocol, foreign + self.queue.malformed());
        let seconds_since = |then| now.saturating_sub(then) / 1000;
        let report = self.report.map(|it| it.status(protocol, seconds_since(self.changed)));
        let mut status = report.unwrap_or_default();
        status.extend(self.complaint.map(|text| ("error", text.to_owned())));
        let statistics = match protocol {
            Protocol::Stp => {
                vec![
                    ("stp_tx_count", sent),
                    ("stp_rx_count", received),
                    ("stp_error_count", errors),
                ]
            }
            Protocol::Rstp => vec![
                ("rstp_tx_count", sent),
                ("rstp_rx_count", received),
                ("rstp_error_count", errors),
                ("rstp_uptime", seconds_since(self.joined)),
            ],
        };
        TreeStatus { protocol, status, statistics }
    }
}
