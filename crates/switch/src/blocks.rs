//! A list for the millions of items of a bundle.

use pipeline::tables::MANY;

use crate::reclaim::free_in_background;

/// With items of 64 bytes or more, a block is large enough to go straight back to the system.
const BLOCK: usize = 1 << 14;

/// A list that grows by blocks, so that it never copies or touches the memory of its items twice.
/// A long one is freed in the background.
pub struct Blocks<T: Send + 'static>(Vec<Vec<T>>);

impl<T: Send> Default for Blocks<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T: Send> Blocks<T> {
    #[inline]
    pub fn push(&mut self, item: T) {
        let block = match self.0.last_mut() {
            Some(block) if block.len() < BLOCK => block,
            Some(_) => self.0.push_mut(Vec::with_capacity(BLOCK)),
            None => self.0.push_mut(Vec::new()),
        };
        block.push(item);
    }

    pub fn get(&self, index: usize) -> Option<&T> {
        self.0.get(index / BLOCK)?.get(index % BLOCK)
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.0.iter().flatten()
    }

    /// Frees each block as soon as its items have been taken.
    pub fn into_items(mut self) -> impl Iterator<Item = T> {
        std::mem::take(&mut self.0).into_iter().flatten()
    }
}

impl<T: Send> Drop for Blocks<T> {
    fn drop(&mut self) {
        if std::mem::needs_drop::<T>() && self.get(MANY).is_some() {
            free_in_background(std::mem::take(&mut self.0));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn items_keep_their_numbers_across_blocks() {
        let (mut list, len) = (Blocks::default(), 2 * BLOCK + 1);
        (0..len).for_each(|number| list.push(number));
        assert!((0..=len).all(|number| list.get(number) == (number < len).then_some(&number)));
        assert!(list.into_items().eq(0..len));
    }
}
