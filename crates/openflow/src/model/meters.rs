//! Meters.

use std::time::Duration;

use flow::named_enum;

use super::Counts;

pub const MAX_METER: u32 = 0xffff_0000;
pub const SLOWPATH_METER: u32 = 0xffff_fffd;
pub const CONTROLLER_METER: u32 = 0xffff_fffe;
pub const ALL_METERS: u32 = 0xffff_ffff;

named_enum! {
    pub enum MeterCommand: u16 {
        Add = 0 => "ADD",
        Modify = 1 => "MOD",
        Delete = 2 => "DEL",
    }
}

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct MeterFlags: u16 {
        const KBPS = 1;
        const PKTPS = 2;
        const BURST = 4;
        const STATS = 8;
    }
}

named_enum! {
    pub enum BandType: u16 {
        Drop = 1 => "drop",
        DscpRemark = 2 => "dscp_remark",
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Band {
    pub kind: BandType,
    /// In kilobits or packets a second.
    pub rate: u32,
    /// In kilobits or packets; meaningful with [`MeterFlags::BURST`].
    pub burst: u32,
    /// The drop precedence that a [`BandType::DscpRemark`] band adds.
    pub precedence: u8,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct MeterConfig {
    pub id: u32,
    pub flags: MeterFlags,
    pub bands: Vec<Band>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct MeterMod {
    pub command: MeterCommand,
    /// Its id is [`ALL_METERS`] to delete every meter.
    pub meter: MeterConfig,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct MeterStats {
    pub id: u32,
    /// The rules that use the meter.
    pub flows: u32,
    pub counts: Counts,
    pub duration: Duration,
    pub bands: Vec<Counts>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct MeterFeatures {
    pub max_meters: u32,
    /// A bit for each [`BandType`].
    pub band_types: u32,
    pub capabilities: MeterFlags,
    pub max_bands: u8,
    pub max_colors: u8,
}
