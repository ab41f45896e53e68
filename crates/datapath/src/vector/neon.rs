//! The NEON implementations of key extraction and comparison.
#![allow(unsafe_code)]

use std::arch::aarch64::*;

use flow::Key;

use crate::compare::{Bucket, Compare, SIGNATURE_BITS, WAYS};
use crate::key::Core;

/// Proof that the processor has NEON, and is little-endian.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Vector(());

impl Vector {
    pub const NAME: &str = "neon";

    pub fn detect() -> Option<Self> {
        cfg!(all(target_feature = "neon", target_endian = "little")).then_some(Self(()))
    }

    /// All code for aarch64 may use NEON, so `work` needs no compiling of its own.
    #[inline(always)]
    pub fn run<A: ?Sized, B, R>(
        self,
        a: &mut A,
        b: &mut B,
        work: impl FnOnce(&mut A, &mut B) -> R,
    ) -> R {
        work(a, b)
    }

    /// Writes the core of `key`: the `kept` bits of the headers of an IPv4 packet that has `TAG`
    /// bytes of VLAN tag, and then `rest`.
    #[inline(always)]
    pub fn gather<const TAG: usize>(
        self,
        head: &[u8; 64],
        kept: &[u64; 4],
        rest: [u64; 2],
        key: &mut Key,
    ) {
        const { assert!(TAG <= 4) };
        // SAFETY: `self` proves NEON. The loads end within the 64 bytes of `head` and the 32 of
        // `kept`, and the stores cover the first 32 bytes of `key`.
        unsafe {
            let at = |offset: usize| vld1q_u8(head.as_ptr().add(offset));
            let quads = |offset| vreinterpretq_u32_u8(at(offset));
            let pairs = |offset| vreinterpretq_u16_u8(at(offset));
            let link = vreinterpretq_u64_u32(vcopyq_laneq_u32::<3, 3>(quads(0), quads(TAG)));
            // The TCP flags take the place of the IP checksum.
            let network =
                vreinterpretq_u64_u16(vcopyq_laneq_u16::<1, 1>(pairs(22 + TAG), pairs(44 + TAG)));
            let words = key.words.as_mut_ptr();
            vst1q_u64(words, vandq_u64(link, vld1q_u64(kept.as_ptr())));
            vst1q_u64(words.add(2), vandq_u64(network, vld1q_u64(kept.as_ptr().add(2))));
        }
        [key.words[4], key.words[5]] = rest;
    }

    #[inline(always)]
    fn load(self, core: &Core) -> uint64x2x3_t {
        const { assert!(size_of::<Core>() == size_of::<uint64x2x3_t>()) };
        // SAFETY: `self` proves NEON, and the load covers exactly the bytes of `core`.
        unsafe { vld1q_u64_x3(core.as_ptr()) }
    }

    #[inline(always)]
    fn same(self, a: uint64x2x3_t, b: uint64x2x3_t) -> bool {
        // SAFETY: `self` proves NEON.
        unsafe {
            let front = vorrq_u64(veorq_u64(a.0, b.0), veorq_u64(a.1, b.1));
            let different = vreinterpretq_u32_u64(vorrq_u64(front, veorq_u64(a.2, b.2)));
            // One pairwise step brings every set bit into the low half, sooner than a reduction.
            vgetq_lane_u64::<0>(vreinterpretq_u64_u32(vpmaxq_u32(different, different))) == 0
        }
    }
}

impl Compare for Vector {
    #[inline(always)]
    fn equal(self, a: &Core, b: &Core) -> bool {
        self.same(self.load(a), self.load(b))
    }

    #[inline(always)]
    fn masked_equal(self, key: &Core, mask: &Core, value: &Core) -> bool {
        let (key, mask) = (self.load(key), self.load(mask));
        // SAFETY: `self` proves NEON.
        let masked = unsafe {
            uint64x2x3_t(
                vandq_u64(key.0, mask.0),
                vandq_u64(key.1, mask.1),
                vandq_u64(key.2, mask.2),
            )
        };
        self.same(masked, self.load(value))
    }

    #[inline(always)]
    fn find(self, bucket: &Bucket, signature: u32) -> u8 {
        /// NEON cannot collect a bit of each lane, so each keeps a bit of its own and they are summed.
        const BITS: [u8; WAYS] = [1, 2, 4, 8, 16, 32, 64, 128];
        // SAFETY: `self` proves NEON. A bucket is 32 bytes, and `BITS` is 8.
        unsafe {
            let slots = vld1q_u32_x2(bucket.0.as_ptr());
            let equal = |half| {
                let signatures = vandq_u32(half, vdupq_n_u32(SIGNATURE_BITS));
                vreinterpretq_u16_u32(vceqq_u32(signatures, vdupq_n_u32(signature)))
            };
            let ways = vmovn_u16(vuzp1q_u16(equal(slots.0), equal(slots.1)));
            vaddv_u8(vand_u8(ways, vld1_u8(BITS.as_ptr())))
        }
    }
}
