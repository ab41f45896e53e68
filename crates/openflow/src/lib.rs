//! OpenFlow 1.0 to 1.5 and its extensions, as one version-neutral model. No I/O.
#![forbid(unsafe_code)]
// This crate reads bytes from outside, so no cast may lose part of a value unnoticed.
#![cfg_attr(
    not(test),
    deny(clippy::cast_possible_truncation, clippy::cast_possible_wrap, clippy::cast_sign_loss)
)]

mod abilities;
mod check;
mod codec;
mod error;
mod hex;
mod model;
mod protocol;
pub mod text;

pub use abilities::action_names;
pub use check::check_actions;
pub use codec::{
    Class, Envelope, Form, HEADER_LEN, Header, MAX_MESSAGE, Message, first_message,
    normalize_aloud, parts,
};
pub use error::{Error, ErrorNumber};
pub use flow::{PacketInReason, Version, Versions};
pub use model::*;
pub use protocol::{Formats, Protocol};

/// Experimenter identifiers.
pub mod vendor {
    pub const INTEL: u32 = 0xaa01;
    pub const NETRONOME: u32 = 0x154d;
    /// A misprint that early releases of Open vSwitch sent, and so some controllers still do.
    pub const NETRONOME_OLD: u32 = 0x1540;
    pub const NICIRA: u32 = 0x2320;
    pub const ONF: u32 = 0x4f4e_4600;
}

pub type Result<T, E = Error> = std::result::Result<T, E>;
