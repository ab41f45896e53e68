//! The `@names` by which the commands of one transaction refer to rows.

use std::collections::BTreeMap;

use ovsdb::Uuid;
use ovsdb::schema::Reference;

use crate::{Result, bail};

/// An `@name`, which may be used before the `create` that defines it.
#[derive(Default)]
pub struct Symbol {
    pub uuid: Uuid,
    defined: bool,
    pub held_strongly: bool,
    held_weakly: bool,
}

#[derive(Default)]
pub struct Symbols(BTreeMap<String, Symbol>);

impl Symbols {
    fn entry(&mut self, name: &str) -> &mut Symbol {
        self.0
            .entry(name.to_owned())
            .or_insert_with(|| Symbol { uuid: Uuid::new_v4(), ..Symbol::default() })
    }

    /// The UUID to put in a column that holds such a `reference`, or none.
    pub fn refer_to(&mut self, name: &str, reference: Option<&Reference>) -> Uuid {
        let symbol = self.entry(name);
        symbol.held_strongly |= reference.is_some_and(|reference| !reference.weak);
        symbol.held_weakly |= reference.is_some_and(|reference| reference.weak);
        symbol.uuid
    }

    pub fn contains(&self, name: &str) -> bool {
        self.0.contains_key(name)
    }

    /// Takes the value of an `--id` option.
    pub fn define(&mut self, name: &str) -> Result<&mut Symbol> {
        if !name.starts_with('@') {
            bail!("row id \"{name}\" does not begin with \"@\"");
        }
        let symbol = self.entry(name);
        if std::mem::replace(&mut symbol.defined, true) {
            bail!("row id \"{name}\" may only be specified on one --id option");
        }
        Ok(symbol)
    }

    /// Refuses a name that no command defined, and warns of a row that nothing keeps.
    pub fn check(&self) -> Result<()> {
        for (name, symbol) in &self.0 {
            if !symbol.defined {
                bail!(
                    "row id \"{name}\" is referenced but never created (e.g. with \"-- --id={name} create ...\")"
                );
            }
            if !symbol.held_strongly {
                let what = if symbol.held_weakly { "only a weak" } else { "no" };
                tracing::warn!(
                    "row id \"{name}\" was created but {what} reference to it was inserted, so it will not actually appear in the database"
                );
            }
        }
        Ok(())
    }
}
