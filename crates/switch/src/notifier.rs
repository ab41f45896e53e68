//! Lets code that knows nothing of tokio wake one of the control thread's tasks.

use std::sync::Arc;
use std::task::{Wake, Waker};

use tokio::sync::Notify;

/// A wake-up that comes while the task is busy is kept for its next wait.
#[derive(Clone, Default)]
pub(crate) struct Notifier(Arc<Shared>);

#[derive(Default)]
struct Shared(Notify);

impl Wake for Shared {
    fn wake(self: Arc<Self>) {
        self.0.notify_one();
    }
}

impl Notifier {
    pub fn waker(&self) -> Waker {
        Arc::clone(&self.0).into()
    }

    pub fn notify(&self) {
        self.0.0.notify_one();
    }

    pub async fn notified(&self) {
        self.0.0.notified().await;
    }
}
