//! What is left to do for a packet that must go round the datapath again.

use std::rc::Rc;

use ahash::AHashMap;
use flow::{Action, Key};

use super::walk::Origin;
use crate::BridgeId;

#[derive(PartialEq, Eq, Hash)]
pub(super) struct Continuation {
    pub bridge: BridgeId,
    pub metadata: Key,
    /// The rest of each action list that was under way, innermost first.
    pub frames: Vec<(Origin, Box<[Action]>)>,
    pub action_set: Vec<Action>,
    /// Whether the packet comes back with a hash.
    pub hashed: bool,
}

/// One thread's recirculation ids. Equal continuations share an id, and with it the megaflows of
/// the second pass. An id lasts while a megaflow of either pass uses it.
#[derive(Default)]
pub(super) struct Continuations {
    by_id: AHashMap<u32, (Rc<Continuation>, usize)>,
    ids: AHashMap<Rc<Continuation>, u32>,
    last_id: u32,
}

impl Continuations {
    pub fn acquire(&mut self, continuation: Continuation) -> u32 {
        if let Some(&id) = self.ids.get(&continuation) {
            self.resume(id);
            return id;
        }
        while self.last_id == 0 || self.by_id.contains_key(&self.last_id) {
            self.last_id = self.last_id.wrapping_add(1);
        }
        let continuation = Rc::new(continuation);
        self.ids.insert(Rc::clone(&continuation), self.last_id);
        self.by_id.insert(self.last_id, (continuation, 1));
        self.last_id
    }

    /// Finds a continuation, and counts as acquiring it.
    pub fn resume(&mut self, id: u32) -> Option<Rc<Continuation>> {
        let (continuation, users) = self.by_id.get_mut(&id)?;
        *users += 1;
        Some(Rc::clone(continuation))
    }

    pub fn release(&mut self, id: u32) {
        let Some((continuation, users)) = self.by_id.get_mut(&id) else { return };
        *users -= 1;
        if *users == 0 {
            self.ids.remove(continuation);
            self.by_id.remove(&id);
        }
    }
}
