//! What the readers say of each setting as they read it, for the test that writes `docs/settings.md`.

use std::cell::RefCell;
use std::fmt::Display;

use ovsdb::Row;
use ovsdb::audit::Reading;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Works,
    NotNeeded,
    Refused,
    Reported,
    ForOthers,
}

impl State {
    pub fn name(self) -> &'static str {
        ["Works", "Not needed", "Refused", "Reported", "For others"][self as usize]
    }
}

thread_local! {
    pub static DECLARED: RefCell<Vec<(Reading, State, String)>> = RefCell::default();
}

/// Readers call this with the values that a key takes, or with why a setting has no effect.
pub fn declare(row: &Row, column: &str, key: Option<&str>, state: State, remark: impl Display) {
    let setting = setting(&row.table().name, column, key);
    DECLARED.with_borrow_mut(|declared| declared.push((setting, state, remark.to_string())));
}

pub fn setting(table: &str, column: &str, key: Option<&str>) -> Reading {
    (table.to_owned(), column.to_owned(), key.map(str::to_owned))
}
