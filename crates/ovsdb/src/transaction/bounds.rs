//! Keeps a client that adds without end from filling the daemon's memory.

use crate::change::{Change, Changes};
use crate::database::Database;
use crate::error::{Result, refuse};

/// The most rows in a table, and elements in a set or map.
pub const MAX_ITEMS: usize = 1 << 20;

/// Only growth is refused, so that a database which is too large already can be used and shrunk.
pub fn check_growth(database: &Database, changes: &Changes, limit: usize) -> Result<()> {
    let mut gained = vec![0_isize; database.schema().tables.len()];
    for change @ Change { old, new } in changes.iter() {
        let table = change.row().table();
        gained[table.index] += isize::from(old.is_none()) - isize::from(new.is_none());
        for (index, value) in new.iter().flat_map(|row| row.values.iter().enumerate()) {
            let before = old.as_ref().map_or(0, |row| row.values[index].len());
            if value.len() > limit.max(before) {
                let name = &table.name;
                return refuse!(Resources, "a column of {name} may hold at most {limit} elements");
            }
        }
    }
    for (table, gained) in database.schema().tables.iter().zip(gained) {
        if gained > 0 && database.rows_of(table.index).len() + gained.cast_unsigned() > limit {
            return refuse!(Resources, "table {} may hold at most {limit} rows", table.name);
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::time::Duration;

    use serde_json::{Value, json};

    use super::*;
    use crate::schema::Schema;
    use crate::transaction::{Context, Outcome, execute};

    #[test]
    fn tables_and_sets_grow_up_to_the_limit_and_always_shrink() {
        let set = json!({"type": {"key": "integer", "min": 0, "max": "unlimited"}});
        let schema =
            json!({"name": "d", "version": "1.0.0", "tables": {"t": {"columns": {"s": set}}}});
        let mut database = Database::new(&Arc::new(Schema::from_json(&schema).unwrap()));
        // Applies the operation in any case, and says whether a limit of 2 would have let it pass.
        let mut passes = |operation: Value| {
            let context =
                Context { read_only: false, waited: Duration::ZERO, holds_lock: &|_| false };
            let Outcome::Done(_, Some(prepared)) = execute(&database, &[operation], &context)
            else {
                panic!("the transaction failed");
            };
            let verdict = check_growth(&database, &prepared.changes, 2);
            database.apply(&prepared.changes);
            verdict.is_ok()
        };
        let inserts = [(); 3].map(|()| passes(json!({"op": "insert", "table": "t", "row": {}})));
        assert_eq!(inserts, [true, true, false]);
        let updates = [2, 4, 3].map(|len| {
            let row = json!({"s": ["set", Vec::from_iter(0..len)]});
            passes(json!({"op": "update", "table": "t", "where": [], "row": row}))
        });
        assert_eq!(updates, [true, false, true]);
        assert!(passes(json!({"op": "delete", "table": "t", "where": []})));
    }
}
