//! Compares the vector comparisons with the scalar ones. `extract` does so for extraction.

use std::array;

use fastrand::Rng;

use super::Vector;
use crate::compare::{Bucket, Compare, SIGNATURE_BITS, Scalar, WAYS};
use crate::key::{Core, masked};

fn vector() -> Option<Vector> {
    let vector = Vector::detect();
    if vector.is_none() {
        assert!(std::env::var_os("CI").is_none(), "CI needs AVX2 or NEON");
        eprintln!("SKIPPED: this processor has neither AVX2 nor NEON");
    }
    vector
}

#[test]
fn every_bit_of_a_key_counts_as_in_the_scalar_code() {
    let Some(vector) = vector() else { return };
    let rng = &mut Rng::with_seed(1);
    for _ in 0..20 {
        let [key, mask]: [Core; 2] = array::from_fn(|_| array::from_fn(|_| rng.u64(..)));
        let value = masked(&key, &mask);
        assert!(vector.equal(&key, &key) && vector.masked_equal(&key, &mask, &value));
        for bit in 0..64 * key.len() {
            let flip = |mut core: Core| {
                core[bit / 64] ^= 1 << (bit % 64);
                core
            };
            assert!(!vector.equal(&key, &flip(key)), "bit {bit}");
            for [key, mask, value] in
                [[flip(key), mask, value], [key, flip(mask), value], [key, mask, flip(value)]]
            {
                let expected = Scalar.masked_equal(&key, &mask, &value);
                assert_eq!(vector.masked_equal(&key, &mask, &value), expected, "bit {bit}");
            }
        }
    }
}

#[test]
fn every_set_of_ways_is_found_as_by_the_scalar_code() {
    let Some(vector) = vector() else { return };
    let rng = &mut Rng::with_seed(2);
    for ways in (0..=u8::MAX).cycle().take(20 << WAYS) {
        let signature = rng.u32(..) & SIGNATURE_BITS;
        let bucket = Bucket(array::from_fn(|way| {
            let other =
                u32::from(ways >> way & 1 == 0) << rng.u32(SIGNATURE_BITS.trailing_zeros()..32);
            signature ^ other | rng.u32(..) & !SIGNATURE_BITS
        }));
        assert_eq!([vector.find(&bucket, signature), Scalar.find(&bucket, signature)], [ways; 2]);
    }
}
