//! Replies that may be too long to encode at once.

use openflow::{Envelope, Message, Protocol, Result};

use super::Session;

/// How many rules, buckets or meters are encoded before the connection must drain.
const ITEMS_PER_PART: usize = 4096;

/// The part of a reply that is still to be sent.
pub struct Dump {
    /// Gives the next part, and says whether another follows.
    next_part: Box<dyn FnMut() -> (Message, bool)>,
    protocol: Protocol,
    xid: u32,
}

impl Session {
    /// Sends the first part. `weight` tells how many items one counts for.
    pub(super) fn start_dump<T: 'static>(
        &mut self,
        request: &Envelope,
        items: impl Iterator<Item = T> + 'static,
        weight: fn(&T) -> usize,
        reply: fn(Vec<T>) -> Message,
    ) -> Result<()> {
        let mut items = items.peekable();
        let next_part = Box::new(move || {
            let (mut part, mut total) = (Vec::new(), 0);
            while let Some(item) = items.next_if(|_| total < ITEMS_PER_PART) {
                total += weight(&item);
                part.push(item);
            }
            (reply(part), items.peek().is_some())
        });
        self.send_part(Dump {
            next_part,
            protocol: request.reply_protocol(),
            xid: request.header.xid,
        })
    }

    /// Sends more of a long reply. Until this returns false, no other request may be executed.
    #[inline]
    pub fn resume(&mut self) -> bool {
        let Some(dump) = self.dump.take() else { return false };
        _ = self.send_part(dump);
        self.release_events();
        true
    }

    fn send_part(&mut self, mut dump: Dump) -> Result<()> {
        let (part, more) = (dump.next_part)();
        self.peer.write(|output| part.encode_part(dump.protocol, dump.xid, more, output))?;
        self.dump = more.then_some(dump);
        Ok(())
    }

    /// Lets the updates that have waited for a monitor's first reply go, once that is over.
    pub(super) fn release_events(&self) {
        if self.dump.is_none() {
            self.peer.hold_events(false);
        }
    }
}
