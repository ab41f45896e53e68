//! The AVX2 implementations of key extraction and comparison.
#![allow(unsafe_code)]

use std::arch::x86_64::*;

use flow::Key;

use crate::compare::{Bucket, Compare, SIGNATURE_BITS};
use crate::key::Core;

/// Proof that the processor has AVX2 and the bit instructions that came with it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Vector(());

impl Vector {
    pub const NAME: &str = "avx2";

    pub fn detect() -> Option<Self> {
        let present = is_x86_feature_detected!("avx2")
            && is_x86_feature_detected!("bmi1")
            && is_x86_feature_detected!("bmi2")
            && is_x86_feature_detected!("popcnt");
        present.then_some(Self(()))
    }

    /// Compiles `work`, and whatever is inlined into it, for these instructions. Unlike what a
    /// closure captures, `a` and `b` are known not to overlap, so their fields stay in registers.
    #[inline(always)]
    pub fn run<A: ?Sized, B, R>(
        self,
        a: &mut A,
        b: &mut B,
        work: impl FnOnce(&mut A, &mut B) -> R,
    ) -> R {
        #[target_feature(enable = "avx2,bmi1,bmi2,popcnt")]
        fn enabled<A: ?Sized, B, R>(
            a: &mut A,
            b: &mut B,
            work: impl FnOnce(&mut A, &mut B) -> R,
        ) -> R {
            work(a, b)
        }
        // SAFETY: `self` proves that the features are present.
        unsafe { enabled(a, b, work) }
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
        // SAFETY: `self` proves AVX2. The loads end within the 64 bytes of `head` and the 32 of
        // `kept`, and the stores cover the first 48 bytes of `key`.
        unsafe {
            let at = |offset: usize| _mm_loadu_si128(head.as_ptr().add(offset).cast());
            let link = if TAG == 0 { at(0) } else { _mm_blend_epi32::<0b1000>(at(0), at(TAG)) };
            // The TCP flags take the place of the IP checksum.
            let network = _mm_blend_epi16::<0b10>(at(22 + TAG), at(44 + TAG));
            let kept = _mm256_loadu_si256(kept.as_ptr().cast());
            let words = key.words.as_mut_ptr();
            _mm256_storeu_si256(
                words.cast(),
                _mm256_and_si256(_mm256_set_m128i(network, link), kept),
            );
            _mm_storeu_si128(
                words.add(4).cast(),
                _mm_set_epi64x(rest[1].cast_signed(), rest[0].cast_signed()),
            );
        }
    }

    /// The core as a long vector and a short one.
    #[inline(always)]
    fn load(self, core: &Core) -> (__m256i, __m128i) {
        // SAFETY: `self` proves AVX2, and the two loads cover exactly the 48 bytes of `core`.
        unsafe {
            (_mm256_loadu_si256(core.as_ptr().cast()), _mm_loadu_si128(core.as_ptr().add(4).cast()))
        }
    }
}

impl Compare for Vector {
    #[inline(always)]
    fn equal(self, a: &Core, b: &Core) -> bool {
        let (a, b) = (self.load(a), self.load(b));
        // SAFETY: `self` proves AVX2.
        unsafe {
            let tail = _mm256_zextsi128_si256(_mm_xor_si128(a.1, b.1));
            let different = _mm256_or_si256(_mm256_xor_si256(a.0, b.0), tail);
            _mm256_testz_si256(different, different) == 1
        }
    }

    #[inline(always)]
    fn masked_equal(self, key: &Core, mask: &Core, value: &Core) -> bool {
        let (key, mask, value) = (self.load(key), self.load(mask), self.load(value));
        // SAFETY: `self` proves AVX2.
        unsafe {
            let front = _mm256_xor_si256(_mm256_and_si256(key.0, mask.0), value.0);
            let tail = _mm_xor_si128(_mm_and_si128(key.1, mask.1), value.1);
            let different = _mm256_or_si256(front, _mm256_zextsi128_si256(tail));
            _mm256_testz_si256(different, different) == 1
        }
    }

    #[inline(always)]
    fn find(self, bucket: &Bucket, signature: u32) -> u8 {
        // SAFETY: `self` proves AVX2, and a bucket is 32 bytes.
        unsafe {
            let slots = _mm256_loadu_si256(bucket.0.as_ptr().cast());
            let signatures = _mm256_and_si256(slots, _mm256_set1_epi32(SIGNATURE_BITS as i32));
            let equal = _mm256_cmpeq_epi32(signatures, _mm256_set1_epi32(signature as i32));
            _mm256_movemask_ps(_mm256_castsi256_ps(equal)) as u8
        }
    }
}
