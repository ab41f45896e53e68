//! Where callbacks and other threads leave word for the daemon's main loop.

use std::collections::BTreeSet;
use std::mem;
use std::sync::Arc;
use std::task::{Wake, Waker};

use parking_lot::Mutex;
use tokio::sync::Notify;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum News {
    /// The link of this interface was changed through the switch.
    Link(String),
    /// The protocols on this interface have something new to say of it.
    Protocols(String),
    /// The device of this interface may be gone, or have another link, status or number of queues.
    Device(String),
    /// A controller of this bridge connected, disconnected or took a new role.
    Controllers(String),
    /// The metrics endpoint has begun to listen.
    Metrics,
}

/// Repeats are merged, so it never holds more than a few items for each row.
#[derive(Default)]
pub struct Inbox {
    news: Mutex<BTreeSet<News>>,
    arrived: Notify,
}

impl Inbox {
    pub fn post(&self, news: News) {
        self.news.lock().insert(news);
        self.arrived.notify_one();
    }

    pub async fn wait(&self) {
        self.arrived.notified().await;
    }

    pub fn take(&self) -> BTreeSet<News> {
        mem::take(&mut self.news.lock())
    }

    /// A waker that posts `news`.
    pub fn waker(self: &Arc<Self>, news: News) -> Waker {
        struct Poster(Arc<Inbox>, News);
        impl Wake for Poster {
            fn wake(self: Arc<Self>) {
                self.0.post(self.1.clone());
            }
        }
        Arc::new(Poster(Arc::clone(self), news)).into()
    }
}
