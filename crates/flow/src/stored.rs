//! How the parts of actions are serialized, where that is not derived.
//!
//! The journal stores actions so, and their names are part of its format: a variant or a member may
//! be added, the latter with `#[serde(default)]`, but none may be renamed.

use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::action::SetField;
use crate::field::{Field, Subfield};
use crate::tlv::{TLV_FIELDS, Tlv, Wide};

/// Stores a type as a plainer one. Reading checks what the type's users rely on.
macro_rules! stored_as {
    ($($type:ty as $plain:ty: |$it:ident| $to:expr, |$read:pat_param| $from:expr;)*) => {$(
        impl Serialize for $type {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                let $it = self;
                $to.serialize(serializer)
            }
        }

        impl<'de> Deserialize<'de> for $type {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                let $read = <$plain>::deserialize(deserializer)?;
                $from.ok_or_else(|| D::Error::custom(concat!("bad ", stringify!($type))))
            }
        }
    )*};
}

stored_as! {
    Field as &str: |it| it.name(), |name| Field::from_name(name);
    Wide as &str: |it| it.to_string(), |number| Wide::parse(number);
    Subfield as (Field, u32, u32): |it| (it.field, it.offset, it.width),
        |(field, offset, width)| Subfield::new(field, offset, width);
    SetField as (Field, (u128, u128), bool): |it| (it.field(), it.value_and_mask(), it.is_load()),
        |(field, (value, mask), is_load)| Some(SetField::new(field, value, mask, is_load));
    Tlv as (u8, Wide, Wide): |it| (it.index, it.value, it.mask),
        |(index, value, mask)| (index < TLV_FIELDS).then(|| Tlv::new(index, &value, mask));
}
