//! Moves one connection's bytes between its socket and its session.

use std::cell::RefCell;
use std::convert::Infallible;
use std::io;
use std::rc::Rc;
use std::time::{Duration, Instant};

use openflow::{
    Envelope, Error, ErrorMessage, Hello, Message, Protocol, Version, Versions, first_message,
};
use runtime::coverage::Counter;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use transport::{Action, Reconnect, Stream, sleep_until};

use crate::manager::ConnectionManager;
use crate::message_log;
use crate::peer::{Origin, Peer};
use crate::session::{Request, Session, Wait};
use crate::time_slice::{Shared, TimeSlice};

const HELLO_TIMEOUT: Duration = Duration::from_secs(10);
/// How much room a read is given, at first and at most. Only a busy connection gets the latter.
const READ_SIZES: [usize; 2] = [4 << 10, 256 << 10];

/// After reading fewer bytes than this of a large bundle, the thread lets more pile up.
const SMALL_READ: usize = 32 << 10;

/// Messages after the hellos, on all connections.
pub static RECEIVED: Counter = Counter::new("vconn_received");
pub static SENT: Counter = Counter::new("vconn_sent");

/// A stream that has agreed on a version.
pub struct Connection {
    stream: Stream,
    input: Vec<u8>,
    version: Version,
}

async fn read_more(stream: &mut (impl AsyncRead + Unpin), input: &mut Vec<u8>) -> io::Result<()> {
    input.reserve(READ_SIZES[0]);
    if stream.read_buf(input).await? == 0 {
        return Err(io::Error::new(io::ErrorKind::UnexpectedEof, "End of file"));
    }
    if input.len() == input.capacity() && input.len() < READ_SIZES[1] {
        input.reserve(input.len());
    }
    Ok(())
}

fn framing_error(_: Error) -> io::Error {
    io::Error::other("a message is shorter than its header")
}

impl Connection {
    /// Exchanges hellos, offering `ours`.
    pub async fn handshake(stream: Stream, name: &str, ours: Versions) -> io::Result<Self> {
        let greeting =
            tokio::time::timeout(HELLO_TIMEOUT, Self::negotiate(stream, name, ours)).await;
        greeting.unwrap_or(Err(io::Error::new(io::ErrorKind::TimedOut, "Connection timed out")))
    }

    async fn negotiate(mut stream: Stream, name: &str, ours: Versions) -> io::Result<Self> {
        let newest = ours.iter().next_back().unwrap_or(Version::V10);
        send(
            &mut stream,
            name,
            Message::Hello(Hello { versions: ours, ..Hello::default() }),
            newest,
        )
        .await?;
        let mut input = Vec::new();
        let (len, hello) = loop {
            match first_message(&input).map_err(framing_error)? {
                Some(message) => {
                    message_log::log(name, message_log::RECEIVED, message);
                    break (message.len(), Envelope::open(message).and_then(|it| it.decode(false)));
                }
                None => read_more(&mut stream, &mut input).await?,
            }
        };
        let Ok(Message::Hello(Hello { versions: theirs, .. })) = hello else {
            return Err(io::Error::other("the first message is not a hello"));
        };
        if let Some(version) = ours.newest_shared(theirs) {
            let number = version as u8;
            tracing::debug!(target: "vconn", "{name}: negotiated OpenFlow version {number:#04x} (we support {ours}, peer supports {theirs})");
            input.drain(..len);
            return Ok(Self { stream, input, version });
        }
        let text = format!("We support {ours}, you support {theirs}, no common versions.");
        let version = Version::from_wire(input[0]).map_or(newest, |theirs| theirs.min(newest));
        let error = ErrorMessage::new(Error::OFPHFC_INCOMPATIBLE, version, text.as_bytes());
        send(&mut stream, name, Message::Error(error), version).await?;
        Err(io::Error::other(ours.mismatch(theirs)))
    }

    /// Serves the connection, and returns why it ended. `liveness` must be connected.
    pub async fn serve(
        self,
        manager: &Rc<ConnectionManager>,
        origin: &Rc<Origin>,
        liveness: &RefCell<Reconnect>,
    ) -> io::Error {
        let session = Session::new(Rc::clone(manager), Peer::new(Rc::clone(origin), self.version));
        let peer = Rc::clone(&session.peer);
        let stream = RefCell::new(self.stream);
        let Err(error) = tokio::select! {
            result = write(manager, &peer, Shared(&stream)) => result,
            result = read(manager, session, Shared(&stream), self.input, liveness) => result,
            result = probe(&peer, liveness) => result,
            result = release_packets(&peer) => result,
            result = encode_backlog(&peer) => result,
            reason = peer.closed() => Err(io::Error::other(reason)),
        };
        error
    }
}

async fn send(
    stream: &mut Stream,
    name: &str,
    message: Message,
    version: Version,
) -> io::Result<()> {
    let bytes = message.to_bytes(Protocol::new(version), 0).map_err(io::Error::other)?;
    stream.write_all(&bytes).await?;
    message_log::log(name, message_log::SENT, &bytes);
    stream.flush().await
}

