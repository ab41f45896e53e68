//! How other tasks ask things of the main loop, which owns the [`Vswitch`].

use std::rc::Rc;

use tokio::sync::{Notify, mpsc, oneshot};

use crate::vswitch::Vswitch;

/// Further callers wait until the queue has room.
const MAX_REQUESTS: usize = 16;

/// The main loop drops a request's sender when it is done.
pub enum Request {
    Call(Box<dyn FnOnce(&mut Vswitch)>),
    /// Bring the status in the database up to date.
    WriteStatus(oneshot::Sender<()>),
    /// Remove every bridge and the devices made for it, and do nothing more.
    CleanUp(oneshot::Sender<()>),
}

/// A handle on the main loop.
#[derive(Clone)]
pub struct MainLoop {
    sender: mpsc::Sender<Request>,
    exit: Rc<Notify>,
}

impl MainLoop {
    pub fn new() -> (Self, mpsc::Receiver<Request>) {
        let (sender, receiver) = mpsc::channel(MAX_REQUESTS);
        (Self { sender, exit: Rc::default() }, receiver)
    }

    /// Runs `call` between two events, when no plan is half applied.
    pub async fn call<T: 'static>(
        self,
        call: impl FnOnce(&mut Vswitch) -> Result<T, String> + 'static,
    ) -> Result<T, String> {
        let answer =
            self.ask(|done| Request::Call(Box::new(|vswitch| _ = done.send(call(vswitch)))));
        answer.await.ok_or("the daemon is exiting")?
    }

    pub async fn write_status(&self) {
        self.ask(Request::WriteStatus).await;
    }

    pub async fn clean_up(&self) {
        self.ask(Request::CleanUp).await;
    }

    pub fn exit(&self) {
        self.exit.notify_one();
    }

    /// Ends once [`Self::exit`] has been called.
    pub async fn exited(&self) {
        self.exit.notified().await;
    }

    async fn ask<T>(&self, request: impl FnOnce(oneshot::Sender<T>) -> Request) -> Option<T> {
        let (done, answer) = oneshot::channel();
        self.sender.send(request(done)).await.ok()?;
        answer.await.ok()
    }
}
