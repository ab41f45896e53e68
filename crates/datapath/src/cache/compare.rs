//! The comparisons that lookups are made of.

use std::cell::Cell;

use super::{Bucket, SIGNATURE_BITS};
use crate::key::{Core, masked};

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
