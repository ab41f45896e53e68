//! What the database says of a bridge's OpenFlow connections.

use std::time::Duration;

use flow::Versions;
use transport::Reconnect;

use crate::limiter::RateLimit;

/// What a bridge does without a controller.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum FailMode {
    /// It acts as a learning switch.
    Standalone,
    /// It follows its tables.
    #[default]
    Secure,
}

/// Who is in charge of a bridge's tables. They are emptied when that changes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ControlMode {
    /// It has a primary controller, connected or not.
    Controlled,
    /// It has none, and starts with a rule that switches normally.
    Standalone,
    /// It has none, and starts with no rule.
    #[default]
    Secure,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    pub datapath_id: u64,
    pub description: String,
    pub serial_number: String,
    pub versions: Versions,
    pub fail_mode: FailMode,
    pub controllers: Vec<ControllerSettings>,
    /// The controllers are not contacted yet, and the bridge does not fail open, because a script is
    /// restoring the rules (`flow-restore-wait`).
    pub awaits_flows: bool,
}

impl Settings {
    pub(crate) fn primaries(&self) -> impl Iterator<Item = &ControllerSettings> {
        self.controllers.iter().filter(|controller| controller.kind() == Kind::Primary)
    }

    pub fn control_mode(&self) -> ControlMode {
        match (self.primaries().next(), self.fail_mode) {
            (Some(_), _) => ControlMode::Controlled,
            (None, FailMode::Standalone) => ControlMode::Standalone,
            (None, FailMode::Secure) => ControlMode::Secure,
        }
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            datapath_id: 0,
            description: String::new(),
            serial_number: String::new(),
            versions: Versions::ALL,
            fail_mode: FailMode::default(),
            controllers: Vec::new(),
            awaits_flows: false,
        }
    }
}

/// A row of the Controller table.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ControllerSettings {
    pub target: String,
    pub dscp: u8,
    pub max_backoff: Option<Duration>,
    /// Zero turns probing off.
    pub probe_interval: Option<Duration>,
    pub async_messages: bool,
    /// By default, a controller is a service if its target is passive.
    pub is_service: Option<bool>,
    /// Applies to table misses, and separately to all other packet-ins.
    pub rate_limit: Option<RateLimit>,
    /// The most packet-ins that wait to be written.
    pub queue_size: Option<usize>,
}

impl ControllerSettings {
    pub(crate) fn kind(&self) -> Kind {
        if self.is_service.unwrap_or(self.target.starts_with('p')) {
            Kind::Service
        } else {
            Kind::Primary
        }
    }

    pub(crate) fn probe_interval(&self) -> Duration {
        self.probe_interval.unwrap_or(Reconnect::DEFAULT_PROBE_INTERVAL)
    }
}

/// What a connection is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A controller on which the bridge depends: without one, it may fail open.
    Primary,
    /// A tool such as `ofctl`. It gets no asynchronous messages until it sets `miss_send_len`.
    Service,
    /// Gets a copy of the primary controllers' messages.
    Snoop,
}
