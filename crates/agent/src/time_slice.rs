//! How one connection shares the thread with the others, and with the link protocols.

use std::cell::RefCell;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::task::{spawn_blocking, yield_now};
use transport::Stream;

/// How long a connection works before it lets others run.
const SLICE: Duration = Duration::from_millis(2);
/// Short enough that a client which writes one rule at a time does not fill its socket meanwhile.
const GATHERING: Duration = Duration::from_micros(400);

pub struct TimeSlice(Instant);

impl TimeSlice {
    pub fn new() -> Self {
        Self(Instant::now())
    }

    pub async fn yield_if_over(&mut self) {
        if self.0.elapsed() >= SLICE {
            yield_now().await;
            *self = Self::new();
        }
    }
}

/// A stream that one task both reads and writes.
#[derive(Clone, Copy)]
pub struct Shared<'a>(pub &'a RefCell<Stream>);

impl Shared<'_> {
    /// Lets input pile up for a moment. A client that writes each rule of a large bundle by itself
    /// would otherwise cost a wake-up for each. No write may be pending.
    pub async fn gather(self) {
        if self.0.borrow_mut().suspend() {
            // The runtime's own timers tick only once a millisecond.
            _ = spawn_blocking(|| std::thread::sleep(GATHERING)).await;
        }
    }
}

impl AsyncRead for Shared<'_> {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context,
        buf: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.0.borrow_mut()).poll_read(cx, buf)
    }
}

impl AsyncWrite for Shared<'_> {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context, buf: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut *self.0.borrow_mut()).poll_write(cx, buf)
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.0.borrow_mut()).poll_flush(cx)
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.0.borrow_mut()).poll_shutdown(cx)
    }
}
