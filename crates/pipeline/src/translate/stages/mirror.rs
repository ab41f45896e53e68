//! Which packets a mirror must see, and when it must see one again.

use flow::{Action, Field, PackedMatch, slot};

use crate::translate::packet_state::fields::Fields;

/// Reads no further than the first word that differs. A field's prerequisites lie in earlier words,
/// so the megaflow never matches a field without them.
pub fn passes(fields: &mut Fields, filter: &PackedMatch) -> bool {
    filter.is_catch_all()
        || (!filter.has_tlvs() || filter.tlvs().covers(&fields.now.tlvs))
            && fields.search(|key, known| {
                filter.terms().all(|(word, term)| {
                    known.words[word] |= term.mask;
                    term.mismatch(key.words[word]) == 0
                })
            })
}

/// A rewritten packet may be another one, such as a reply, which no mirror has seen yet. Like
/// NORMAL, rules that only change VLAN tags carry the same packet on.
#[inline(never)]
pub fn makes_another_packet(fields: &mut Fields, action: &Action) -> bool {
    use Action::*;
    let field = match action {
        SetField(set) => Some(set.field()),
        Modify { field, .. } => Some(*field),
        ModTpSrc(_) | ModTpDst(_) | DecTtl { .. } => Some(Field::NwTtl),
        DecMplsTtl | PopMpls(_) | CopyTtlIn | CopyTtlOut => Some(Field::MplsTtl),
        DecNshTtl => Some(Field::NshTtl),
        Conntrack(ct) if ct.actions.iter().any(|it| matches!(it, Nat(_))) => Some(Field::NwTtl),
        PushMpls(_) | PushPbb(_) | PopPbb | Encap(_) | Decap(_) => {
            return true;
        }
        _ => action.written_run().map(|run| run.field),
    };
    let is_header = |field: &Field| !field.is_metadata() && field.info().slot != slot::VLAN_TCI;
    field.filter(is_header).is_some_and(|field| fields.has(field))
}
