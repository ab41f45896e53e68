//! The value of a column: a sorted set or map. A scalar is a set of one.

use std::cmp::Ordering;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use smallvec::SmallVec;

use crate::atom::Atom;

const MAX_CHUNK: usize = 128;

/// An element of a set, or a pair of a map.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Entry {
    pub key: Atom,
    pub value: Option<Atom>,
}

/// Entries are kept in shared chunks. An edit copies one chunk, and comparing an edited datum with
/// its original skips all the others.
#[derive(Clone, Debug, Default)]
pub struct Datum {
    /// In order, and none empty.
    chunks: SmallVec<[Arc<[Entry]>; 1]>,
}

impl Datum {
    /// Of equal keys, one is kept.
    pub fn set<K: Into<Atom>>(keys: impl IntoIterator<Item = K>) -> Self {
        keys.into_iter().map(|key| Entry { key: key.into(), value: None }).collect()
    }

    /// Of pairs with equal keys, the first is kept.
    pub fn map<K: Into<Atom>, V: Into<Atom>>(pairs: impl IntoIterator<Item = (K, V)>) -> Self {
        pairs
            .into_iter()
            .map(|(key, value)| Entry { key: key.into(), value: Some(value.into()) })
            .collect()
    }

    /// `None` if two entries have the same key.
    pub fn distinct(entries: Vec<Entry>) -> Option<Self> {
        let count = entries.len();
        Some(Self::from_iter(entries)).filter(|datum| datum.len() == count)
    }

    pub fn len(&self) -> usize {
        self.chunks.iter().map(|chunk| chunk.len()).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.chunks.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Entry> {
        self.chunks.iter().flat_map(|chunk| chunk.iter())
    }

    pub fn keys(&self) -> impl Iterator<Item = &Atom> {
        self.iter().map(|entry| &entry.key)
    }

    /// The value of a scalar or optional column.
    pub fn first(&self) -> Option<&Atom> {
        self.chunks.first().map(|chunk| &chunk[0].key)
    }

    /// The chunk that `key` belongs in, and its place or would-be place there.
    fn locate(&self, key: &Atom) -> Option<(usize, Result<usize, usize>)> {
        let index = self.chunks.partition_point(|chunk| chunk[0].key <= *key).saturating_sub(1);
        Some((index, self.chunks.get(index)?.binary_search_by(|entry| entry.key.cmp(key))))
    }

    pub fn get(&self, key: &Atom) -> Option<&Entry> {
        let (chunk, place) = self.locate(key)?;
        Some(&self.chunks[chunk][place.ok()?])
    }

    /// An entry without a value stands for its key with any value.
    pub fn contains(&self, wanted: &Entry) -> bool {
        self.get(&wanted.key)
            .is_some_and(|found| wanted.value.is_none() || wanted.value == found.value)
    }

    /// Adds an entry, in place of any with the same key.
    pub fn put(&mut self, entry: Entry) {
        let Some((chunk, place)) = self.locate(&entry.key) else {
            return self.chunks.push(Arc::new([entry]));
        };
        self.edit(chunk, |entries| match place {
            Ok(at) => entries[at] = entry,
            Err(at) => entries.insert(at, entry),
        });
    }

    pub fn remove(&mut self, key: &Atom) {
        if let Some((chunk, Ok(at))) = self.locate(key) {
            self.edit(chunk, |entries| drop(entries.remove(at)));
        }
    }

    fn edit(&mut self, chunk: usize, change: impl FnOnce(&mut Vec<Entry>)) {
        let mut entries = self.chunks[chunk].to_vec();
        change(&mut entries);
        if entries.len() > MAX_CHUNK {
            self.chunks.insert(chunk + 1, entries.split_off(MAX_CHUNK / 2).into());
        }
        if entries.is_empty() {
            self.chunks.remove(chunk);
        } else {
            self.chunks[chunk] = entries.into();
        }
    }

    /// Adds the entries whose keys are new.
    pub fn union(&mut self, other: &Self) {
        for entry in other.iter() {
            if self.get(&entry.key).is_none() {
                self.put(entry.clone());
            }
        }
    }

    /// Removes the entries that `other` has, in the sense of `contains`.
    pub fn subtract(&mut self, other: &Self) {
        for entry in other.iter() {
            if self.contains(entry) {
                self.remove(&entry.key);
            }
        }
    }

    /// For each key that differs, its entry here and in `new`.
    pub fn differences<'a>(
        &'a self,
        new: &'a Self,
    ) -> impl Iterator<Item = (Option<&'a Entry>, Option<&'a Entry>)> {
        let (mut old, mut new) = (Cursor::new(self), Cursor::new(new));
        std::iter::from_fn(move || {
            loop {
                let order = match (old.peek(), new.peek()) {
                    (None, None) => return None,
                    (Some(_), None) => Ordering::Less,
                    (None, Some(_)) => Ordering::Greater,
                    _ if std::ptr::eq(old.chunk, new.chunk) => {
                        (old.chunk, new.chunk) = (&[], &[]);
                        continue;
                    }
                    (Some(before), Some(after)) => before.key.cmp(&after.key),
                };
                let before = order.is_le().then(|| old.chunk.split_off_first()).flatten();
                let after = order.is_ge().then(|| new.chunk.split_off_first()).flatten();
                if before != after {
                    return Some((before, after));
                }
            }
        })
    }
}