/// Reads and executes requests in order until the stream ends.
///
/// It stops reading while the peer's output is full or rule events are backlogged, so a peer that
/// does not read its replies holds up only itself. A long reply is sent to its end before the next
/// request is decoded.
async fn read(
    manager: &ConnectionManager,
    mut session: Session,
    mut stream: Shared<'_>,
    mut input: Vec<u8>,
    liveness: &RefCell<Reconnect>,
) -> io::Result<Infallible> {
    let peer = Rc::clone(&session.peer);
    // A peer that takes its replies is alive, though nothing is read from it.
    let await_progress = async || {
        peer.drained.notified().await;
        liveness.borrow_mut().activity(Instant::now());
    };
    let mut slice = TimeSlice::new();
    let ended = loop {
        let (mut rest, mut count) = (&input[..], 0);
        let framing = loop {
            while peer.is_busy() {
                await_progress().await;
            }
            if session.resume() {
                slice.yield_if_over().await;
                continue;
            }
            let message = match first_message(rest) {
                Ok(Some(message)) => message,
                other => break other.map(drop).map_err(framing_error),
            };
            (rest, count) = (&rest[message.len()..], count + 1);
            let Some(request) = session.decode(message).and_then(|it| session.take_addition(it))
            else {
                continue;
            };
            await_effects(manager, &request).await;
            while peer.is_behind() && !request.is_echo() {
                await_progress().await;
            }
            session.execute(request).await;
            slice.yield_if_over().await;
        };
        RECEIVED.add(count);
        let handled = input.len() - rest.len();
        input.drain(..handled);
        if handled >= SMALL_READ {
            // While input is waiting, tokio would allow over a hundred such reads in one turn.
            tokio::task::yield_now().await;
        } else if session.is_loading() && !peer.has_unsent() {
            stream.gather().await;
        }
        let more = if framing.is_ok() { read_more(&mut stream, &mut input).await } else { framing };
        if let Err(error) = more {
            break error;
        }
        liveness.borrow_mut().activity(Instant::now());
    };
    // A peer that has only closed its own direction still gets its replies.
    while peer.has_unsent() {
        peer.drained.notified().await;
    }
    Err(ended)
}

/// Waits for whatever must precede the request: fresh counters for statistics, and the effects of
/// earlier requests for a barrier. Any request waits like a barrier while too many packet-outs are
/// queued.
#[inline]
async fn await_effects(manager: &ConnectionManager, request: &Request<'_>) {
    match request.wait() {
        Wait::Counters => Box::pin(switch::sync(&manager.switch)).await,
        Wait::Nothing if !manager.switch.borrow().is_backlogged() => {}
        _ => switch::barrier(&manager.switch).await,
    }
}

/// Sends the peer's output. Output that acknowledges changes, such as a barrier reply, first waits for
/// the journal to write them.
async fn write(
    manager: &ConnectionManager,
    peer: &Peer,
    mut stream: Shared<'_>,
) -> io::Result<Infallible> {
    loop {
        let output = peer.take_output();
        if output.is_empty() {
            peer.filled.notified().await;
            continue;
        }
        if peer.acknowledges.take() {
            switch::journalled(&manager.switch).await;
        }
        SENT.add(count_messages(&output));
        manager.snoop(peer, &output);
        stream.write_all(&output).await?;
        stream.flush().await?;
    }
}

fn count_messages(mut bytes: &[u8]) -> u64 {
    let mut count = 0;
    while let Ok(Some(message)) = first_message(bytes) {
        (bytes, count) = (&bytes[message.len()..], count + 1);
    }
    count
}

async fn probe(peer: &Peer, liveness: &RefCell<Reconnect>) -> io::Result<Infallible> {
    loop {
        liveness.borrow_mut().set_probe_interval(peer.origin.probe_interval.get());
        let deadline = liveness.borrow().deadline();
        tokio::select! {
            () = sleep_until(deadline) => {}
            () = peer.origin.timers_changed.notified() => continue,
        }
        if peer.is_waiting.get() {
            liveness.borrow_mut().activity(Instant::now());
        }
        match liveness.borrow_mut().poll(Instant::now()) {
            Some(Action::Probe) => peer.notify(Message::EchoRequest(Vec::new())),
            Some(_) => return Err(io::Error::other("no response to inactivity probe")),
            None => {}
        }
    }
}

async fn release_packets(peer: &Peer) -> io::Result<Infallible> {
    loop {
        tokio::select! {
            () = sleep_until(peer.release_packets(Instant::now())) => {}
            () = peer.limited.notified() => {}
            () = peer.origin.timers_changed.notified() => {}
        }
    }
}

async fn encode_backlog(peer: &Peer) -> io::Result<Infallible> {
    loop {
        match peer.encode_backlog() {
            true => tokio::task::yield_now().await,
            false => peer.backlog_moved.notified().await,
        }
    }
}
