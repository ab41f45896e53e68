//! Finds where each JSON object ends, looking at every byte once.

use std::io;

use super::malformed;

pub const MAX_MESSAGE: usize = 64 << 20;
pub const MAX_DEPTH: usize = 100;
/// Buffers shrink to this after a large message.
pub(super) const IDLE_CAPACITY: usize = 64 << 10;

#[derive(Default)]
pub struct Framer {
    buffer: Vec<u8>,
    /// Where the current message begins.
    start: usize,
    scanned: usize,
    depth: usize,
    in_string: bool,
    escaped: bool,
    /// Messages may be longer than [`MAX_MESSAGE`].
    pub(super) is_unlimited: bool,
}

impl Framer {
    pub fn push(&mut self, bytes: &[u8]) {
        if self.start > 0 {
            self.buffer.drain(..self.start);
            self.buffer.shrink_to(IDLE_CAPACITY);
            self.scanned -= self.start;
            self.start = 0;
        }
        self.buffer.extend_from_slice(bytes);
    }

    /// The text of the next message, if all of it has arrived.
    pub fn take(&mut self) -> io::Result<Option<&[u8]>> {
        while let Some(&byte) = self.buffer.get(self.scanned) {
            self.scanned += 1;
            if self.scanned - self.start > MAX_MESSAGE && !self.is_unlimited {
                return Err(malformed(format!("message is longer than {MAX_MESSAGE} bytes")));
            }
            if self.ends_message(byte)? {
                let start = std::mem::replace(&mut self.start, self.scanned);
                return Ok(Some(&self.buffer[start..self.scanned]));
            }
        }
        Ok(None)
    }

    pub(super) fn untaken(&self) -> &[u8] {
        &self.buffer[self.start..]
    }

    fn ends_message(&mut self, byte: u8) -> io::Result<bool> {
        match byte {
            _ if self.escaped => self.escaped = false,
            b'\\' if self.in_string => self.escaped = true,
            _ if self.in_string => self.in_string = byte != b'"',
            _ if self.depth == 0 && byte.is_ascii_whitespace() => self.start = self.scanned,
            _ if self.depth == 0 && byte != b'{' => {
                return Err(malformed("message is not a JSON object"));
            }
            b'"' => self.in_string = true,
            b'{' | b'[' if self.depth == MAX_DEPTH => {
                return Err(malformed(format!("message is nested deeper than {MAX_DEPTH} levels")));
            }
            b'{' | b'[' => self.depth += 1,
            b'}' | b']' => {
                self.depth -= 1;
                return Ok(self.depth == 0);
            }
            _ => {}
        }
        Ok(false)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn splits_messages_however_they_arrive() {
        let input = br#" {"a":"}\"\\"}{"b":[{}]}  {"c"#;
        for size in 1..input.len() {
            let (mut framer, mut found) = (Framer::default(), Vec::new());
            for piece in input.chunks(size) {
                framer.push(piece);
                while let Some(text) = framer.take().unwrap() {
                    found.push(String::from_utf8(text.to_vec()).unwrap());
                }
            }
            assert_eq!(found, [r#"{"a":"}\"\\"}"#, r#"{"b":[{}]}"#]);
        }
    }

    #[test]
    fn refuses_other_values_and_deep_nesting() {
        for input in ["[]".to_owned(), "}".to_owned(), "{".repeat(MAX_DEPTH + 1)] {
            let mut framer = Framer::default();
            framer.push(input.as_bytes());
            assert!(framer.take().is_err(), "{input}");
        }
    }
}
