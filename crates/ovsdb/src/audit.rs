//! Finds out what a piece of code reads of rows, so that its documentation can be generated.

use std::cell::RefCell;
use std::collections::BTreeSet;

/// A table, one of its columns, and perhaps a key in that.
pub type Reading = (String, String, Option<String>);

thread_local! {
    static READINGS: RefCell<Option<BTreeSet<Reading>>> = const { RefCell::new(None) };
}

/// The columns and keys that `work` asks for by name, whether or not they have values.
pub fn readings(work: impl FnOnce()) -> BTreeSet<Reading> {
    READINGS.set(Some(BTreeSet::new()));
    work();
    READINGS.take().unwrap_or_default()
}

pub(crate) fn note(table: &str, column: &str, key: Option<&str>) {
    READINGS.with_borrow_mut(|readings| {
        if let Some(readings) = readings {
            readings.insert((table.to_owned(), column.to_owned(), key.map(str::to_owned)));
        }
    });
}
