//! The comparisons that lookups are made of.

use std::cell::Cell;

use megaflow::MAX_FLOWS;
use zerocopy::FromBytes;

use crate::key::{Core, masked};

/// The part of a slot that holds the signature. The rest holds the flow.
pub(crate) const SIGNATURE_BITS: u32 = !(MAX_FLOWS as u32 - 1);
pub(crate) const WAYS: usize = 8;

/// A bucket of a table of signatures. An empty slot is zero, and no signature is.
#[derive(Clone, Copy, FromBytes)]
#[repr(C, align(32))]
pub(crate) struct Bucket(pub [u32; WAYS]);

pub(crate) trait Compare: Copy {
    fn equal(self, a: &Core, b: &Core) -> bool;
    /// Whether `key & mask == value`.
    fn masked_equal(self, key: &Core, mask: &Core, value: &Core) -> bool;
    /// One bit for each slot of `bucket` that has `signature`.
    fn find(self, bucket: &Bucket, signature: u32) -> u8;
}

#[derive(Clone, Copy)]
pub(crate) struct Scalar;

#[inline(always)]
pub(crate) fn equal<const N: usize>(a: &[u64; N], b: &[u64; N]) -> bool {
    a.iter().zip(b).fold(0, |different, (a, b)| different | a ^ b) == 0
}

impl Compare for Scalar {
    #[inline(always)]
    fn equal(self, a: &Core, b: &Core) -> bool {
        equal(a, b)
    }

    #[inline(always)]
    fn masked_equal(self, key: &Core, mask: &Core, value: &Core) -> bool {
        equal(&masked(key, mask), value)
    }

    #[inline(always)]
    fn find(self, bucket: &Bucket, signature: u32) -> u8 {
        (bucket.0.iter().enumerate()).fold(0, |found, (way, slot)| {
            found | u8::from(slot & SIGNATURE_BITS == signature) << way
        })
    }
}

/// Answers as [`Scalar`] does, and counts the times that `subject` answers otherwise.
#[derive(Clone, Copy)]
pub(crate) struct Checked<'a, C> {
    pub subject: C,
    pub disagreements: &'a Cell<u64>,
}

impl<C> Checked<'_, C> {
    fn judge<T: PartialEq>(self, expected: T, got: T) -> T {
        self.disagreements.update(|count| count + u64::from(expected != got));
        expected
    }
}

impl<C: Compare> Compare for Checked<'_, C> {
    fn equal(self, a: &Core, b: &Core) -> bool {
        self.judge(Scalar.equal(a, b), self.subject.equal(a, b))
    }

    fn masked_equal(self, key: &Core, mask: &Core, value: &Core) -> bool {
        self.judge(
            Scalar.masked_equal(key, mask, value),
            self.subject.masked_equal(key, mask, value),
        )
    }

    fn find(self, bucket: &Bucket, signature: u32) -> u8 {
        self.judge(Scalar.find(bucket, signature), self.subject.find(bucket, signature))
    }
}
