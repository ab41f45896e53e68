//! Actions and instructions.

mod arguments;
mod conntrack;
mod extensions;
mod fields;
mod learn;
mod lower;
pub(super) mod read;
#[cfg(test)]
mod tests;
pub(super) mod write;

use flow::{Action, Key, Version};

use super::bytes::Put;
use super::coder::{Coder, Side};
use crate::check::Known;
use crate::{Result, vendor};

/// The standard types of the actions whose bytes are irregular.
pub mod standard {
    pub const OUTPUT: u16 = 0;
    pub const DEC_TTL: u16 = 24;
    pub const SET_FIELD: u16 = 25;
    pub const COPY_FIELD: u16 = 28;
    pub const VENDOR: u16 = 0xffff;
}

/// The Nicira subtypes of the actions whose bytes are irregular.
mod nx {
    pub const RESUBMIT: u16 = 1;
    pub const MOVE: u16 = 6;
    pub const LOAD: u16 = 7;
    pub const NOTE: u16 = 8;
    pub const MULTIPATH: u16 = 10;
    pub const BUNDLE: u16 = 12;
    pub const BUNDLE_LOAD: u16 = 13;
    pub const RESUBMIT_TABLE: u16 = 14;
    pub const OUTPUT_FIELD: u16 = 15;
    pub const LEARN: u16 = 16;
    pub const DEC_TTL: u16 = 18;
    pub const CONTROLLER: u16 = 20;
    pub const DEC_TTL_IDS: u16 = 21;
    pub const SAMPLE: u16 = 29;
    pub const OUTPUT_FIELD2: u16 = 32;
    pub const LOAD2: u16 = 33;
    pub const CONJUNCTION: u16 = 34;
    pub const CT: u16 = 35;
    pub const NAT: u16 = 36;
    pub const CONTROLLER2: u16 = 37;
    pub const SAMPLE2: u16 = 38;
    pub const SAMPLE3: u16 = 41;
    pub const CLONE: u16 = 42;
    pub const RESUBMIT_ORIGINAL: u16 = 44;
    pub const LEARN2: u16 = 45;
    pub const ENCAP: u16 = 46;
    pub const CHECK_LARGER: u16 = 49;
    pub const DELETE_FIELD: u16 = 50;
    pub const SAMPLE4: u16 = 51;
}

const ONF_COPY_FIELD: u16 = 3200;

fn standard(out: &mut Vec<u8>, kind: u16, body: impl FnOnce(&mut Vec<u8>) -> &mut Vec<u8>) {
    out.element(kind, false, |out| _ = body(out));
}

fn nicira(out: &mut Vec<u8>, subtype: u16, body: impl FnOnce(&mut Vec<u8>) -> &mut Vec<u8>) {
    standard(out, standard::VENDOR, |out| body(out.put(vendor::NICIRA).put(subtype)));
}

fn with_bytes<'a>(out: &'a mut Vec<u8>, bytes: &[u8]) -> &'a mut Vec<u8> {
    out.extend_from_slice(bytes);
    out
}

impl Coder<'_> {
    /// Actions up to the end of the current part.
    pub fn actions(&mut self, actions: &mut Box<[Action]>) -> Result<()> {
        let version = self.version();
        match &mut self.side {
            Side::Read(reader) => *actions = read::actions(reader.take_rest(), version)?,
            Side::Write(writer) => {
                write::actions(actions, version, &mut Known::new(&Key::ZERO), writer.out);
            }
        }
        Ok(())
    }

    /// What a rule does, up to the end of the current part. `key` is the value of its match.
    #[inline]
    pub fn instructions(&mut self, actions: &mut Box<[Action]>, key: &Key) -> Result<()> {
        let version = self.version();
        match &mut self.side {
            Side::Read(reader) => *actions = read::instructions(reader.take_rest(), version)?,
            Side::Write(writer) if version == Version::V10 => {
                write::actions(actions, version, &mut Known::new(key), writer.out);
            }
            Side::Write(writer) => {
                write::instructions(actions, version, &mut Known::new(key), writer.out);
            }
        }
        Ok(())
    }
}
