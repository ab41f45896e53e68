//! The table that ties Geneve options to `tun_metadata` fields.

use std::collections::BTreeSet;

use openflow::{Error, MAX_TLV_SPACE, TlvCommand, TlvMapping, TlvMod};

/// The mappings after `request`, by ascending index. `restored` has the fields whose mappings are only
/// from the journal; those that the request touches are taken out of it.
pub(super) fn modified(
    old: &[TlvMapping],
    TlvMod { command, mappings }: TlvMod,
    restored: &mut BTreeSet<u8>,
    is_used: impl Fn(u8) -> bool,
) -> Result<Vec<TlvMapping>, Error> {
    let mut table = old.to_vec();
    if command == TlvCommand::Add {
        // The request succeeds if it would without the restored mappings. Those stay that fit.
        let mut aside = Vec::from_iter(table.extract_if(.., |it| restored.contains(&it.index)));
        mappings.into_iter().try_for_each(|mapping| add(&mut table, mapping))?;
        aside.retain(|mapping| add(&mut table, *mapping).is_ok());
        *restored = aside.iter().map(|mapping| mapping.index).collect();
    } else {
        let goes = |old: &mut TlvMapping| {
            command == TlvCommand::Clear || mappings.iter().any(|it| it.index == old.index)
        };
        if table.extract_if(.., goes).any(|gone| is_used(gone.index)) {
            return Err(Error::NXTTMFC_INVALID_TLV_DEL);
        }
        restored.retain(|index| table.iter().any(|it| it.index == *index));
    }
    table.sort_by_key(|mapping| mapping.index);
    Ok(table)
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
