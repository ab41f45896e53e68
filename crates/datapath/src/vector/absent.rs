//! Stands in for the vector code on processors of families that have none here.

use flow::Key;

use crate::compare::{Bucket, Compare};
use crate::key::Core;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Vector {}

impl Vector {
    pub const NAME: &str = "vector";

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

    pub fn gather<const TAG: usize>(self, _: &[u8; 64], _: &[u64; 4], _: [u64; 2], _: &mut Key) {
        match self {}
    }
}

impl Compare for Vector {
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
