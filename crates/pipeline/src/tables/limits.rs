//! The sizes and numbers of tables.

use std::ops::Range;

use openflow::ALL_TABLES;

/// The most rules in one table.
pub const MAX_RULES: usize = 1 << 24;
/// From this many rules on, freeing them takes too long for the control thread.
pub const MANY: usize = 4096;

/// The tables that a request for `table` is about.
pub fn table_range(table: u8) -> Range<u8> {
    if table == ALL_TABLES { 0..ALL_TABLES } else { table..table + 1 }
}
