//! Groups.

use std::time::Duration;

use flow::{Action, Field, PortNo, named_enum};

use super::Counts;

pub const MAX_GROUP: u32 = 0xffff_ff00;
pub const ALL_GROUPS: u32 = 0xffff_fffc;
pub const ANY_GROUP: u32 = 0xffff_ffff;

pub const MAX_BUCKET: u32 = 0xffff_ff00;
pub const FIRST_BUCKET: u32 = 0xffff_fffd;
pub const LAST_BUCKET: u32 = 0xffff_fffe;
pub const ALL_BUCKETS: u32 = 0xffff_ffff;

named_enum! {
    pub enum GroupType: u8 {
        All = 0 => "all",
        Select = 1 => "select",
        Indirect = 2 => "indirect",
        FastFailover = 3 => "ff",
    }
}

named_enum! {
    pub enum GroupCommand: u16 {
        Add = 0 => "ADD",
        Modify = 1 => "MOD",
        Delete = 2 => "DEL",
        InsertBucket = 3 => "INSERT_BUCKET",
        RemoveBucket = 5 => "REMOVE_BUCKET",
        AddOrModify = 0x8000 => "ADD_OR_MOD",
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Bucket {
    /// Versions without bucket ids number the buckets from 0.
    pub id: u32,
    pub weight: u16,
    /// [`PortNo::ANY`] for none.
    pub watch_port: PortNo,
    /// [`ANY_GROUP`] for none.
    pub watch_group: u32,
    /// An action set.
    pub actions: Box<[Action]>,
}

impl Default for Bucket {
    fn default() -> Self {
        Self {
            id: 0,
            weight: 0,
            watch_port: PortNo::ANY,
            watch_group: ANY_GROUP,
            actions: Box::default(),
        }
    }
}

impl Bucket {
    pub fn watches(&self) -> bool {
        self.watch_port != PortNo::ANY || self.watch_group != ANY_GROUP
    }
}

named_enum! {
    pub enum SelectionMethod: u8 {
        /// The switch's choice.
        Default = 0 => "",
        /// A hash of the listed fields, or of the usual ones.
        Hash = 1 => "hash",
        /// The datapath's hash.
        DpHash = 2 => "dp_hash",
    }
}

/// How a select group picks a bucket.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Selection {
    pub method: SelectionMethod,
    /// The basis of the hash. For `dp_hash`, the upper half names the algorithm.
    pub parameter: u64,
    /// Sorted, each with the bits that count.
    pub fields: Vec<(Field, u128)>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct GroupDesc {
    pub id: u32,
    pub kind: GroupType,
    /// Only OpenFlow 1.5 and the extension to 1.0 can say it.
    pub selection: Selection,
    pub buckets: Vec<Bucket>,
}

/// A request to change a group. Decoding has checked that the buckets suit the type and command.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GroupMod {
    pub command: GroupCommand,
    /// Its id is [`ALL_GROUPS`] to delete every group.
    pub group: GroupDesc,
    /// The bucket to insert after or to remove: an id, [`FIRST_BUCKET`] (insert before it),
    /// [`LAST_BUCKET`] or [`ALL_BUCKETS`].
    pub command_bucket: u32,
}

impl Default for GroupMod {
    fn default() -> Self {
        Self {
            command: GroupCommand::Add,
            group: GroupDesc::default(),
            command_bucket: ALL_BUCKETS,
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct GroupStats {
    pub id: u32,
    /// The rules and groups that refer to this one.
    pub references: u32,
    pub counts: Counts,
    pub duration: Option<Duration>,
    pub buckets: Vec<Counts>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct GroupFeatures {
    /// A bit for each [`GroupType`].
    pub types: u32,
    pub capabilities: u32,
    pub max_groups: [u32; 4],
    /// For each type, a bit for each OpenFlow 1.1 action number.
    pub actions: [u32; 4],
}
