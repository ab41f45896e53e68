//! Names for the parts of the underlay that megaflows depend on.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::net::IpAddr;

use megaflow::{Change, Tag};
use tunnel::{Choice, Neighbour};

#[derive(Hash)]
pub enum Topic<'a> {
    /// Which protocols and UDP ports are listened for, and what the host must see first.
    Listeners,
    /// The switch's own routes, addresses and settings, and the host's policies.
    Routes,
    /// The host's policies, when they have changed and are yet to be read.
    PolicyEpoch,
    HostRoute(IpAddr),
    /// The tunnel ports with this far end.
    Remote(Choice<IpAddr>),
    Neighbour(&'a Neighbour),
}

impl Topic<'_> {
    pub fn tag(&self) -> Tag {
        Tag(BuildHasherDefault::<DefaultHasher>::new().hash_one(self))
    }

    pub fn change(&self) -> Change {
        Change::Tag(self.tag())
    }
}
