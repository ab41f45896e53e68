//! One column of one row: what the server has, and what the commands did to it.

use ovsdb::{Atom, Datum};

#[derive(Default)]
pub struct Cell {
    /// `None` until fetched.
    stored: Option<Datum>,
    /// Whether a command has depended on the stored value.
    was_read: bool,
    replacement: Option<Datum>,
    /// Changes to a value that has not been replaced.
    pub added: Datum,
    pub removed: Datum,
}

impl Cell {
    /// For a new row.
    pub fn new(default: Datum) -> Self {
        Self { stored: Some(default.clone()), replacement: Some(default), ..Self::default() }
    }

    pub fn is_fetched(&self) -> bool {
        self.stored.is_some()
    }

    /// The first value stays, so that every command sees the same.
    pub fn fill(&mut self, stored: Datum) {
        self.stored.get_or_insert(stored);
    }

    pub fn read(&mut self) -> Datum {
        self.replacement.clone().unwrap_or_else(|| {
            self.was_read = true;
            let mut value = self.stored.clone().unwrap_or_default();
            value.subtract(&self.removed);
            value.union(&self.added);
            value
        })
    }

    pub fn replace(&mut self, value: Datum) {
        (self.replacement, self.added, self.removed) =
            (Some(value), Datum::default(), Datum::default());
    }

    pub fn add(&mut self, entries: &Datum) {
        self.replacement.as_mut().unwrap_or(&mut self.added).union(entries);
    }

    pub fn remove(&mut self, key: Atom) {
        self.replacement.as_mut().unwrap_or(&mut self.added).remove(&key);
        if self.replacement.is_none() {
            self.removed.union(&key.into());
        }
    }

    /// Whether the value has `key`, if the changes alone decide that.
    pub fn edit_includes(&self, key: &Atom) -> Option<bool> {
        match &self.replacement {
            Some(value) => Some(value.get(key).is_some()),
            None => self.added.get(key).map(|_| true).or(self.removed.get(key).map(|_| false)),
        }
    }

    /// The value that the commit must find.
    pub fn expected(&self) -> Option<&Datum> {
        self.stored.as_ref().filter(|_| self.was_read)
    }

    /// The value that the commit must write.
    pub fn update(&self) -> Option<&Datum> {
        self.replacement.as_ref().filter(|_| self.replacement != self.stored)
    }
}
