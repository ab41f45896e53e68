//! The requests that change the bridge, alone or in bundles.

use flow::Narrow;
use flow::{Key, PortNo, slot};
use openflow::*;
use switch::Refusal;

use super::Session;

/// The checks and corrections of a change that decoding cannot make.
#[inline]
fn validate(change: &mut Change) -> Result<()> {
    match change {
        // Only a deletion filters by output; in other requests controllers leave anything there.
        Change::Flow(request) if !request.command.is_delete() => {
            request.selector.out_port = PortNo::ANY
        }
        Change::PacketOut(request) if request.buffer_id == NO_BUFFER => {
            let mut key = Key::ZERO;
            let kind = request.metadata.get(slot::PACKET_TYPE).low::<u32>();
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
        validate(change)
    }

    #[inline]
    pub(super) async fn change(&self, mut change: Change, xid: u32) -> Result<()> {
        self.admit(&mut change)?;
        let copy = self.copy_to_forward(&change, xid);
        self.tables.apply(change).await?;
        copy.into_iter().for_each(|copy| self.manager.forward(&self.peer, &copy));
        Ok(())
    }

    pub(super) async fn change_meter(&self, request: MeterMod, xid: u32) -> Result<()> {
        self.tables.modify_meter(request.clone()).await?;
        self.manager
            .forward(&self.peer, &RequestForward { xid, request: Forwarded::Meter(request) });
        Ok(())
    }

    fn is_forwarding_wanted(&self) -> bool {
        self.manager.peers().iter().any(|peer| peer.wants(AsyncKind::RequestForward, 0))
    }

    #[inline]
    fn copy_to_forward(&self, change: &Change, xid: u32) -> Option<RequestForward> {
        let Change::Group(request) = change else { return None };
        let copy = || RequestForward { xid, request: Forwarded::Group(request.clone()) };
        self.is_forwarding_wanted().then(copy)
    }

    #[inline]
    pub(super) fn add_to_bundle(&self, mut add: BundleAdd, envelope: &Envelope) -> Result<()> {
        self.admit(&mut add.change)?;
        self.peer.bundles.borrow_mut().add(add, envelope.bundled().unwrap_or_default())
    }

    pub(super) async fn control_bundle(
        &self,
        request: BundleControl,
        bytes: &[u8],
    ) -> Result<Message> {
        let BundleControl { id, step, flags } = request;
        let bundles = || self.peer.bundles.borrow_mut();
        let step = match step {
            BundleStep::OpenRequest => {
                bundles().open(id, flags, bytes).map(|()| BundleStep::OpenReply)
            }
            BundleStep::CloseRequest => bundles().close(id, flags).map(|()| BundleStep::CloseReply),
            BundleStep::CommitRequest => {
                self.commit(id, flags).await.map(|()| BundleStep::CommitReply)
            }
            BundleStep::DiscardRequest => bundles().take(id).map(|_| BundleStep::DiscardReply),
            _ => Err(Error::OFPBFC_BAD_TYPE),
        }?;
        Ok(Message::BundleControl(BundleControl { id, step, flags: BundleFlags::empty() }))
    }

    async fn commit(&self, id: u32, flags: BundleFlags) -> Result<()> {
        let bundle = self.peer.bundles.borrow_mut().take(id)?;
        if bundle.flags != flags {
            return Err(Error::OFPBFC_BAD_FLAGS);
        }
        let mut copies = Vec::new();
        if self.is_forwarding_wanted() {
            let all = bundle.changes.iter().zip(bundle.heads.iter());
            copies
                .extend(all.filter_map(|(change, head)| self.copy_to_forward(change, head.xid())));
        }
        if let Err(Refusal { change, error }) = self.tables.apply_all(bundle.changes).await {
            let head = change.and_then(|number| bundle.heads.get(number)).ok_or(error)?;
            self.peer.refuse(&self.manager.name, head.bytes(), error);
            return Err(Error::OFPBFC_MSG_FAILED);
        }
        copies.iter().for_each(|copy| self.manager.forward(&self.peer, copy));
        self.peer.acknowledges.set(true);
        Ok(())
    }
}
