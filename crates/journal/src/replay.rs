//! Decides which records of a journal count.
//!
//! A power cut loses writes near the end, in any order. The journal then ends before the first
//! lost one, which gives a state that the bridge once had. Other damage may be in records of any
//! age, so only those that it touches are left out.

use std::ops::Range;

use flow::Narrow;

use crate::file::{self, PAGE, Piece, Pieces, VERSION};
use crate::records::Record;

const SECTOR: usize = 512;
/// So near the end, a disk may have lost even what it claimed to have synced.
const DISK_CACHE: usize = 64 << 10;

#[derive(Default)]
pub struct Outline {
    /// Where the last change that counts ends.
    pub len: u64,
    /// More follows, which is left out.
    pub is_cut_short: bool,
    /// How many bytes before that are left out.
    pub damage: usize,
}

fn first_record<'a>(piece: &Piece<'a>) -> Option<Record<'a>> {
    postcard::from_bytes(piece.contents?).ok()
}

fn check_version(bytes: &[u8]) -> Result<(), String> {
    // The first record repeats the version, so the header may be damaged like anything else.
    let repeated = Pieces::of(bytes).next().as_ref().and_then(first_record);
    match (file::version(bytes), repeated) {
        (Some(1..=VERSION) | None, _) | (_, Some(Record::Format { version: VERSION })) => Ok(()),
        (Some(version), _) => {
            Err(format!("it has version {version}, and this release knows only up to {VERSION}"))
        }
    }
}

/// How much of the file is known to have been on the disk.
fn synced_len(pieces: Pieces) -> usize {
    let marks = pieces.filter_map(|piece| match first_record(&piece)? {
        Record::Synced { unsynced } => piece.place.start.checked_sub(unsynced.saturate()),
        _ => None,
    });
    marks.max().unwrap_or(0)
}

/// Whether the damage at `place` is a write that never reached the disk.
fn is_lost_write(bytes: &[u8], place: &Range<usize>, synced_len: usize) -> bool {
    // The sector that the last sync ended in keeps what it had then.
    let ends = ((place.start + 1).next_multiple_of(SECTOR)..place.end).step_by(SECTOR);
    let mut sectors = ends
        .chain([place.end])
        .map(|end| &bytes[place.start.max((end - 1) / SECTOR * SECTOR)..end]);
    let is_blank = |sector: &[u8]| sector.iter().all(|byte| *byte == 0);
    let has_zeros = sectors.next().is_some_and(is_blank)
        || sectors.any(|it| is_blank(it) && (it.len() == SECTOR || place.end == bytes.len()));
    if place.start < synced_len {
        return has_zeros && bytes.len() - place.end < DISK_CACHE;
    }
    has_zeros || place.len() >= PAGE && file::version(bytes) == Some(VERSION)
}

/// Passes `apply`, if there is one, the records of each whole change.
pub(crate) fn replay<'a>(
    bytes: &'a [u8],
    mut apply: Option<&mut dyn FnMut(Record<'a>)>,
) -> Result<Outline, String> {
    check_version(bytes)?;
    let (mut outline, mut pieces) = (Outline::default(), Pieces::of(bytes));
    let (mut open, mut open_damage, mut synced) = (Vec::new(), 0, None);
    // A file gets its name only when its first change is whole and synced.
    let mut is_in_first = true;
    while let Some(Piece { place, contents }) = pieces.next() {
        let Some(mut rest) = contents else {
            let synced = *synced.get_or_insert_with(|| synced_len(pieces.clone()));
            if !is_in_first && is_lost_write(bytes, &place, synced) {
                break;
            }
            open_damage += place.len();
            continue;
        };
        while !rest.is_empty() {
            let Ok((record, after)) = postcard::take_from_bytes::<Record>(rest) else {
                open_damage += rest.len();
                break;
            };
            let ends_change = record.ends_change();
            open.extend(apply.is_some().then_some(record));
            if ends_change {
                apply.iter_mut().for_each(|apply| open.drain(..).for_each(&mut **apply));
                outline.damage += std::mem::take(&mut open_damage);
                is_in_first = false;
                // Version 1 has many changes in a frame, whose checksum covers them all.
                outline.len = place.end as u64;
            }
            rest = after;
        }
    }
    if is_in_first {
        if open.is_empty() {
            return Err("it has no record that can be read".to_owned());
        }
        apply.iter_mut().for_each(|apply| open.drain(..).for_each(&mut **apply));
        outline.damage = open_damage.max(1);
    }
    outline.is_cut_short = outline.len < bytes.len() as u64;
    Ok(outline)
}
