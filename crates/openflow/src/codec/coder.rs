//! One description of a layout serves both directions.
//!
//! A layout is a function that presents each part of a value to a [`Coder`] in wire order. A
//! reading coder fills the parts in; a writing coder appends them.

use std::time::Duration;

use bitflags::Flags;
use flow::{Narrow, PortNo, Version};

use super::bytes::{Number, Put, Reader, padding, set_length};
use super::header::{Form, MAX_MESSAGE, set_more};
use crate::check::ensure;
use crate::error::Error;
use crate::protocol::Protocol;
use crate::{Counts, Result};

pub enum Side<'a> {
    Read(Reader<'a>),
    Write(Writer<'a>),
}

pub struct Writer<'a> {
    pub out: &'a mut Vec<u8>,
    /// Where the current message starts in `out`.
    pub start: usize,
}

pub struct Coder<'a> {
    pub side: Side<'a>,
    pub protocol: Protocol,
    pub form: &'static Form,
    pub xid: u32,
}

/// A place in a message.
#[derive(Clone, Copy)]
pub struct Mark(usize);

/// A 16-bit length field: its value when reading, its place when writing.
#[derive(Clone, Copy)]
pub struct Length(usize);

impl Coder<'_> {
    #[inline]
    pub fn reads(&self) -> bool {
        matches!(self.side, Side::Read(_))
    }

    #[inline]
    pub fn version(&self) -> Version {
        self.protocol.version
    }

    #[inline]
    pub fn since(&self, version: Version) -> bool {
        self.protocol.version >= version
    }

    /// Whether the message is a vendor's counterpart of a standard one.
    #[inline]
    pub fn is_extension(&self) -> bool {
        self.form.id.vendor != 0
    }

    /// Fails with `error` if a message being read does not meet `condition`.
    pub fn expect(&self, condition: bool, error: Error) -> Result<()> {
        ensure(condition || !self.reads(), error)
    }

    #[inline]
    pub fn number<T: Number>(&mut self, value: &mut T) -> Result<()> {
        match &mut self.side {
            Side::Read(reader) => *value = reader.get()?,
            Side::Write(writer) => value.write(writer.out),
        }
        Ok(())
    }

    #[inline]
    pub fn numbers<T: Number, const N: usize>(&mut self, values: [&mut T; N]) -> Result<()> {
        values.into_iter().try_for_each(|value| self.number(value))
    }

    /// Writes `value`, or reads a number in its place; returns what is on the wire.
    #[inline]
    pub fn exchange<T: Number>(&mut self, mut value: T) -> Result<T> {
        self.number(&mut value).map(|()| value)
    }

    /// An enum; `unknown` is the error for a number that it lacks.
    #[inline]
    pub fn choice<W, T>(&mut self, value: &mut T, unknown: Error) -> Result<()>
    where
        W: Number,
        T: Copy + Into<W> + TryFrom<W>,
    {
        *value = T::try_from(self.exchange((*value).into())?).map_err(|_| unknown)?;
        Ok(())
    }

    /// Flags, of which only the `known` ones pass.
    pub fn flags<T: Flags<Bits: Number> + Copy>(&mut self, value: &mut T, known: T) -> Result<()> {
        let bits = self.exchange(value.intersection(known).bits())?;
        *value = T::from_bits_retain(bits).intersection(known);
        Ok(())
    }

    #[inline]
    pub fn pad(&mut self, len: usize) -> Result<()> {
        match &mut self.side {
            Side::Read(reader) => _ = reader.take(len)?,
            Side::Write(writer) => _ = writer.out.zeros(len),
        }
        Ok(())
    }

    /// Pads what began at `start` to a multiple of eight bytes.
    pub fn align(&mut self, start: Mark) -> Result<()> {
        self.pad(padding(self.mark().0.abs_diff(start.0)))
    }

    pub fn bytes(&mut self, value: &mut [u8]) -> Result<()> {
        match &mut self.side {
            Side::Read(reader) => value.copy_from_slice(reader.take(value.len())?),
            Side::Write(writer) => writer.out.extend_from_slice(value),
        }
        Ok(())
    }

    /// All the bytes that are left.
    pub fn rest(&mut self, value: &mut Vec<u8>) -> Result<()> {
        match &mut self.side {
            Side::Read(reader) => *value = reader.take_rest().into(),
            Side::Write(writer) => writer.out.extend_from_slice(value),
        }
        Ok(())
    }

    /// How many bytes are left to read; zero when writing.
    pub fn unread(&self) -> usize {
        if self.reads() { self.mark().0 } else { 0 }
    }

    pub fn skip_rest(&mut self) -> Result<()> {
        self.pad(self.unread())
    }

    /// A string in `len` bytes, the last of which is always NUL.
    pub fn text(&mut self, value: &mut String, len: usize) -> Result<()> {
        match &mut self.side {
            Side::Read(reader) => {
                let mut pieces = reader.take(len)?[..len - 1].split(|byte| *byte == 0);
                *value = String::from_utf8_lossy(pieces.next().unwrap_or_default()).into();
            }
            Side::Write(writer) => {
                let kept = value.floor_char_boundary(len - 1);
                writer.out.extend_from_slice(&value.as_bytes()[..kept]);
                writer.out.zeros(len - kept);
            }
        }
        Ok(())
    }

    /// A port number of the version's width; `unknown` is the error for one out of range.
    #[inline]
    pub fn port(&mut self, port: &mut PortNo, unknown: Error) -> Result<()> {
        if self.since(Version::V11) {
            self.wide_port(port, unknown)
        } else {
            self.number(&mut port.0)
        }
    }

    #[inline]
    pub fn wide_port(&mut self, port: &mut PortNo, unknown: Error) -> Result<()> {
        *port = PortNo::from_wide(self.exchange(port.wide())?).ok_or(unknown)?;
        Ok(())
    }

    /// A port number, padded to `len` bytes.
    pub fn padded_port(&mut self, port: &mut PortNo, len: usize) -> Result<()> {
        self.port(port, Error::OFPBAC_BAD_OUT_PORT)?;
        self.pad(len - if self.since(Version::V11) { 4 } else { 2 })
    }

    pub fn counts(&mut self, counts: &mut Counts) -> Result<()> {
        self.numbers([&mut counts.packets, &mut counts.bytes])
    }

    pub fn duration(&mut self, duration: &mut Duration) -> Result<()> {
        let seconds = self.exchange(u32::try_from(duration.as_secs()).unwrap_or(u32::MAX))?;
        *duration = Duration::new(seconds.into(), self.exchange(duration.subsec_nanos())?);
        Ok(())
    }

    /// A duration that is all ones when unknown.
    pub fn optional_duration(&mut self, duration: &mut Option<Duration>) -> Result<()> {
        let both = |known: Duration| known.as_secs() << 32 | u64::from(known.subsec_nanos());
        let both = self.exchange(duration.map_or(u64::MAX, both))?;
        *duration =
            (both >> 32 != u32::MAX.into()).then(|| Duration::new(both >> 32, both.low::<u32>()));
        Ok(())
    }

    #[inline]
    pub fn mark(&self) -> Mark {
        Mark(match &self.side {
            Side::Read(reader) => reader.rest.len(),
            Side::Write(writer) => writer.out.len(),
        })
    }

    /// A length field, for [`Self::measured`].
    #[inline]
    pub fn length(&mut self) -> Result<Length> {
        let place = self.mark().0;
        let value = self.exchange(0u16)?;
        Ok(Length(if self.reads() { value.into() } else { place }))
    }

    /// Runs `body` as the end of the part that began at `start` and whose size is in `length`.
    /// Bytes of the part that `body` does not read are skipped.
    #[inline]
    pub fn measured(
        &mut self,
        start: Mark,
        length: Length,
        body: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<()> {
        let mut after: &[u8] = &[];
        if let Side::Read(reader) = &mut self.side {
            let left = length.0.checked_sub(start.0 - reader.rest.len()).ok_or(reader.short)?;
            let part = reader.take(left)?;
            after = std::mem::replace(&mut reader.rest, part);
        }
        body(self)?;
        match &mut self.side {
            Side::Read(reader) => reader.rest = after,
            Side::Write(Writer { out, .. }) => {
                let len = out.len() - start.0;
                set_length(out, length.0, len);
            }
        }
        Ok(())
    }

    /// When writing, fills in `length` from the header of the element that began at `start`.
    pub fn repeat_length(&mut self, start: Mark, length: Length) {
        if let Side::Write(writer) = &mut self.side {
            writer.out.copy_within(start.0 + 2..start.0 + 4, length.0);
        }
    }

    /// A part that starts with its own length.
    pub fn record(&mut self, body: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        let (start, length) = (self.mark(), self.length()?);
        self.measured(start, length, body)
    }

    /// Items up to the end of the current part.
    pub fn list<T: Default>(
        &mut self,
        items: &mut Vec<T>,
        mut layout: impl FnMut(&mut Self, &mut T) -> Result<()>,
    ) -> Result<()> {
        if !self.reads() {
            return items.iter_mut().try_for_each(|item| layout(self, item));
        }
        while self.unread() > 0 {
            layout(self, items.push_mut(T::default()))?;
        }
        Ok(())
    }

    /// The entries of a multipart reply, continued in further messages as needed. An entry that
    /// fits in no message is left out, so that it does not hide all the others.
    pub fn entries<T: Default>(
        &mut self,
        entries: &mut Vec<T>,
        layout: impl FnMut(&mut Self, &mut T) -> Result<()>,
    ) -> Result<()> {
        self.divisible_entries(entries, |_| None, layout)
    }

    /// As [`Self::entries`], but one that fits in no message is sent as several. `halve` takes the
    /// second half off an entry, unless it cannot be divided.
    pub fn divisible_entries<T: Default>(
        &mut self,
        entries: &mut Vec<T>,
        halve: impl Fn(&mut T) -> Option<T>,
        mut layout: impl FnMut(&mut Self, &mut T) -> Result<()>,
    ) -> Result<()> {
        let body = self.mark().0;
        let header_len = match &self.side {
            Side::Read(_) => return self.list(entries, layout),
            Side::Write(writer) => body - writer.start,
        };
        let mut halves = Vec::new();
        self.list(entries, |coder, entry| {
            loop {
                let entry_start = coder.mark().0;
                layout(coder, entry)?;
                let Side::Write(writer) = &mut coder.side else { return Ok(()) };
                if header_len + writer.out.len() - entry_start > MAX_MESSAGE
                    && let Some(second) = halve(entry)
                {
                    writer.out.truncate(entry_start);
                    halves.push(second);
                    continue;
                }
                writer.split_if_full(header_len, entry_start);
                let Some(next) = halves.pop() else { return Ok(()) };
                *entry = next;
            }
        })
    }

    /// Properties up to the end of the current part. Writes one of each type in `kinds`.
    pub fn properties(
        &mut self,
        kinds: impl IntoIterator<Item = u16>,
        mut layout: impl FnMut(&mut Self, u16) -> Result<()>,
    ) -> Result<()> {
        let mut property = |coder: &mut Self, kind: u16| {
            let (start, kind, length) = (coder.mark(), coder.exchange(kind)?, coder.length()?);
            coder.measured(start, length, |coder| layout(coder, kind))?;
            coder.align(start)
        };
        if !self.reads() {
            return kinds.into_iter().try_for_each(|kind| property(self, kind));
        }
        while self.unread() > 0 {
            property(self, 0).map_err(|error| match error {
                Error::OFPBRC_BAD_LEN => Error::OFPBPC_BAD_LEN,
                other => other,
            })?;
        }
        Ok(())
    }
}

/// The type of a property whose body starts with a vendor's id and a subtype.
pub const EXPERIMENTER: u16 = 0xffff;

/// The types, of those given, whose condition holds.
pub fn present<const N: usize>(kinds: [(u16, bool); N]) -> impl Iterator<Item = u16> {
    kinds.into_iter().filter_map(|(kind, is_present)| is_present.then_some(kind))
}

impl Writer<'_> {
    /// Moves the last entry into a message of its own if it overflows the current one.
    fn split_if_full(&mut self, header_len: usize, entry_start: usize) {
        if self.out.len() - self.start <= MAX_MESSAGE {
            return;
        }
        let entry = self.out.split_off(entry_start);
        if header_len + entry.len() > MAX_MESSAGE {
            tracing::warn!(
                target: "ofp_flow",
                "Flow exceeded the maximum flow statistics reply size and was excluded from the response set"
            );
        } else {
            self.out.extend_from_within(self.start..self.start + header_len);
            self.out.extend(entry);
            set_length(self.out, self.start + 2, entry_start - self.start);
            set_more(&mut self.out[self.start..]);
            self.start = entry_start;
        }
    }
}
