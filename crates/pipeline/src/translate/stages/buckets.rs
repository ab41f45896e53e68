//! Chooses among a group's buckets.

use flow::action::{HashFields, Parsed};
use flow::{PortNo, Subfield, slot};
use openflow::{ANY_GROUP, GroupType, Selection, SelectionMethod};

use super::hash;
use super::hash::mix;
use crate::group::{Bucket, Group};
use crate::translate::context::{Context, ITEMS_PER_WORK};
use crate::translate::event::Event;
use crate::translate::packet_state::Packet;

/// How far a bucket's liveness follows groups that watch groups.
const MAX_WATCH_DEPTH: usize = 32;

/// What a select group needs another pass of the datapath for.
pub enum Lacks {
    Headers,
    Hash,
}

/// The buckets that run for this packet.
pub fn choose_buckets<'a>(
    cx: &mut Context<'a>,
    packet: &mut Packet,
    group: &'a Group,
) -> Result<&'a [Bucket], Lacks> {
    Ok(match group.kind {
        GroupType::All | GroupType::Indirect => &group.buckets[..],
        GroupType::FastFailover => only(group.buckets.iter().find(|bucket| is_live(cx, bucket, 0))),
        GroupType::Select if group.buckets.len() < 2 => {
            only(group.select(0, |bucket| is_live(cx, bucket, 0)))
        }
        GroupType::Select if group.selection.method == SelectionMethod::Hash => {
            if packet.progress.parsed < Parsed::All {
                return Err(Lacks::Headers);
            }
            let hash = hash_selection(packet, &group.selection);
            cx.out.work += group.buckets.len() / ITEMS_PER_WORK;
            only(group.select(hash as u32, |bucket| is_live(cx, bucket, 0)))
        }
        // Matching a few bits of a hash takes far fewer megaflows than matching what it hashes.
        GroupType::Select if packet.fields.now.key.get(slot::DP_HASH) == 0 => {
            return Err(Lacks::Hash);
        }
        GroupType::Select => {
            cx.out.work += group.buckets.len() / ITEMS_PER_WORK;
            let hash = packet.fields.read_masked(slot::DP_HASH, (group.hash_values() - 1).into());
            let hash = (hash as u32).wrapping_add(group.selection.parameter as u32);
            only(group.select(hash, |bucket| is_live(cx, bucket, 0)))
        }
    })
}

#[inline(never)]
fn hash_selection(packet: &mut Packet, selection: &Selection) -> u64 {
    let basis = mix(0, selection.parameter.into());
    if selection.fields.is_empty() {
        return mix(
            basis,
            hash::hash_fields(&mut packet.fields, HashFields::SymmetricL4, 0).into(),
        );
    }
    selection.fields.iter().fold(basis, |hash, &(field, mask)| match field.tlv_index() {
        _ if !packet.fields.has(field) => hash,
        Some(_) => mix(hash, packet.read_wide(Subfield::whole(field)).get(0, 128) & mask),
        None => mix(hash, packet.fields.read_masked(field.info().slot, field.slot_mask(mask))),
    })
}

/// Once the work has run out the answer does not matter, as the group will not run.
fn is_live(cx: &mut Context, bucket: &Bucket, depth: usize) -> bool {
    if cx.spend().is_err() {
        return true;
    }
    let (port, group) = (bucket.desc.watch_port, bucket.desc.watch_group);
    let port_is_live = match port {
        PortNo::ANY => group == ANY_GROUP,
        PortNo::CONTROLLER => cx.interest().connected,
        _ => cx.is_port_live(port),
    };
    let is_live = port_is_live
        || (group != ANY_GROUP && depth < MAX_WATCH_DEPTH)
            && cx.find_group(group).is_some_and(|group| {
                group.buckets.iter().any(|bucket| is_live(cx, bucket, depth + 1))
            });
    if !is_live && depth == 0 {
        cx.note(|| Event::BucketDown {
            id: bucket.desc.id,
            port: (port != PortNo::ANY).then_some(port),
            group: (group != ANY_GROUP).then_some(group),
        });
    }
    is_live
}

fn only(bucket: Option<&Bucket>) -> &[Bucket] {
    bucket.map_or(&[], std::slice::from_ref)
}
