//! Changes to what translation knows of one bridge.

use std::ops::Deref;
use std::sync::Arc;

use flow::PortNo;
use megaflow::{Change, Millis};
use openflow::{Error, PacketIn};
use pipeline::in_band::{InBand, InBandSettings};
use pipeline::mac;
use pipeline::mirror::{MAX_MIRRORS, MirrorSettings, Mirrors};
use pipeline::snapshot::{Behaviour, BridgeView, Interest, PortView};
use pipeline::tag::Subject;
use pipeline::translate::{Continuation, Job, Metadata};

use crate::dataplane::Dataplane;

/// A bridge's view, with the means to publish it. Every change is in force when its method returns.
pub struct ViewMut<'a> {
    pub(crate) shared: &'a mut Arc<BridgeView>,
    pub(crate) dataplane: &'a mut Dataplane,
}

impl Deref for ViewMut<'_> {
    type Target = BridgeView;

    fn deref(&self) -> &BridgeView {
        self.shared
    }
}

impl ViewMut<'_> {
    pub(crate) fn now(&self) -> Millis {
        self.dataplane.clock.now()
    }

    /// A private copy, which packets meet after the next [`Self::publish`].
    pub(crate) fn draft(&mut self) -> &mut BridgeView {
        Arc::make_mut(self.shared)
    }

    pub(crate) fn publish(&mut self, changes: &[Change]) {
        self.dataplane.snapshot.bridges.insert_mut(self.shared.id, Arc::clone(self.shared));
        self.dataplane.publish(changes);
    }

    /// Makes a change, and invalidates the megaflows that depend on `subject`.
    pub(crate) fn edit(&mut self, subject: Subject, edit: impl FnOnce(&mut BridgeView)) {
        edit(self.draft());
        self.publish(&[subject.change(self.id)]);
    }

    pub(crate) fn edit_behaviour(&mut self, edit: impl FnOnce(&mut Behaviour)) {
        let mut behaviour = self.behaviour.clone();
        edit(&mut behaviour);
        if behaviour != self.behaviour {
            self.edit(Subject::Bridge, |view| view.behaviour = behaviour);
        }
    }

    pub(crate) fn edit_port(&mut self, number: PortNo, edit: impl FnOnce(&mut PortView)) {
        let Some(old) = self.ports.get(&number) else { return };
        let (mut port, mut changes) = (old.clone(), Vec::new());
        edit(&mut port);
        if port != *old {
            self.draft().put_port(number, Some(port), &mut changes);
            self.publish(&changes);
        }
    }

    pub fn edit_macs<R>(&mut self, edit: impl FnOnce(&mut mac::Writer) -> R) -> R {
        let mut changes = Vec::new();
        let result = self.macs.edit(&mut changes, edit);
        self.dataplane.invalidate(&changes);
        result
    }

    /// Forgets the stations behind a port that has gone. Other bridges forget them too: those of a
    /// guest that has moved were learned by a way that no longer leads to it.
    pub(crate) fn forget_stations(&mut self, port: PortNo) {
        let (gone, mut changes) = (self.edit_macs(|macs| macs.remove_port(port)), Vec::new());
        for bridge in self.dataplane.snapshot.bridges.values().filter(|_| !gone.is_empty()) {
            bridge.macs.edit(&mut changes, |macs| gone.iter().for_each(|it| macs.unlearn(*it)));
        }
        self.dataplane.invalidate(&changes);
    }

    pub fn set_interest(&mut self, interest: Interest) {
        if interest != self.interest {
            self.edit(Subject::Interest, |view| view.interest = interest);
        }
    }

    /// Replaces the mirrors with the first [`MAX_MIRRORS`] of `wanted`.
    pub fn set_mirrors(&mut self, wanted: &[MirrorSettings]) {
        let old = self.mirrors.as_ref().map_or(&[][..], |mirrors| &mirrors.list);
        if !old.iter().map(|mirror| &mirror.settings).eq(wanted.iter().take(MAX_MIRRORS)) {
            let mirrors = (!wanted.is_empty()).then(|| Arc::new(Mirrors::new(wanted, old)));
            self.edit(Subject::Bridge, |view| view.mirrors = mirrors);
        }
    }

    pub fn set_in_band(&mut self, settings: InBandSettings) {
        let wanted = Some(settings).filter(|settings| !settings.remotes.is_empty());
        if self.in_band.as_ref().map(|old| &old.settings) != wanted.as_ref() {
            let in_band = wanted.map(|settings| Arc::new(InBand::new(settings, self.now())));
            self.edit(Subject::Bridge, |view| view.in_band = in_band);
        }
    }

    /// Carries on with a packet that `controller(pause)` has sent away.
    pub fn resume(&mut self, paused: PacketIn) -> Result<(), Error> {
        let metadata = Metadata { key: paused.metadata, tlvs: paused.tlvs };
        let rest = Continuation::from_bytes(self.id, metadata, &paused.continuation)?;
        self.dataplane.inject(&paused.packet, Job::Resume(Box::new(rest)));
        Ok(())
    }
}
