//! Matches, in the four formats that they have had.

pub mod fixed;
pub mod oxm;

use flow::text::{MatchText, Names};
use flow::{Match, Version};

use super::bytes::{Put, Reader};
use super::coder::{Coder, Length, Side};
use crate::Result;
use crate::error::Error;
use fixed::FixedMatch;
pub use oxm::{CookieFilter, Strictness};

const STANDARD: u16 = 0;
const OXM: u16 = 1;

/// Drops the terms that lack their prerequisites, and logs that. If there were any, returns the
/// match as it was.
#[inline]
pub fn normalize_aloud(matching: &mut Match) -> Option<Box<Match>> {
    let before = matching.clone();
    matching.normalize().then(|| {
        tracing::info!(target: "ofp_match", "normalization changed ofp_match, details:");
        tracing::info!(target: "ofp_match", " pre: {}", MatchText(&before, Names::NONE));
        tracing::info!(target: "ofp_match", "post: {}", MatchText(matching, Names::NONE));
        Box::new(before)
    })
}

impl Coder<'_> {
    /// The match of a standard message.
    #[inline]
    pub fn standard_match(&mut self, matching: &mut Match, strictness: Strictness) -> Result<()> {
        let version = self.version();
        match (&mut self.side, version) {
            (Side::Read(reader), Version::V10) => {
                FixedMatch::OF10.read(reader, matching)?;
                if strictness != Strictness::Verbatim {
                    normalize_aloud(matching);
                }
            }
            (Side::Read(reader), _) => {
                reader.short = Error::OFPBMC_BAD_LEN;
                match reader.element(true)? {
                    (OXM, entries) => oxm::read_match(entries, matching, None, strictness)?,
                    (STANDARD, mut body) if body.rest.len() == FixedMatch::OF11.len => {
                        FixedMatch::OF11.read(&mut body, matching)?;
                        matching.normalize();
                    }
                    (STANDARD, _) => return Err(Error::OFPBMC_BAD_LEN),
                    _ => return Err(Error::OFPBMC_BAD_TYPE),
                }
                reader.short = Error::OFPBRC_BAD_LEN;
            }
            (Side::Write(writer), Version::V10) => FixedMatch::OF10.write(matching, writer.out),
            (Side::Write(writer), Version::V11) => {
                writer.out.element(STANDARD, true, |out| FixedMatch::OF11.write(matching, out));
            }
            (Side::Write(writer), _) => {
                writer.out.element(OXM, true, |out| oxm::write_match(matching, version, out));
            }
        }
        Ok(())
    }

    /// A standard match whose length is also in an earlier field, which a reader has no use for.
    pub fn noted_match(&mut self, length: Length, matching: &mut Match) -> Result<()> {
        let start = self.mark();
        self.standard_match(matching, Strictness::Strict)?;
        self.repeat_length(start, length);
        Ok(())
    }

    /// The match of a Nicira message, whose length came earlier, and its padding.
    pub fn nx_match(
        &mut self,
        length: Length,
        matching: &mut Match,
        cookie: Option<CookieFilter>,
        strictness: Strictness,
    ) -> Result<()> {
        let start = self.mark();
        self.measured(start, length, |coder| {
            match &mut coder.side {
                Side::Read(reader) => {
                    let entries = Reader::new(reader.take_rest(), Error::OFPBMC_BAD_LEN);
                    oxm::read_match(entries, matching, cookie, strictness)?;
                }
                Side::Write(writer) => {
                    oxm::write_match(matching, Version::V10, writer.out);
                    cookie.into_iter().for_each(|cookie| cookie.write(writer.out));
                }
            }
            Ok(())
        })?;
        self.align(start)
    }
}
