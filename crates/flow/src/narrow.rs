//! Conversions to a smaller integer that say what happens to a value that does not fit.
//!
//! The crates that read bytes from outside forbid lossy `as` casts. Where such a value may be too
//! large they use `try_from` and report an error; for everything else they use these.
#![expect(clippy::cast_possible_truncation, clippy::cast_possible_wrap, clippy::cast_sign_loss)]

pub trait Narrow: Copy {
    /// The low bits, on purpose: one field of a wider word, part of a hash, a counter that wraps.
    #[inline(always)]
    fn low<T: FromLowBits<Self>>(self) -> T {
        T::from_low_bits(self)
    }

    /// For a value that the code has already bounded. It costs nothing in a release build; debug
    /// builds, and so all tests and fuzzing, check the bound.
    #[inline(always)]
    #[track_caller]
    fn narrow<T: FromLowBits<Self>>(self) -> T {
        debug_assert!(T::try_from(self).is_ok(), "a bounded value does not fit its type");
        T::from_low_bits(self)
    }

    /// The value, or the largest `T` if it does not fit.
    #[inline]
    fn saturate<T: FromLowBits<Self>>(self) -> T {
        T::try_from(self).unwrap_or(T::MAX)
    }
}

/// What [`Narrow`] can convert an `S` to.
pub trait FromLowBits<S>: TryFrom<S> {
    const MAX: Self;
    fn from_low_bits(source: S) -> Self;
}

macro_rules! conversions {
    ($($source:ty => $($target:ty),*;)*) => {$(
        impl Narrow for $source {}
        $(impl FromLowBits<$source> for $target {
            const MAX: Self = Self::MAX;

            #[inline(always)]
            fn from_low_bits(source: $source) -> Self {
                source as Self
            }
        })*
    )*};
}

conversions! {
    u16 => u8;
    u32 => u8, u16;
    u64 => u8, u16, u32, usize;
    u128 => u8, u16, u32, u64;
    usize => u8, u16, u32, i32;
    i32 => u8, u16, i16, usize;
    i64 => i32;
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_conversion_treats_a_large_value_in_its_own_way() {
        assert_eq!((0x1_0002_u32.low::<u16>(), 0x1_0002_u32.saturate::<u16>()), (2, u16::MAX));
        let narrowed = std::panic::catch_unwind(|| 0x1_0002_u32.narrow::<u16>());
        assert_eq!(narrowed.is_err(), cfg!(debug_assertions));
    }
}
