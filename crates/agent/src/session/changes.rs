//! The requests that change the bridge, alone or in bundles.

use flow::{Key, PortNo, slot};
use openflow::*;

use super::Session;

/// Does for a change what decoding cannot.
#[inline]
fn vet(change: &mut Change) -> Result<()> {
    match change {
        // Only a deletion filters by output; in other requests controllers leave anything there.
        Change::Flow(request) if !request.command.is_delete() => {
            request.selector.out_port = PortNo::ANY
        }
        Change::PacketOut(request) if request.buffer_id == NO_BUFFER => {
            let mut key = Key::ZERO;
            let kind = request.metadata.get(slot::PACKET_TYPE) as u32;
            if !packet::extract(
                &packet::framed(&request.packet, flow::PacketType(kind)),
                0,
                slot::VLAN.len(),
                &mut key,
            ) {
                return Err(Error::OFPBRC_BAD_PACKET);
            }
            key.set(slot::PACKET_TYPE, kind);
            check_actions(&request.actions, &key, ALL_TABLES)?;
        }
        _ => {}
    }
    Ok(())
}

impl Session {
    #[inline]
    fn admit(&self, change: &mut Change) -> Result<()> {
        if let Change::Flow(request) = change {
            self.peer.flow_mods.borrow_mut().count(request.command);
        }
        vet(change)
    }

    #[inline]
    pub(super) fn change(&self, mut change: Change, xid: u32) -> Result<()> {
        self.admit(&mut change)?;
        let copy = self.copy_to_forward(&change, xid);
        self.hub.change(|bridge| bridge.apply_one(change))?;
        copy.into_iter().for_each(|copy| self.hub.forward(&self.peer, &copy));
        Ok(())
    }

    pub(super) fn change_meter(&self, request: MeterMod, xid: u32) -> Result<()> {
        self.hub.change(|bridge| bridge.modify_meter(request.clone()))?;
        self.hub.forward(&self.peer, &RequestForward { xid, request: Forwarded::Meter(request) });
        Ok(())
    }

    #[inline]
    fn copy_to_forward(&self, change: &Change, xid: u32) -> Option<RequestForward> {
        let Change::Group(request) = change else { return None };
        let is_wanted =
            self.hub.peers().iter().any(|peer| peer.wants(AsyncKind::RequestForward, 0));
        is_wanted.then(|| RequestForward { xid, request: Forwarded::Group(request.clone()) })
    }

    #[inline]
    pub(super) fn add_to_bundle(&self, mut add: BundleAdd, envelope: &Envelope) -> Result<()> {
        self.admit(&mut add.change)?;
        self.peer.bundles.borrow_mut().add(add, envelope.bundled().unwrap_or_default())
    }

    pub(super) fn control_bundle(&self, request: BundleControl, bytes: &[u8]) -> Result<Message> {
        let BundleControl { id, step, flags } = request;
        let bundles = || self.peer.bundles.borrow_mut();
        let step = match step {
            BundleStep::OpenRequest => {
                bundles().open(id, flags, bytes).map(|()| BundleStep::OpenReply)
            }
            BundleStep::CloseRequest => bundles().close(id, flags).map(|()| BundleStep::CloseReply),
            BundleStep::CommitRequest => self.commit(id, flags).map(|()| BundleStep::CommitReply),
            BundleStep::DiscardRequest => bundles().take(id).map(|_| BundleStep::DiscardReply),
            _ => Err(Error::OFPBFC_BAD_TYPE),
        }?;
        Ok(Message::BundleControl(BundleControl { id, step, flags: BundleFlags::empty() }))
    }

    fn commit(&self, id: u32, flags: BundleFlags) -> Result<()> {
        let bundle = self.peer.bundles.borrow_mut().take(id)?;
        if bundle.flags != flags {
            return Err(Error::OFPBFC_BAD_FLAGS);
        }
        let (mut copies, mut latest) = (Vec::new(), None);
        let changes = bundle.into_changes().map(|(change, quote)| {
            copies.extend(self.copy_to_forward(&change, quote.xid()));
            latest = Some(quote);
            change
        });
        if let Err(error) = self.hub.change(|bridge| Ok(bridge.apply(changes)))? {
            latest.iter().for_each(|quote| self.peer.refuse(&self.hub.name, quote.bytes(), error));
            return Err(Error::OFPBFC_MSG_FAILED);
        }
        copies.iter().for_each(|copy| self.hub.forward(&self.peer, copy));
        self.peer.acknowledges.set(true);
        Ok(())
    }
}
