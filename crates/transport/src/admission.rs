//! Holds new connections back while one daemon hands over to another.
//!
//! Clients wait in the listening sockets' queues, and are served by whichever daemon remains.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::io;
use std::sync::LazyLock;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::watch;

/// A client that has been connected for longer is taken to be one that stays, and reconnects.
const SHORT_VISIT: Duration = Duration::from_secs(3);

static IS_HELD: LazyLock<watch::Sender<bool>> = LazyLock::new(watch::Sender::default);
/// When each accepted client came, in that order.
static VISITS: Mutex<BTreeMap<u64, Instant>> = Mutex::new(BTreeMap::new());

/// No connection is accepted in this process until this is dropped.
pub struct Hold(());

impl Hold {
    pub fn begin() -> Self {
        IS_HELD.send_replace(true);
        Self(())
    }

    pub fn is_on() -> bool {
        *IS_HELD.borrow()
    }

    /// Ends once there is none.
    pub async fn over() {
        _ = IS_HELD.subscribe().wait_for(|is_held| !is_held).await;
    }

    /// Gives the clients that have just come the time to finish.
    pub async fn drain(&self) {
        let has_visitors =
            || VISITS.lock().last_key_value().is_some_and(|(_, at)| at.elapsed() < SHORT_VISIT);
        while has_visitors() {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        IS_HELD.send_replace(false);
    }
}

/// Lasts as long as an accepted connection.
pub(crate) struct Visit(u64);

impl Drop for Visit {
    fn drop(&mut self) {
        VISITS.lock().remove(&self.0);
    }
}

pub(crate) async fn admit<T>(
    accept: impl Fn(&mut Context) -> Poll<io::Result<T>>,
) -> io::Result<(T, Visit)> {
    loop {
        Hold::over().await;
        let attempt = poll_fn(|context| {
            // Locked throughout, so that draining misses no client that another thread accepts.
            let mut visits = VISITS.lock();
            if Hold::is_on() {
                return Poll::Ready(Ok(None));
            }
            accept(context).map_ok(|accepted| {
                let number = visits.last_key_value().map_or(0, |(last, _)| last + 1);
                visits.insert(number, Instant::now());
                Some((accepted, Visit(number)))
            })
        });
        if let Some(admitted) = attempt.await? {
            return Ok(admitted);
        }
    }
}
