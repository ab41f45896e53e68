//! The table that ties Geneve options to `tun_metadata` fields.

use std::sync::Arc;

use flow::action::LearnTarget;
use flow::{Action, Subfield, Tlv, Tlvs};
use openflow::{Error, MAX_TLV_SPACE, RemovalReason, TlvCommand, TlvMapping, TlvMod};

use super::index::Referent;
use super::{Bridge, BridgeMut};
use crate::journal::Restorable;
use crate::snapshot::BridgeView;
use crate::tag::Subject;

/// How many of a field's low bits `tlv` is about.
fn reach(tlv: &Tlv) -> u16 {
    8 * tlv.wire_len() as u16
}

/// Visits each `tun_metadata` field that `action` uses, with how many of its bits it needs.
#[inline]
pub(super) fn for_each_tlv(action: &Action, mut visit: impl FnMut(u8, u16)) {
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

impl Bridge {
    pub fn tlv_mappings(&self) -> &[TlvMapping] {
        &self.view.tlvs
    }

    fn uses_tlv(&self, index: u8) -> bool {
        self.index.as_ref().is_none_or(|it| it.uses(Referent::Tlv(index)) > 0)
    }
}

impl BridgeView {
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

impl BridgeMut<'_> {
    /// No transaction may be under way.
    pub fn modify_tlvs(&mut self, TlvMod { command, mappings }: TlvMod) -> Result<(), Error> {
        let old = Arc::clone(&self.view.tlvs);
        let is_restored =
            |it: &TlvMapping| self.tally.restored.contains(&Restorable::Tlv(it.index));
        let (mut table, mut restored) = (old.to_vec(), Vec::new());
        if command == TlvCommand::Add {
            // The request succeeds if it would without the restored mappings. Those stay that fit.
            restored.extend(table.extract_if(.., |it| is_restored(it)));
            mappings.into_iter().try_for_each(|mapping| add(&mut table, mapping))?;
            restored.retain(|mapping| add(&mut table, *mapping).is_ok());
        } else {
            let goes = |old: &mut TlvMapping| {
                command == TlvCommand::Clear || mappings.iter().any(|it| it.index == old.index)
            };
            if table.extract_if(.., goes).any(|gone| self.uses_tlv(gone.index)) {
                return Err(Error::NXTTMFC_INVALID_TLV_DEL);
            }
            restored.extend(table.iter().copied().filter(is_restored));
        }
        for mapping in old.iter().filter(|it| !restored.contains(it)) {
            self.bridge.tally.restored.remove(&Restorable::Tlv(mapping.index));
        }
        table.sort_by_key(|mapping| mapping.index);
        // The rules for a mapping that has had to give way would take another option for theirs.
        for gone in old.iter().filter(|it| command == TlvCommand::Add && !table.contains(it)) {
            self.transact(&[], |transaction| {
                transaction.remove_referrers(Referent::Tlv(gone.index), RemovalReason::Delete);
                Ok::<_, Error>(())
            })?;
        }
        self.bridge.view_mut().tlvs = table.into();
        self.publish(&[Subject::Bridge.change(self.id())]);
        self.record_settings();
        Ok(())
    }
}

fn add(table: &mut Vec<TlvMapping>, new: TlvMapping) -> Result<(), Error> {
    if table.iter().any(|old| old.index == new.index) {
        return Err(Error::NXTTMFC_ALREADY_MAPPED);
    }
    if table.iter().any(|old| (old.class, old.kind) == (new.class, new.kind)) {
        return Err(Error::NXTTMFC_DUP_ENTRY);
    }
    let used: u32 = table.iter().chain([&new]).map(|mapping| u32::from(mapping.len)).sum();
    if used > MAX_TLV_SPACE {
        return Err(Error::NXTTMFC_TABLE_FULL);
    }
    table.push(new);
    Ok(())
}
