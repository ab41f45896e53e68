//! Actions and instructions.

mod lower;
mod read;
mod write;

use flow::slot::VLAN_PRESENT;
use flow::{Action, Field, Key, SetField, Version};

use super::coder::{Coder, Side};
use crate::Result;
use crate::check::Known;

/// The standard types of the actions that are not simple.
pub mod standard {
    pub const OUTPUT: u16 = 0;
    /// OpenFlow 1.0 only.
    pub const ENQUEUE: u16 = 11;
    pub const DEC_TTL: u16 = 24;
    pub const SET_FIELD: u16 = 25;
    pub const COPY_FIELD: u16 = 28;
    pub const VENDOR: u16 = 0xffff;
}

/// The Nicira subtypes of the actions that are not simple.
mod nx {
    pub const RESUBMIT: u16 = 1;
    pub const MOVE: u16 = 6;
    pub const LOAD: u16 = 7;
    pub const NOTE: u16 = 8;
    pub const RESUBMIT_TABLE: u16 = 14;
    pub const OUTPUT_FIELD: u16 = 15;
    pub const DEC_TTL: u16 = 18;
    pub const CONTROLLER: u16 = 20;
    pub const DEC_TTL_IDS: u16 = 21;
    pub const WRITE_METADATA: u16 = 22;
    pub const OUTPUT_FIELD2: u16 = 32;
    pub const LOAD2: u16 = 33;
    pub const CONTROLLER2: u16 = 37;
}

/// The properties of [`nx::CONTROLLER2`].
mod controller_property {
    pub const MAX_LEN: u16 = 0;
    pub const ID: u16 = 1;
    pub const REASON: u16 = 2;
    pub const USERDATA: u16 = 3;
}

const ONF_COPY_FIELD: u16 = 3200;

/// The padding between a Nicira subtype and an argument of `bytes` bytes, which is aligned.
fn nx_argument_padding(bytes: usize) -> usize {
    bytes.saturating_sub(2)
}

/// Whether the standard `set_field` action may do this; `load` always may.
fn is_standard_write(set: &SetField) -> bool {
    match set.field() {
        Field::InPortOxm => false,
        Field::VlanVid => set.value_and_mask().0 as u16 & VLAN_PRESENT != 0,
        _ => true,
    }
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
