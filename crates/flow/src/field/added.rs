//! The fields that the table gives no place in the key.
//!
//! Open vSwitch dictates where its fields are printed and what `dpctl` calls them, and many share
//! their bits, so those are placed by hand. For any other header field, all of that follows from its
//! entry: it gets a slot at the end of the key's headers, exists where its prerequisite holds, and
//! is printed last, under its own name.

use super::table::ADDED_BYTES;
use super::{Field, Prerequisite};
use crate::slot::{ADDED, Slot};

/// How far the slots of these fields move the later ones. Keys are hashed 16 bytes at a time.
pub const ROOM: usize = bytes_before(ADDED_BYTES.len()).next_multiple_of(16);

const COUNT: usize = {
    let (mut count, mut sizes) = (0, ADDED_BYTES);
    while let [bytes, rest @ ..] = sizes {
        (count, sizes) = (count + (*bytes != 0) as usize, rest);
    }
    count
};

/// Where a slot of `len` bytes starts if `used` are taken. A long one must start with a word.
const fn start(used: usize, len: usize) -> usize {
    if len > 8 { used.next_multiple_of(8) } else { used }
}

const fn bytes_before(position: usize) -> usize {
    let (mut used, mut sizes) = (0, ADDED_BYTES.split_at(position).0);
    while let [bytes, rest @ ..] = sizes {
        (used, sizes) = (start(used, *bytes) + *bytes, rest);
    }
    used
}

pub const fn slot(field: Field) -> Slot {
    let len = ADDED_BYTES[field as usize];
    Slot::new(ADDED + start(bytes_before(field as usize), len), len)
}

impl Field {
    /// The fields whose slot, layer and spellings follow from their entries.
    pub const ADDED: [Self; COUNT] = {
        use Prerequisite::{Connection, Ethernet, None, Vlan};
        let (mut added, mut count, mut fields) = ([Self::EthSrc; COUNT], 0, Self::ALL);
        while let [field, rest @ ..] = fields {
            if slot(*field).len != 0 {
                let is_low =
                    matches!(field.info().prerequisite, None | Connection | Ethernet | Vlan);
                assert!(!is_low, "only a field of a header above Ethernet can do without `at`");
                added.as_mut_slice()[count] = *field;
                count += 1;
            }
            fields = rest;
        }
        added
    };
}
