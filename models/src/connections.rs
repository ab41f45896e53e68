//! Reading the index of connections while another thread changes it.
//!
//! The writer is the first thread. loom would not move its stores before the loads of an earlier one.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use loom::thread;

use crate::check;
use crate::index::{Index, Writer};
use crate::sync::AtomicU64;

fn filled(slots: Range<u32>, hash: fn(u32) -> u32) -> (Arc<Index>, Writer) {
    let (index, mut writer) = (Arc::new(Index::default()), Writer::default());
    slots.for_each(|slot| index.insert(&mut writer, hash(slot), slot));
    (index, writer)
}

fn has(index: &Index, hash: u32, wanted: u32) -> bool {
    index.find(hash, |slot| (slot == wanted).then_some(())).is_some()
}

#[test]
fn whoever_finds_a_slot_sees_what_was_put_in_it() {
    check(|| {
        let (index, mut writer) = filled(0..1, |_| 1);
        let contents = Arc::new(AtomicU64::new(0));
        let theirs = (index.clone(), contents.clone());
        thread::spawn(move || assert!(!has(&theirs.0, 2, 1) || theirs.1.load(Relaxed) == 7));
        contents.store(7, Relaxed);
        index.insert(&mut writer, 2, 1);
    });
}

#[test]
fn an_entry_past_a_full_bucket_is_found_while_others_come_and_go() {
    check(|| {
        // All in one bucket, which holds seven.
        let (index, mut writer) = filled(0..9, |slot| slot << 16);
        let theirs = index.clone();
        thread::spawn(move || assert!(has(&theirs, 8 << 16, 8)));
        [7, 0].into_iter().for_each(|slot| index.remove(&mut writer, slot << 16, slot));
        index.insert(&mut writer, 9 << 16, 9);
    });
}

#[test]
fn an_entry_is_found_while_the_index_grows() {
    check(|| {
        // The first level is full with these.
        let (index, mut writer) = filled(0..80, |slot| slot);
        let theirs = index.clone();
        let reader = thread::spawn(move || assert!(has(&theirs, 17, 17)));
        index.insert(&mut writer, 80, 80);
        reader.join().unwrap();
    });
}
