//! The AVX2 implementations of key extraction and comparison.
#![allow(unsafe_code)]

use std::arch::x86_64::*;

use flow::Key;

use crate::compare::{Bucket, Compare, SIGNATURE_BITS};
use crate::key::Core;

const TCP: usize = 1;
const UDP: usize = 2;

/// By IP protocol, the row of the tables below; zero for those that the scalar code handles.
static KINDS: [u8; 256] = {
    let mut kinds = [0; 256];
    (kinds[6], kinds[17]) = (TCP as u8, UDP as u8);
    kinds
};

/// By what may be a TCP data offset, the shortest IP packet that holds the transport header.
static SHORTEST: [[u32; 16]; 4] = {
    let mut shortest = [[u32::MAX; 16]; 4];
    shortest[UDP] = [28; 16];
    let mut offset = 5;
    while offset < 16 {
        shortest[TCP][offset] = 20 + 4 * offset as u32;
        offset += 1;
    }
    shortest
};

/// The bits of the gathered headers that belong in the key. The IP version makes way for the
/// fragment bits, and only TCP has flags.
static KEPT: [[u64; 4]; 4] = {
    let mut kept = [[u64::MAX, !(0xff << 48), !(0xffff << 16), u64::MAX]; 4];
    kept[TCP][2] = !(0xf0 << 16);
    kept
};

/// Proof that the processor has AVX2 and the bit instructions that came with it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Avx2(());

impl Avx2 {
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

    /// Extracts the key of a whole TCP or UDP packet over IPv4 without options, with at most one
    /// VLAN tag. Returns false for any other frame.
    #[inline(always)]
    pub fn extract(self, head: &[u8; 64], len: usize, in_port: u16, key: &mut Key) -> bool {
        const PLAIN_IPV4: u32 = u32::from_le_bytes([0x08, 0x00, 0x45, 0]);
        let starts = |at: usize| {
            u32::from_le_bytes([head[at], head[at + 1], head[at + 2], head[at + 3]]) & 0xff_ffff
        };
        if starts(12) == PLAIN_IPV4 {
            self.extract_ipv4::<0>(head, len, in_port, key)
        } else {
            head[12..14] == [0x81, 0x00]
                && starts(16) == PLAIN_IPV4
                && self.extract_ipv4::<4>(head, len, in_port, key)
        }
    }

    #[inline(always)]
    fn extract_ipv4<const TAG: usize>(
        self,
        head: &[u8; 64],
        len: usize,
        in_port: u16,
        key: &mut Key,
    ) -> bool {
        let ip = &head[14 + TAG..];
        let total = usize::from(u16::from_be_bytes([ip[2], ip[3]]));
        let fragmented = u16::from_be_bytes([ip[6], ip[7]]) & 0x3fff != 0;
        // Tables stand in for branches on the protocol, which real traffic makes unpredictable.
        let kind = usize::from(KINDS[usize::from(ip[9])]) % KEPT.len();
        if fragmented
            || total < SHORTEST[kind][usize::from(ip[32] >> 4)] as usize
            || 14 + TAG + total > len
        {
            return false;
        }
        let tag = if TAG == 0 {
            0
        } else {
            u32::from_le_bytes([head[12], head[13], head[14] | 0x10, head[15]])
        };
        key.clear_extension();
        // SAFETY: `self` proves AVX2. The loads end within the 64 bytes of `head` and the 32 of a
        // row of `KEPT`, and the stores cover the first 48 bytes of `key`.
        unsafe {
            let at = |offset: usize| _mm_loadu_si128(head.as_ptr().add(offset).cast());
            let link = if TAG == 0 { at(0) } else { _mm_blend_epi32::<0b1000>(at(0), at(TAG)) };
            // The TCP flags take the place of the IP checksum.
            let network = _mm_blend_epi16::<0b10>(at(22 + TAG), at(44 + TAG));
            let kept = _mm256_loadu_si256(KEPT[kind].as_ptr().cast());
            let words = key.words.as_mut_ptr();
            _mm256_storeu_si256(
                words.cast(),
                _mm256_and_si256(_mm256_set_m128i(network, link), kept),
            );
            _mm_storeu_si128(
                words.add(4).cast(),
                _mm_set_epi64x(tag.into(), in_port.to_be().into()),
            );
        }
        true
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

impl Compare for Avx2 {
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
