//! Why a translation stops short.

use flow::{Controller, Subfield};
use packet::DropReason;

/// Why a translation stops short.
pub(super) enum Stop {
    Exit,
    /// The rest waits for something. The unwinding lists add themselves to `frames`.
    Freeze(Freeze),
    /// Nothing more is done with this copy of the packet.
    Fail,
    /// Nothing at all is done with the packet.
    Abort(DropReason),
}

pub(super) type Outcome = Result<(), Stop>;

/// What the rest of a packet's way waits for.
pub(super) enum Freeze {
    /// Headers that the key does not describe yet.
    Reparse,
    /// The same, before the first table of a bridge.
    Entry,
    /// Whether the packet is longer than `len`, which goes in the bit `target`.
    Length {
        len: u16,
        target: Subfield,
    },
    Pause(Box<Controller>),
}
