//! Gets what has been written onto the disk, without anybody waiting for it.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

/// How long writes are gathered, so that a busy file is synced only a few times a second.
const DELAY: Duration = Duration::from_millis(250);

type Report = Box<dyn FnOnce(io::Result<()>) + Send>;

#[derive(Default)]
struct Queue {
    /// One request for each open file.
    files: BTreeMap<RawFd, (Arc<File>, Report)>,
    is_closed: bool,
}

/// A thread that syncs files and folders. Dropping it waits for those that have been asked for.
pub struct Syncer {
    shared: Arc<(Mutex<Queue>, Condvar)>,
    thread: Option<JoinHandle<()>>,
}

impl Syncer {
    pub fn start(thread_name: &str) -> io::Result<Self> {
        let shared = Arc::<(Mutex<Queue>, Condvar)>::default();
        let its_own = Arc::clone(&shared);
        let thread = std::thread::Builder::new().name(thread_name.into()).stack_size(256 << 10);
        Ok(Self { shared, thread: Some(thread.spawn(move || serve(&its_own.0, &its_own.1))?) })
    }

    /// `report` gets the result, unless a later request for the same file takes its place.
    pub fn request(&self, file: &Arc<File>, report: impl FnOnce(io::Result<()>) + Send + 'static) {
        let (queue, wakeup) = &*self.shared;
        let files = &mut queue.lock().files;
        if files.is_empty() {
            wakeup.notify_one();
        }
        files.insert(file.as_raw_fd(), (Arc::clone(file), Box::new(report)));
    }
}

impl Drop for Syncer {
    fn drop(&mut self) {
        self.shared.0.lock().is_closed = true;
        self.shared.1.notify_one();
        self.thread.take().map(JoinHandle::join);
    }
}

fn serve(queue: &Mutex<Queue>, wakeup: &Condvar) {
    loop {
        let mut queue = queue.lock();
        wakeup.wait_while(&mut queue, |it| it.files.is_empty() && !it.is_closed);
        wakeup.wait_while_for(&mut queue, |it| !it.is_closed, DELAY);
        let files = std::mem::take(&mut queue.files);
        drop(queue);
        if files.is_empty() {
            return;
        }
        files.into_values().for_each(|(file, report)| report(file.sync_data()));
    }
}
