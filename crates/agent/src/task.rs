//! A local task that ends at once when its handle is dropped.

use std::cell::RefCell;
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::task::Poll;

use tokio::task::AbortHandle;

/// An aborted tokio task keeps its sockets until the runtime next gets to it, which is too late
/// for a bridge or controller that is replaced in the same step. Here the handle owns the future.
pub struct Task {
    _future: Rc<RefCell<Pin<Box<dyn Future<Output = ()>>>>>,
    driver: AbortHandle,
}

impl Task {
    pub fn spawn(future: impl Future<Output = ()> + 'static) -> Self {
        let future: Pin<Box<dyn Future<Output = ()>>> = Box::pin(future);
        let future = Rc::new(RefCell::new(future));
        let weak = Rc::downgrade(&future);
        let driver = tokio::task::spawn_local(poll_fn(move |context| match weak.upgrade() {
            Some(future) => future.borrow_mut().as_mut().poll(context),
            None => Poll::Ready(()),
        }));
        Self { _future: future, driver: driver.abort_handle() }
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        self.driver.abort();
    }
}