struct Cursor<'a> {
    chunk: &'a [Entry],
    later: &'a [Arc<[Entry]>],
}

impl<'a> Cursor<'a> {
    fn new(datum: &'a Datum) -> Self {
        Self { chunk: &[], later: &datum.chunks }
    }

    fn peek(&mut self) -> Option<&'a Entry> {
        if self.chunk.is_empty() {
            self.chunk = self.later.split_off_first()?;
        }
        self.chunk.first()
    }
}

impl FromIterator<Entry> for Datum {
    fn from_iter<I: IntoIterator<Item = Entry>>(entries: I) -> Self {
        let mut entries = Vec::from_iter(entries);
        entries.sort_by(|a, b| a.key.cmp(&b.key));
        entries.dedup_by(|a, b| a.key == b.key);
        Self { chunks: entries.chunks(MAX_CHUNK).map(Arc::from).collect() }
    }
}

impl<T: Into<Atom>> From<T> for Datum {
    fn from(value: T) -> Self {
        Self { chunks: SmallVec::from_buf([Arc::new([Entry { key: value.into(), value: None }])]) }
    }
}

impl<T: Into<Atom>> From<Option<T>> for Datum {
    fn from(value: Option<T>) -> Self {
        Self::set(value)
    }
}

impl PartialEq for Datum {
    fn eq(&self, other: &Self) -> bool {
        self.differences(other).next().is_none()
    }
}

impl Eq for Datum {}

impl Hash for Datum {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.iter().for_each(|entry| entry.hash(state));
    }
}

/// By size, then by keys, then by values.
impl Ord for Datum {
    fn cmp(&self, other: &Self) -> Ordering {
        (self.len().cmp(&other.len())).then_with(|| self.keys().cmp(other.keys())).then_with(|| {
            self.iter().map(|entry| &entry.value).cmp(other.iter().map(|entry| &entry.value))
        })
    }
}

impl PartialOrd for Datum {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn agrees_with_a_plain_map() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut datum, mut plain) = (Datum::default(), BTreeMap::<i64, i64>::new());
        for round in 0..200 {
            let (old_datum, old_plain) = (datum.clone(), plain.clone());
            for _ in 0..rng.usize(..60) {
                let (key, value) = (rng.i64(0..700), rng.i64(0..3));
                if round < 100 && rng.u8(..4) != 0 {
                    datum.put(Entry { key: key.into(), value: Some(value.into()) });
                    plain.insert(key, value);
                } else {
                    datum.remove(&key.into());
                    plain.remove(&key);
                }
            }
            assert!(datum.iter().eq(Datum::map(plain.clone()).iter()));
            let found = old_datum
                .differences(&datum)
                .map(|(old, new)| old.or(new).unwrap().key.as_int().unwrap());
            assert!(found.eq((0..700).filter(|key| old_plain.get(key) != plain.get(key))));
        }
    }

    #[test]
    fn an_edit_shares_the_other_chunks() {
        let old = Datum::set(0..5000);
        let mut new = old.clone();
        new.remove(&2500.into());
        assert_eq!(
            old.chunks.iter().zip(&new.chunks).filter(|(a, b)| !Arc::ptr_eq(a, b)).count(),
            1
        );
    }
}
