//! OpenFlow 1.0 to 1.5 and its extensions, as one version-neutral model. No I/O.
#![forbid(unsafe_code)]

mod error;
mod model;

pub use error::{Error, ErrorNumber};
pub use flow::{PacketInReason, Version, Versions};
pub use model::*;

/// Experimenter identifiers.
pub mod vendor {
    pub const NICIRA: u32 = 0x2320;
    pub const ONF: u32 = 0x4f4e_4600;
}

pub type Result<T, E = Error> = std::result::Result<T, E>;
