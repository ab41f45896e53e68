//! Changes that are collected and then made at once.

use openflow::{BundleAdd, BundleControl, BundleFlags, BundleStep, Change, Error, Message, Result};

use super::Session;

/// The most open bundles of one connection.
const MAX_BUNDLES: usize = 64;
/// The most memory that all of them hold.
const MAX_BYTES: usize = 2 << 30;
/// How much of a request an error must quote.
const QUOTED: usize = 64;
/// What a change holds besides its actions or packet, for which the length of its request stands.
const OVERHEAD: usize = size_of::<Change>() + QUOTED;

#[derive(Default)]
struct Bundle {
    id: u32,
    flags: BundleFlags,
    is_closed: bool,
    changes: Vec<Change>,
    /// The start of each change's request, padded with zeros.
    quotes: Vec<[u8; QUOTED]>,
    bytes: usize,
}

#[derive(Default)]
pub struct Bundles(Vec<Bundle>);

impl Bundles {
    fn position(&self, id: u32) -> Result<usize> {
        self.0.iter().position(|bundle| bundle.id == id).ok_or(Error::OFPBFC_BAD_ID)
    }

    fn take(&mut self, id: u32) -> Result<Bundle> {
        Ok(self.0.swap_remove(self.position(id)?))
    }

    /// Opening a bundle twice discards it.
    fn open(&mut self, id: u32, flags: BundleFlags) -> Result<()> {
        if self.take(id).is_ok() {
            return Err(Error::OFPBFC_BAD_ID);
        }
        if self.0.len() >= MAX_BUNDLES {
            return Err(Error::OFPBFC_OUT_OF_BUNDLES);
        }
        self.0.push(Bundle { id, flags, ..Bundle::default() });
        Ok(())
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
            self.open(id, flags)?;
        }
        let bundle = self.extend(id, flags, OVERHEAD + request.len())?;
        let quoted = request.len().min(QUOTED);
        bundle.quotes.push_mut([0; QUOTED])[..quoted].copy_from_slice(&request[..quoted]);
        bundle.changes.push(change);
        Ok(())
    }
}

impl Session {
    pub(super) fn control_bundle(&mut self, request: BundleControl) -> Result<Message> {
        let BundleControl { id, step, flags } = request;
        let step = match step {
            BundleStep::OpenRequest => {
                self.bundles.open(id, flags).map(|()| BundleStep::OpenReply)?
            }
            BundleStep::CloseRequest => {
                self.bundles.extend(id, flags, 0)?.is_closed = true;
                BundleStep::CloseReply
            }
            BundleStep::CommitRequest => {
                self.commit(id, flags).map(|()| BundleStep::CommitReply)?
            }
            BundleStep::DiscardRequest => {
                self.bundles.take(id).map(|_| BundleStep::DiscardReply)?
            }
            _ => return Err(Error::OFPBFC_BAD_TYPE),
        };
        Ok(Message::BundleControl(BundleControl { id, step, flags: BundleFlags::empty() }))
    }

    fn commit(&mut self, id: u32, flags: BundleFlags) -> Result<()> {
        let bundle = self.bundles.take(id)?;
        if bundle.flags != flags {
            return Err(Error::OFPBFC_BAD_FLAGS);
        }
        self.hub.change(|bridge| Ok(bridge.apply(bundle.changes)))?.map_err(|(position, error)| {
            let quote = &bundle.quotes[position];
            self.refuse(openflow::first_message(quote).ok().flatten().unwrap_or(quote), error);
            Error::OFPBFC_MSG_FAILED
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn short_requests_count_for_the_memory_that_they_hold() {
        let mut bundles = Bundles(vec![Bundle { bytes: MAX_BYTES - 10_000, ..Bundle::default() }]);
        let accepted = (0..).take_while(|_| bundles.add(BundleAdd::default(), &[0; 56]).is_ok());
        assert!((1..=10_000 / size_of::<Change>()).contains(&accepted.count()));
        assert!(bundles.0.is_empty());
    }
}
