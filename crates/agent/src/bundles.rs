//! Changes that are collected and then made at once.

use megaflow::Millis;
use openflow::{BundleAdd, BundleFlags, Change, Error, Header, Result};
use switch::{Blocks, Changes};

/// The most open bundles of one connection.
const MAX_BUNDLES: usize = 64;
/// The most memory that all of them hold.
const MAX_BYTES: usize = 2 << 30;
/// How much of a request an error must quote.
const HEAD_LEN: usize = 64;
/// What a change holds besides its actions or packet, for which the length of its request stands.
const OVERHEAD: usize = size_of::<Change>() + HEAD_LEN;

/// The start of a request, padded with zeros.
pub struct RequestHead([u8; HEAD_LEN]);

impl RequestHead {
    #[inline]
    fn of(request: &[u8]) -> Self {
        let (mut head, len) = ([0; HEAD_LEN], request.len().min(HEAD_LEN));
        head[..len].copy_from_slice(&request[..len]);
        Self(head)
    }

    #[inline]
    pub fn xid(&self) -> u32 {
        Header::parse(&self.0).map_or(0, |header| header.xid)
    }

    pub fn bytes(&self) -> &[u8] {
        openflow::first_message(&self.0).ok().flatten().unwrap_or(&self.0)
    }
}

pub struct Bundle {
    id: u32,
    pub flags: BundleFlags,
    is_closed: bool,
    pub changes: Changes,
    /// One for each change.
    pub heads: Blocks<RequestHead>,
    /// The request that opened it.
    pub opening: RequestHead,
    bytes: usize,
    /// The first tick after its last use, so that using it needs no look at the clock.
    idle_since: Option<Millis>,
}

#[derive(Default)]
pub struct Bundles(Vec<Bundle>);

impl Bundles {
    fn position(&self, id: u32) -> Result<usize> {
        self.0.iter().position(|bundle| bundle.id == id).ok_or(Error::OFPBFC_BAD_ID)
    }

    pub fn take(&mut self, id: u32) -> Result<Bundle> {
        Ok(self.0.swap_remove(self.position(id)?))
    }

    /// Opening a bundle twice discards it.
    pub fn open(&mut self, id: u32, flags: BundleFlags, request: &[u8]) -> Result<()> {
        if self.take(id).is_ok() {
            return Err(Error::OFPBFC_BAD_ID);
        }
        if self.0.len() >= MAX_BUNDLES {
            return Err(Error::OFPBFC_OUT_OF_BUNDLES);
        }
        self.0.push(Bundle {
            id,
            flags,
            is_closed: false,
            changes: Changes::default(),
            heads: Blocks::default(),
            opening: RequestHead::of(request),
            bytes: 0,
            idle_since: None,
        });
        Ok(())
    }

    pub fn close(&mut self, id: u32, flags: BundleFlags) -> Result<()> {
        self.extend(id, flags, 0).map(|bundle| bundle.is_closed = true)
    }

    /// Removes and returns the bundles that have not been used for `timeout`.
    pub fn expire(&mut self, now: Millis, timeout: Millis) -> Vec<Bundle> {
        self.0
            .extract_if(.., |it| now.saturating_sub(*it.idle_since.get_or_insert(now)) >= timeout)
            .collect()
    }

    /// The bundle, if it can take `bytes` more. If it cannot, it is discarded.
    #[inline]
    fn extend(&mut self, id: u32, flags: BundleFlags, bytes: usize) -> Result<&mut Bundle> {
        let total: usize = self.0.iter().map(|bundle| bundle.bytes).sum();
        let position = self.position(id)?;
        let error = match &self.0[position] {
            bundle if bundle.is_closed => Error::OFPBFC_BUNDLE_CLOSED,
            bundle if bundle.flags != flags => Error::OFPBFC_BAD_FLAGS,
            _ if total + bytes > MAX_BYTES => Error::OFPBFC_MSG_TOO_MANY,
            _ => {
                self.0[position].bytes += bytes;
                self.0[position].idle_since = None;
                return Ok(&mut self.0[position]);
            }
        };
        self.0.swap_remove(position);
        Err(error)
    }

    /// Adds the change that `request` asks for, opening the bundle if need be.
    #[inline]
    pub fn add(
        &mut self,
        BundleAdd { id, flags, change }: BundleAdd,
        request: &[u8],
    ) -> Result<()> {
        if self.position(id).is_err() {
            self.open(id, flags, request)?;
        }
        let bundle = self.extend(id, flags, OVERHEAD + request.len())?;
        bundle.changes.push(change);
        bundle.heads.push(RequestHead::of(request));
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn short_requests_count_for_the_memory_that_they_hold() {
        let mut bundles = Bundles::default();
        bundles.open(0, BundleFlags::empty(), &[]).unwrap();
        bundles.0[0].bytes = MAX_BYTES - 10_000;
        let accepted = (0..).take_while(|_| bundles.add(BundleAdd::default(), &[0; 56]).is_ok());
        assert!((1..=10_000 / size_of::<Change>()).contains(&accepted.count()));
        assert!(bundles.0.is_empty());
    }
}
