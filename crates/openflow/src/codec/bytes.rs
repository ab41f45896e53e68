//! Big-endian reading and writing.

use flow::Narrow;

use crate::Result;
use crate::error::Error;

/// An unsigned integer on the wire.
pub trait Number: Copy + Default {
    fn read(reader: &mut Reader) -> Result<Self>;
    fn write(self, out: &mut Vec<u8>);
}

macro_rules! numbers {
    ($($number:ty),*) => {$(
        impl Number for $number {
            #[inline]
            fn read(reader: &mut Reader) -> Result<Self> {
                reader.array().map(Self::from_be_bytes)
            }

            #[inline]
            fn write(self, out: &mut Vec<u8>) {
                out.extend_from_slice(&self.to_be_bytes());
            }
        }
    )*};
}

numbers!(u8, u16, u32, u64);

/// The bytes that are left of a message or of a part of one.
#[derive(Clone, Copy)]
pub struct Reader<'a> {
    pub rest: &'a [u8],
    /// The error for running out of bytes.
    pub short: Error,
}

impl<'a> Reader<'a> {
    pub fn new(rest: &'a [u8], short: Error) -> Self {
        Self { rest, short }
    }

    #[inline]
    pub fn take(&mut self, len: usize) -> Result<&'a [u8]> {
        let (taken, rest) = self.rest.split_at_checked(len).ok_or(self.short)?;
        self.rest = rest;
        Ok(taken)
    }

    pub fn take_rest(&mut self) -> &'a [u8] {
        std::mem::take(&mut self.rest)
    }

    #[inline]
    pub fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let (taken, rest) = self.rest.split_first_chunk().ok_or(self.short)?;
        self.rest = rest;
        Ok(*taken)
    }

    #[inline]
    pub fn get<T: Number>(&mut self) -> Result<T> {
        T::read(self)
    }

    /// Reads a number of `len` bytes, at most 16.
    #[inline]
    pub fn wide(&mut self, len: usize) -> Result<u128> {
        Ok(self.take(len)?.iter().fold(0, |value, byte| value << 8 | u128::from(*byte)))
    }

    /// Reads a type, a length that counts both, and a body. Padding to eight bytes follows if
    /// `padded`; otherwise the length is itself a multiple of eight.
    #[inline]
    pub fn element(&mut self, padded: bool) -> Result<(u16, Self)> {
        let (kind, len) = (self.get()?, usize::from(self.get::<u16>()?));
        if len < 4 || !padded && padding(len) != 0 {
            return Err(self.short);
        }
        let body = Self { rest: self.take(len - 4)?, ..*self };
        self.take(padding(len))?;
        Ok((kind, body))
    }
}

/// How many bytes bring `len` to a multiple of eight.
pub fn padding(len: usize) -> usize {
    len.wrapping_neg() % 8
}

pub trait Put {
    fn put(&mut self, number: impl Number) -> &mut Self;
    fn zeros(&mut self, len: usize) -> &mut Self;
    /// Appends the low `len` bytes of `value`.
    fn wide(&mut self, value: u128, len: usize) -> &mut Self;
    /// Appends what [`Reader::element`] reads. A body too long for the length field also makes
    /// the message too long, which is where that is caught.
    fn element(&mut self, kind: u16, padded: bool, body: impl FnOnce(&mut Self));
}

impl Put for Vec<u8> {
    fn put(&mut self, number: impl Number) -> &mut Self {
        number.write(self);
        self
    }

    fn zeros(&mut self, len: usize) -> &mut Self {
        self.resize(self.len() + len, 0);
        self
    }

    fn wide(&mut self, value: u128, len: usize) -> &mut Self {
        self.extend_from_slice(&value.to_be_bytes()[16 - len..]);
        self
    }

    fn element(&mut self, kind: u16, padded: bool, body: impl FnOnce(&mut Self)) {
        let start = self.len();
        body(self.put(kind).zeros(2));
        let len = self.len() - start;
        self.zeros(padding(len));
        set_length(self, start + 2, if padded { len } else { len + padding(len) });
    }
}

pub fn set_length(out: &mut [u8], at: usize, len: usize) {
    out[at..at + 2].copy_from_slice(&len.saturate::<u16>().to_be_bytes());
}
