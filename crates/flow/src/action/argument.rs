//! The arguments from which an action's parser, printer and codec follow.

use crate::field::{Field, Subfield};
use crate::narrow::Narrow;
use crate::packet_type::PacketType;
use crate::port::PortNo;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Decimal,
    Hex,
    /// Four hexadecimal digits.
    EthType,
    Port,
    Table,
    /// As a value of this field.
    Like(Field),
    /// A [`Subfield`]: on the wire its offset, its field's header and its width.
    Bits,
}

/// On the wire, arguments follow each other, and a number is aligned to its size.
#[derive(Clone, Copy, Debug)]
pub struct Argument {
    pub kind: Kind,
    /// The size of a number on the wire.
    pub bytes: usize,
    /// Unused bytes before it, besides those that align it.
    pub padding: usize,
    pub padding_is_zero: bool,
    /// What messages call it, if not by its key or its action's name.
    pub label: Option<&'static str>,
    pub is_valid: fn(u64) -> bool,
    /// Completes "ARGUMENT: " for one that is not valid.
    pub complaint: &'static str,
}

const fn argument(kind: Kind, bytes: usize) -> Argument {
    let (padding, padding_is_zero) = (0, false);
    Argument {
        kind,
        bytes,
        padding,
        padding_is_zero,
        label: None,
        is_valid: |_| true,
        complaint: "",
    }
}

pub(super) const ETH_TYPE: Argument = argument(Kind::EthType, 2);
pub(super) const PORT: Argument = argument(Kind::Port, 2);
pub(super) const TABLE: Argument = argument(Kind::Table, 1);
pub(super) const BITS: Argument = argument(Kind::Bits, 2);

pub(super) const fn decimal(bytes: usize) -> Argument {
    argument(Kind::Decimal, bytes)
}

pub(super) const fn hex(bytes: usize) -> Argument {
    argument(Kind::Hex, bytes)
}

pub(super) const fn like(field: Field) -> Argument {
    argument(Kind::Like(field), field.info().bytes)
}

impl Argument {
    pub(super) const fn after(self, padding: usize) -> Self {
        Self { padding, ..self }
    }

    pub(super) const fn after_zeros(self, padding: usize) -> Self {
        Self { padding, padding_is_zero: true, ..self }
    }

    pub(super) const fn called(self, label: &'static str) -> Self {
        Self { label: Some(label), ..self }
    }

    pub(super) const fn only(self, is_valid: fn(u64) -> bool, complaint: &'static str) -> Self {
        Self { is_valid, complaint, ..self }
    }

    /// The unused bytes before the argument, if the last one ended `at` bytes into the action.
    #[inline]
    pub fn gap(&self, at: usize) -> usize {
        let alignment = if self.bytes.is_power_of_two() { self.bytes } else { 1 };
        self.padding + ((at + self.padding).wrapping_neg() & (alignment - 1))
    }
}

/// The type of an argument. Each passes between an action and its text or bytes as one word.
pub trait Word {
    fn to_word(&self) -> u64;
    fn from_word(word: u64) -> Self;
}

macro_rules! words {
    ($($type:ty: |$it:ident| $to:expr, |$word:ident| $from:expr;)*) => {$(
        impl Word for $type {
            fn to_word(&self) -> u64 {
                let $it = *self;
                $to
            }

            fn from_word($word: u64) -> Self {
                $from
            }
        }
    )*};
}

words! {
    u8: |it| it.into(), |word| word.low::<u8>();
    u16: |it| it.into(), |word| word.low::<u16>();
    u32: |it| it.into(), |word| word.low::<u32>();
    u64: |it| it, |word| word;
    PortNo: |it| it.0.into(), |word| Self(word.low::<u16>());
    PacketType: |it| it.0.into(), |word| Self(word.low::<u32>());
    Subfield: |it| (it.field as u64) << 32 | u64::from(it.offset) << 16 | u64::from(it.width),
        |word| Self {
            field: Field::ALL[(word >> 32) as usize],
            offset: (word >> 16).low::<u16>(),
            width: word.low::<u16>(),
        };
}
