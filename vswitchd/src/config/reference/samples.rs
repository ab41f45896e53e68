//! Databases that lead the readers down every path.

use ovsdb::schema::{self, AtomType, BaseType, Column, Table};
use ovsdb::{Atom, Database, Datum, Entry, Row, Uuid};

use crate::config::QOS_TYPES;
use crate::config::fixture::Fixture;

/// Enough for each enumeration to take all its values, with the flags both on and off.
const VARIANTS: usize = 48;

/// Each has one row of every table, with every reference in place. Every other has a bond.
pub fn databases() -> impl Iterator<Item = Database> {
    (0..VARIANTS).map(|variant| {
        let mut fixture = Fixture::empty();
        let mut random = fastrand::Rng::with_seed(variant as u64);
        for table in &schema::vswitch().tables {
            let mut row = Row::new(table, uuid(table));
            for column in table.own_columns() {
                row = row.with(&column.name, value(table, column, variant, &mut random));
            }
            let second = Uuid::max();
            match &*table.name {
                "Interface" if variant % 2 == 1 => {
                    _ = fixture.put(Row::new(table, second).with("name", "second"));
                }
                "Port" if variant % 2 == 1 => {
                    let members = Datum::set(row.uuids("interfaces").chain([second]));
                    row = row.with("interfaces", members);
                }
                _ => {}
            }
            fixture.put(row);
        }
        fixture.database
    })
}

fn uuid(table: &Table) -> Uuid {
    Uuid::from_u128(1 + table.index as u128)
}

fn value(table: &Table, column: &Column, variant: usize, random: &mut fastrand::Rng) -> Datum {
    match (&*table.name, &*column.name) {
        (_, "name") => table.name.as_str().into(),
        ("QoS", "type") => QOS_TYPES[variant % QOS_TYPES.len()].into(),
        (_, "bfd" | "lldp") => Datum::map([("enable", "true")]),
        (_, "targets") => "192.0.2.1:9".into(),
        (_, "target") => "tcp:192.0.2.1".into(),
        _ => {
            let (key, value) = (atom(&column.ty.key, random), column.ty.value.as_ref());
            let value = value.map_or(Some(None), |value| atom(value, random).map(Some));
            let entry = key.zip(value).map(|(key, value)| Entry { key, value });
            entry.map_or(column.default.clone(), |entry| Datum::from_iter([entry]))
        }
    }
}

/// None for free text.
fn atom(base: &BaseType, random: &mut fastrand::Rng) -> Option<Atom> {
    match (base.atom, &base.choices, &base.reference) {
        (_, Some(choices), _) => choices.keys().nth(random.usize(..choices.len())).cloned(),
        (_, _, Some(reference)) => Some(uuid(schema::vswitch().table(&reference.table)?).into()),
        (AtomType::Boolean, ..) => Some(random.bool().into()),
        (AtomType::Integer, ..) => {
            Some(base.min.as_ref().and_then(Atom::as_int).unwrap_or(0).max(1).into())
        }
        _ => None,
    }
}
