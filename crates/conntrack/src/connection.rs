//! One connection, as plain data.

use flow::Narrow;
use flow::action::NatSide;
use flow::field::ct_state;
use serde::{Deserialize, Serialize};

use crate::Millis;
use crate::helper_state::{Helper, Shift};
use crate::protocol::{PendingSyn, State};
use crate::request::{Request, Tracked};
use crate::shortcut::Shortcuts;
use crate::tuple::{Address, Tuple};

#[derive(Clone, Debug)]
pub struct Connection {
    pub original: Tuple,
    pub mark: u32,
    pub helper: Option<Helper>,
    /// Which end's address is translated.
    pub nat: Option<NatSide>,
    nat_address: Address,
    nat_ports: [u16; 2],
    label: [u64; 2],
    /// In seconds of the caller's clock.
    pub(crate) expires: u32,
    pub(crate) state: State,
    pub(crate) extra: Option<Box<Extra>>,
}

/// State that few connections need, kept in a box so that the others stay small.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Extra {
    pub parent: Option<Tuple>,
    /// The latest connection that the helper saw announced.
    pub expected: Option<Tuple>,
    /// How rewritten payloads have moved each peer's sequence numbers.
    pub shifts: [Shift; 2],
    /// A takeover may lose this, since a SYN that gets no answer is sent again.
    #[serde(skip)]
    pub pending_syn: Option<PendingSyn>,
    #[serde(skip)]
    pub shortcuts: Shortcuts,
}

/// How a packet belongs to a connection.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Role {
    pub reply: bool,
    /// The packet has been through the connection's translation.
    pub translated: bool,
}

impl Connection {
    pub(crate) fn new(original: Tuple, state: State) -> Self {
        Self {
            original,
            mark: 0,
            helper: None,
            nat: None,
            nat_address: Address::default(),
            nat_ports: [0; 2],
            label: [0; 2],
            expires: 0,
            state,
            extra: None,
        }
    }

    /// The original direction as it leaves the translation.
    #[inline(always)]
    pub(crate) fn translated(&self) -> Tuple {
        let Some(side) = self.nat else { return self.original };
        let [source_port, destination_port] = self.nat_ports;
        Tuple { source_port, destination_port, ..self.original }
            .with_address(side, self.nat_address)
    }

    pub(crate) fn translate(&mut self, side: NatSide, to: &Tuple) {
        self.nat = Some(side);
        self.nat_address = to.address(side);
        self.nat_ports = [to.source_port, to.destination_port];
    }

    #[inline(always)]
    pub fn reply(&self) -> Tuple {
        self.translated().reversed()
    }

    /// What a packet in this direction is translated to.
    #[inline(always)]
    pub(crate) fn tuple_after_nat(&self, reply: bool) -> Tuple {
        if reply { self.original.reversed() } else { self.translated() }
    }

    /// The answer for one of its packets.
    #[inline(always)]
    pub(crate) fn describe(&self, state: u8) -> Tracked {
        Tracked {
            state: state | ct_state::TRACKED,
            mark: self.mark,
            label: self.label(),
            original: (state & ct_state::INVALID == 0)
                .then(|| self.parent().unwrap_or(self.original)),
        }
    }

    /// Whether committing `request` would change the mark or the label.
    #[inline]
    pub(crate) fn marks_differ(&self, request: &Request) -> bool {
        request.mark.over(self.mark) != self.mark
            || request.label.over(self.label()) != self.label()
    }

    /// Whether those of its plain packets that are valid all get the same answer.
    #[inline(always)]
    pub(crate) fn is_established(&self) -> bool {
        self.helper.is_none() && self.state.is_established(&self.original)
    }

    /// Whether its plain packets all get the same answer, and change nothing but its numbers.
    pub(crate) fn is_steady(&self) -> bool {
        self.helper.is_none() && self.state.is_steady(&self.original)
    }

    #[inline(always)]
    pub(crate) fn has_shortcuts(&self) -> bool {
        self.extra.as_ref().is_some_and(|extra| !extra.shortcuts.is_empty())
    }

    /// Learns the segments that have taken shortcuts, before it judges one in the direction `reply`.
    pub(crate) fn follow_shortcuts(&mut self, reply: bool) {
        if let Some(extra) = &mut self.extra {
            extra
                .shortcuts
                .take_segments(reply, |reply, numbers| self.state.skip_to(reply, numbers));
        }
    }

    #[inline]
    pub(crate) fn close_shortcuts(&self) {
        self.extra.iter().for_each(|extra| extra.shortcuts.close());
    }

    #[inline(always)]
    pub(crate) fn role(&self, tuple: &Tuple, maybe_translated: bool) -> Option<Role> {
        let (reply, translated) = if *tuple == self.original {
            (false, false)
        } else if *tuple == self.reply() {
            (true, false)
        } else if maybe_translated && *tuple == self.translated() {
            (false, true)
        } else if maybe_translated && *tuple == self.original.reversed() {
            (true, true)
        } else {
            return None;
        };
        Some(Role { reply, translated })
    }

    #[inline(always)]
    pub fn label(&self) -> u128 {
        u128::from(self.label[0]) << 64 | u128::from(self.label[1])
    }

    #[inline]
    pub(crate) fn set_label(&mut self, label: u128) {
        self.label = [(label >> 64) as u64, label.low::<u64>()];
    }

    /// The connection whose helper announced this one.
    #[inline(always)]
    pub fn parent(&self) -> Option<Tuple> {
        self.extra.as_ref()?.parent
    }

    /// The latest connection that its helper saw announced.
    pub(crate) fn expected(&self) -> Option<Tuple> {
        self.extra.as_ref()?.expected
    }

    /// For TCP, the names of the originator's state, the responder's, and that of the whole.
    pub fn tcp_states(&self) -> Option<[&'static str; 3]> {
        self.state.tcp_names()
    }

    /// It is over, and in the table only because its last packet may still be under way.
    pub fn is_over(&self) -> bool {
        self.state.is_refused()
    }

    pub fn time_left(&self, now: Millis) -> Millis {
        (Millis::from(self.expires) * 1000).saturating_sub(now)
    }

    #[inline(always)]
    pub(crate) fn is_live(&self, now: Millis) -> bool {
        self.time_left(now) > 0
    }

    /// Rounds up, so that no connection ends early.
    #[inline(always)]
    pub(crate) fn live_for(&mut self, seconds: u32, now: Millis) {
        self.expires = now.div_ceil(1000).saturate::<u32>().saturating_add(seconds);
    }
}
