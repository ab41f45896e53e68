//! Chooses the threads that forward the control plane's packets.

use std::sync::Arc;
use std::time::{Duration, Instant};

use megaflow::Translate;

use super::handle::Datapath;
use super::threads::Thread;
use crate::stream::Stream;
use crate::worker::{Injected, Request};

/// Sources whose numbers differ by a multiple of this share a stream.
const STREAMS: usize = 64;
/// A stream changes threads only after such a pause. Each thread has transmit queues of its own, and a
/// frame on one could overtake those that a device has yet to take from another.
const PAUSE: Duration = Duration::from_millis(10);

/// A stream, with the core that was last asked to forward from it, and when.
pub(super) struct Route<T: Translate> {
    stream: Arc<Stream<Injected<T>>>,
    last: Option<(usize, Instant)>,
}

pub(super) fn new_routes<T: Translate>() -> Vec<Route<T>> {
    (0..STREAMS).map(|_| Route { stream: Arc::default(), last: None }).collect()
}

/// The first thread from `start` on that has nothing to do, or else the next in turn.
fn choose<T: Translate>(threads: &[Thread<T>], start: usize) -> usize {
    let mut in_turn = (start..start + threads.len()).map(|index| index % threads.len());
    in_turn.find(|index| threads[*index].mailbox.is_asleep()).unwrap_or((start + 1) % threads.len())
}

impl<T: Translate> Datapath<T> {
    /// Queues a packet, behind the earlier ones of the same `source`. The caller bounds the queues by
    /// [settling](Self::settle) now and then.
    pub fn execute(&mut self, source: usize, frame: Vec<u8>, job: T::Job) {
        let (Route { stream, last }, now) = (&mut self.routes[source % STREAMS], Instant::now());
        let is_waiting = Arc::strong_count(stream) > 1;
        let is_under_way = is_waiting || last.is_some_and(|(_, at)| now - at < PAUSE);
        let index = match last.and_then(|it| self.threads.iter().position(|t| t.core == it.0)) {
            Some(index) if is_under_way => index,
            index => choose(&self.threads, index.unwrap_or(source % STREAMS)),
        };
        *last = Some((self.threads[index].core, now));
        stream.push((frame, job));
        self.threads[index].mailbox.request(Request::Execute(Arc::clone(stream)));
    }
}
