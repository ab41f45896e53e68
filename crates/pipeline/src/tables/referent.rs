//! The groups, meters and `tun_metadata` fields that rules use, and the checks that they exist.

use flow::action::LearnTarget;
use flow::{Action, Subfield, Tlv, Tlvs};
use openflow::Error;

use crate::snapshot::BridgeView;

/// Something that rules refer to.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Referent {
    Group(u32),
    Meter(u32),
    /// A `tun_metadata` field.
    Tlv(u8),
    /// Not zero, which most rules have.
    Cookie(u64),
    /// The table and cookie of a `learn` action with `delete_learned`, and of one with a limit.
    Keeps(u8, u64),
    Limits(u8, u64),
}

/// Visits the groups, meters and `tun_metadata` fields that `actions` use.
pub(super) fn for_each_referent(actions: &[Action], mut visit: impl FnMut(Referent)) {
    Action::any(actions, &mut |action| {
        match *action {
            Action::Group(id) => visit(Referent::Group(id)),
            Action::Meter(id) => visit(Referent::Meter(id)),
            Action::Output { .. } => {}
            Action::Learn(ref it) => {
                it.delete_learned.then(|| visit(Referent::Keeps(it.table, it.cookie)));
                (it.limit != 0).then(|| visit(Referent::Limits(it.table, it.cookie)));
                for_each_tlv(action, |index, _| visit(Referent::Tlv(index)));
            }
            _ => for_each_tlv(action, |index, _| visit(Referent::Tlv(index))),
        }
        false
    });
}

/// How many of a field's low bits `tlv` is about.
fn reach(tlv: &Tlv) -> u16 {
    8 * tlv.wire_len() as u16
}

/// Visits each `tun_metadata` field that `action` uses, with how many of its bits it needs.
#[inline]
fn for_each_tlv(action: &Action, mut visit: impl FnMut(u8, u16)) {
    match action {
        Action::SetTlv(tlv) => return visit(tlv.index, reach(tlv)),
        Action::DeleteField(index) => return visit(*index, 0),
        _ => {}
    }
    let mut run = |run: Subfield| {
        if let Some(index) = run.field.tlv_index() {
            visit(index, run.offset + run.width);
        }
    };
    action.for_each_source(&mut run);
    if let Action::Learn(learn) = action {
        for spec in &learn.specs {
            if let LearnTarget::Match(target) | LearnTarget::Load(target) = spec.target {
                run(target);
            }
        }
    }
    action.written_run().into_iter().for_each(run);
}

impl BridgeView {
    /// Checks that the groups, meters and `tun_metadata` fields that `actions` use exist.
    pub fn check_referents(&self, actions: &[Action]) -> Result<(), Error> {
        let (mut result, mut has_tlvs) = (Ok(()), false);
        for_each_referent(actions, |referent| match referent {
            Referent::Group(id) if !self.groups.contains_key(&id) => {
                result = Err(Error::OFPBAC_BAD_OUT_GROUP)
            }
            Referent::Meter(id) if !self.meters.contains_key(&id) => {
                result = Err(Error::OFPMMFC_INVALID_METER)
            }
            Referent::Tlv(_) => has_tlvs = true,
            _ => {}
        });
        if has_tlvs { result.and(self.check_tlv_actions(actions)) } else { result }
    }

    fn check_tlv(&self, index: u8, bits: u16, too_long: Error) -> Result<(), Error> {
        match self.tlvs.iter().find(|mapping| mapping.index == index) {
            Some(mapping) if bits <= 8 * u16::from(mapping.len) => Ok(()),
            Some(_) => Err(too_long),
            None => Err(Error::NXFMFC_INVALID_TLV_FIELD),
        }
    }

    /// Checks that each of `tlvs` is mapped, and to an option that is long enough.
    pub(super) fn check_tlvs(&self, tlvs: &Tlvs) -> Result<(), Error> {
        tlvs.iter().try_for_each(|tlv| {
            self.check_tlv(tlv.index, 8 * tlv.value.significant() as u16, Error::OFPBMC_BAD_VALUE)
        })
    }

    /// The same for the fields that `actions` use.
    pub(super) fn check_tlv_actions(&self, actions: &[Action]) -> Result<(), Error> {
        let mut result = Ok(());
        Action::any(actions, &mut |action| {
            for_each_tlv(action, |index, bits| {
                result = result.and(self.check_tlv(index, bits, Error::OFPBAC_BAD_SET_LEN));
            });
            result.is_err()
        });
        result
    }
}
