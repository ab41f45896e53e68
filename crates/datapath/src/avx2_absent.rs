//! Stands in for the AVX2 implementations on processors of other families, where none can exist.

use flow::Key;

use crate::compare::{Bucket, Compare};
use crate::key::Core;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Avx2 {}

impl Avx2 {
    pub fn detect() -> Option<Self> {
        None
    }

    pub fn run<A: ?Sized, B, R>(
        self,
        _: &mut A,
        _: &mut B,
        _: impl FnOnce(&mut A, &mut B) -> R,
    ) -> R {
        match self {}
    }

    pub fn extract(self, _: &[u8; 64], _: usize, _: u16, _: &mut Key) -> bool {
        match self {}
    }
}

impl Compare for Avx2 {
    fn equal(self, _: &Core, _: &Core) -> bool {
        match self {}
    }

    fn masked_equal(self, _: &Core, _: &Core, _: &Core) -> bool {
        match self {}
    }

    fn find(self, _: &Bucket, _: u32) -> u8 {
        match self {}
    }
}
