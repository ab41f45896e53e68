//! Stores equal values once, under a small number.

use std::borrow::Borrow;
use std::hash::Hash;
use std::ops::Index;

use hashbrown::HashTable;

/// Numbers count up from zero and are used again once released.
pub struct Interner<T> {
    slots: Vec<Slot<T>>,
    free: Vec<u32>,
    index: HashTable<u32>,
    hasher: ahash::RandomState,
}

struct Slot<T> {
    value: T,
    hash: u64,
    users: u32,
}

impl<T> Default for Interner<T> {
    fn default() -> Self {
        Self {
            slots: Vec::new(),
            free: Vec::new(),
            index: HashTable::new(),
            hasher: ahash::RandomState::new(),
        }
    }
}

impl<T: Default> Interner<T> {
    pub fn len(&self) -> usize {
        self.index.len()
    }

    pub fn is_empty(&self) -> bool {
        self.index.is_empty()
    }

    /// The number of `value`, which `own` copies if it is new. Each call needs one [`Self::release`].
    pub fn acquire<V: Hash + Eq + ?Sized>(&mut self, value: &V, own: impl FnOnce(&V) -> T) -> u32
    where
        T: Borrow<V>,
    {
        let hash = self.hasher.hash_one(value);
        if let Some(&number) =
            self.index.find(hash, |&n| self.slots[n as usize].value.borrow() == value)
        {
            self.slots[number as usize].users += 1;
            return number;
        }
        let slot = Slot { value: own(value), hash, users: 1 };
        let number = self.free.pop().unwrap_or(self.slots.len() as u32);
        match self.slots.get_mut(number as usize) {
            Some(vacant) => *vacant = slot,
            None => self.slots.push(slot),
        }
        self.index.insert_unique(hash, number, |&n| self.slots[n as usize].hash);
        number
    }

    pub fn release(&mut self, number: u32) {
        let slot = &mut self.slots[number as usize];
        slot.users -= 1;
        if slot.users == 0
            && let Ok(entry) = self.index.find_entry(slot.hash, |&n| n == number)
        {
            entry.remove();
            slot.value = T::default();
            self.free.push(number);
        }
    }
}

impl<T> Index<u32> for Interner<T> {
    type Output = T;

    #[inline(always)]
    fn index(&self, number: u32) -> &T {
        &self.slots[number as usize].value
    }
}
