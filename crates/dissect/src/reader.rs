//! The cursor that every protocol is read with. It notes each field as it goes, and never leaves the frame.

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};
use std::ops::Range;

use flow::Narrow;

use crate::field::{Fault, Field, Value};

pub(crate) type Result<T = ()> = std::result::Result<T, Fault>;
/// What some numbers mean.
pub(crate) type Names = &'static [(u64, &'static str)];

pub(crate) struct Protocol {
    pub name: &'static str,
    pub title: &'static str,
    /// What a line says of the layer. A word with `{field}` is left out if the field is, and `~`
    /// is a space within a word.
    pub summary: &'static str,
    pub parse: fn(&mut Reader) -> Result<Next>,
}

/// What follows a layer.
#[derive(Clone, Copy)]
pub(crate) enum Next {
    Layer(&'static Protocol),
    /// Bytes that are somebody else's business, if any.
    Payload,
    Unknown(&'static str, u64),
    /// At most padding.
    End,
}

/// What earlier packets have told.
#[derive(Default)]
pub(crate) struct Conversations {
    /// The client and the server of the latest requests. A server answers from any port.
    pub tftp_requests: VecDeque<(SocketAddr, IpAddr)>,
}

/// A layer that follows the present one and all that this carries.
struct Sibling {
    protocol: &'static Protocol,
    bytes: Range<usize>,
    missing: usize,
    is_excerpt: bool,
}

pub(crate) struct Reader<'a> {
    frame: &'a [u8],
    /// In bits. It never passes `end`.
    at: usize,
    end: usize,
    /// How many bytes should follow `end`, by the innermost length so far.
    missing: usize,
    sibling: Option<Sibling>,
    fields: Vec<Field>,
    /// The layer claims more bytes than there are.
    is_cut: bool,
    /// The source and destination of the innermost IP header so far.
    pub addresses: Option<[IpAddr; 2]>,
    /// The rest is expected to stop short, as in a first fragment or an ICMP error.
    pub is_excerpt: bool,
    /// The 802.11 header is padded to a multiple of four bytes.
    pub is_padded: bool,
    pub conversations: &'a mut Conversations,
}

impl<'a> Reader<'a> {
    /// `len` is that of the frame before the capture cut it.
    pub fn new(frame: &'a [u8], len: usize, conversations: &'a mut Conversations) -> Self {
        Self {
            frame,
            at: 0,
            end: frame.len(),
            missing: len.saturating_sub(frame.len()),
            sibling: None,
            fields: Vec::new(),
            is_cut: false,
            addresses: None,
            is_excerpt: false,
            is_padded: false,
            conversations,
        }
    }

    pub fn end_layer(&mut self) -> (Vec<Field>, bool) {
        (std::mem::take(&mut self.fields), std::mem::take(&mut self.is_cut))
    }

    pub fn frame(&self) -> &'a [u8] {
        &self.frame[..self.end]
    }

    pub fn offset(&self) -> usize {
        self.at.div_ceil(8)
    }

    pub fn rest(&self) -> &'a [u8] {
        &self.frame[self.offset()..self.end]
    }

    pub fn is_empty(&self) -> bool {
        self.rest().is_empty()
    }

    pub fn missing(&self) -> usize {
        self.missing
    }

    /// For a layer without a length of its own: marks it if it has run into the cut.
    pub fn note_cut(&mut self) {
        self.is_cut |= self.is_empty() && self.missing > 0;
    }

    /// Leaves out the last `len` bytes of the whole packet, as far as they were captured.
    pub fn drop_trailer(&mut self, len: usize) {
        self.end -= len.saturating_sub(self.missing).min(self.rest().len());
        self.missing = self.missing.saturating_sub(len);
    }

    /// Has `protocol` read on from the offset `start`, once this layer's contents are done.
    pub fn add_sibling(&mut self, protocol: &'static Protocol, start: usize) {
        let (bytes, missing, is_excerpt) = (start..self.end, self.missing, self.is_excerpt);
        self.sibling =
            (!bytes.is_empty()).then_some(Sibling { protocol, bytes, missing, is_excerpt });
    }

    pub fn enter_sibling(&mut self) -> Option<&'static Protocol> {
        let Sibling { protocol, bytes, missing, is_excerpt } = self.sibling.take()?;
        (self.at, self.end) = (8 * bytes.start, bytes.end);
        (self.missing, self.is_excerpt) = (missing, is_excerpt);
        Some(protocol)
    }

    /// Ends this layer and all later ones `len` bytes after the offset `start`.
    pub fn limit(&mut self, start: usize, len: u64) -> Result {
        let end = start.saturating_add(len.saturate::<usize>());
        if end < self.offset() {
            return Err(Fault::Malformed("its length is less than its header"));
        }
        self.is_cut |= end > self.end && !self.is_excerpt;
        self.missing = end.saturating_sub(self.end);
        self.end = self.end.min(end);
        Ok(())
    }

    /// Has `body` read the next `len` bytes, and goes on after them.
    pub fn within<T>(&mut self, len: u64, body: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let (outer, end) = (self.end, self.offset().saturating_add(len.saturate::<usize>()));
        self.end = outer.min(end);
        let missing = std::mem::take(&mut self.missing);
        let outcome = body(self);
        (self.at, self.end, self.missing) = (8 * self.end, outer, missing);
        match outcome {
            _ if end > outer => Err(Fault::Truncated),
            Err(Fault::Truncated) => Err(Fault::Malformed("a part is too short for its kind")),
            outcome => outcome,
        }
    }

    /// Has `body` read anew the `len` bytes at the offset `start`, which were noted as `name`.
    pub fn reread(
        &mut self,
        name: &str,
        (start, len): (usize, u64),
        body: impl FnOnce(&mut Self) -> Result,
    ) -> Result {
        self.fields.retain(|field| field.name != name);
        let at = self.at;
        self.at = at.min(8 * start);
        let outcome = self.within(len, body);
        self.at = at;
        outcome
    }

    pub fn add(&mut self, name: &'static str, value: Value) {
        self.fields.push(Field { name, value });
    }

    /// Reads a big-endian number of at most 64 bits, and notes nothing.
    pub fn bits(&mut self, count: usize) -> Result<u64> {
        if self.at + count > 8 * self.end {
            return Err(Fault::Truncated);
        }
        let bit = |at: usize| u64::from(self.frame[at / 8] >> (7 - at % 8) & 1);
        let number = (self.at..self.at + count).fold(0, |number, at| number << 1 | bit(at));
        self.at += count;
        Ok(number)
    }

    /// What [`Self::bits`] would read.
    pub fn peek(&mut self, count: usize) -> Result<u64> {
        self.bits(count).inspect(|_| self.at -= count)
    }

    pub fn take(&mut self, len: u64) -> Result<&'a [u8]> {
        let bytes = self.rest().get(..len.saturate::<usize>()).ok_or(Fault::Truncated)?;
        self.at = 8 * (self.offset() + bytes.len());
        Ok(bytes)
    }

    pub fn take_rest(&mut self) -> &'a [u8] {
        let rest = self.rest();
        self.at = 8 * self.end;
        rest
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        self.take(N as u64)?.try_into().or(Err(Fault::Truncated))
    }

    pub fn little_endian(&mut self, bytes: u64) -> Result<u64> {
        Ok(self.take(bytes)?.iter().rev().fold(0, |number, byte| number << 8 | u64::from(*byte)))
    }

    pub fn number(&mut self, name: &'static str, bits: usize) -> Result<u64> {
        self.bits(bits).inspect(|number| self.add(name, Value::Number(*number)))
    }

    /// Reads numbers of these widths. Those without a name are passed over.
    pub fn numbers(&mut self, fields: &[(&'static str, usize)]) -> Result {
        fields.iter().try_for_each(|&(name, bits)| {
            if name.is_empty() { self.bits(bits) } else { self.number(name, bits) }.map(drop)
        })
    }

    pub fn hex(&mut self, name: &'static str, bits: usize) -> Result<u64> {
        self.bits(bits).inspect(|number| self.add(name, Value::Hex(*number, bits.div_ceil(4))))
    }

    pub fn named(&mut self, name: &'static str, bits: usize, names: Names) -> Result<u64> {
        self.bits(bits).inspect(|number| self.add_named(name, *number, names))
    }

    pub fn add_named(&mut self, name: &'static str, number: u64, names: Names) {
        let meaning = names.iter().find(|(known, _)| *known == number);
        self.add(
            name,
            meaning.map_or(Value::Number(number), |it| Value::Named(number, it.1.into())),
        );
    }

    /// Reads a set of bits, of which `names` has some.
    pub fn flags(&mut self, name: &'static str, bits: usize, names: Names) -> Result<u64> {
        let number = self.bits(bits)?;
        let set = Vec::from_iter(names.iter().filter(|it| it.0 & number != 0).map(|it| it.1));
        let text = if set.is_empty() { "none".to_owned() } else { set.join("+") };
        self.add(name, Value::Named(number, text));
        Ok(number)
    }

    pub fn mac(&mut self, name: &'static str) -> Result {
        self.array().map(|mac| self.add(name, Value::Mac(mac)))
    }

    pub fn ipv4(&mut self, name: &'static str) -> Result<IpAddr> {
        self.array::<4>().map(IpAddr::from).inspect(|address| self.add(name, Value::Ip(*address)))
    }

    pub fn ipv6(&mut self, name: &'static str) -> Result<IpAddr> {
        self.array::<16>().map(IpAddr::from).inspect(|address| self.add(name, Value::Ip(*address)))
    }

    /// Notes nothing if `len` is zero.
    pub fn bytes(&mut self, name: &'static str, len: u64) -> Result {
        if len > 0 {
            let bytes = self.take(len)?;
            self.add(name, Value::Bytes(bytes.into()));
        }
        Ok(())
    }

    pub fn rest_as_bytes(&mut self, name: &'static str) -> Result {
        self.bytes(name, self.rest().len() as u64)
    }

    pub fn rest_as_text(&mut self, name: &'static str) -> Result {
        let text = self.take_rest();
        self.add(name, Value::Text(text.into()));
        Ok(())
    }

    /// Reads text that ends with a zero byte.
    pub fn string(&mut self, name: &'static str) -> Result {
        let len = self.rest().iter().position(|byte| *byte == 0).ok_or(Fault::Truncated)?;
        self.within(len as u64, |reader| reader.rest_as_text(name))?;
        self.take(1).map(drop)
    }

    /// Reads `item` until nothing is left. It must take at least one byte.
    pub fn each<T>(&mut self, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result {
        while !self.is_empty() {
            item(self)?;
        }
        self.note_cut();
        Ok(())
    }
}

/// What is left of `len` after a header of `header` bytes.
pub(crate) fn after(len: u64, header: u64) -> Result<u64> {
    len.checked_sub(header).ok_or(Fault::Malformed("a length is less than its header"))
}
