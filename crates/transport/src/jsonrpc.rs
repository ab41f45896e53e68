//! JSON-RPC 1.0 over a byte stream.

mod framer;
mod message;

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io;
use std::os::fd::BorrowedFd;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

pub use framer::{Framer, MAX_DEPTH, MAX_MESSAGE};
pub use message::Message;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::stream::Stream;

/// A stream of messages. Sending only queues; the queue drains while `receive` or `flush` is
/// awaited, so two peers that both send a lot cannot deadlock.
pub struct Connection {
    stream: Stream,
    framer: Framer,
    output: VecDeque<u8>,
    last_id: u64,
}

/// The bytes that a connection has read but not decoded, and those that it has yet to write.
#[derive(Serialize, Deserialize)]
pub struct Unfinished {
    input: Vec<u8>,
    output: VecDeque<u8>,
}

impl Connection {
    pub fn new(stream: Stream) -> Self {
        Self { stream, framer: Framer::default(), output: VecDeque::new(), last_id: 0 }
    }

    /// Goes on where another process's connection has stopped.
    pub fn resume(stream: Stream, Unfinished { input, output }: Unfinished) -> Self {
        let mut connection = Self { output, ..Self::new(stream) };
        connection.framer.push(&input);
        connection
    }

    pub fn unfinished(&self) -> Unfinished {
        Unfinished { input: self.framer.untaken().to_vec(), output: self.output.clone() }
    }

    /// As [`Stream::socket`].
    pub fn socket(&self) -> Option<BorrowedFd<'_>> {
        self.stream.socket()
    }

    pub fn name(&self) -> &str {
        self.stream.name()
    }

    pub fn send(&mut self, message: &Message) {
        let bytes = message.encode();
        tracing::debug!(target: "jsonrpc", "{}: send {}", self.name(), String::from_utf8_lossy(&bytes));
        self.output.extend(bytes);
    }

    /// Takes messages of any length from now on, which suits a client that has asked for them.
    pub fn lift_limit(&mut self) {
        self.framer.is_unlimited = true;
    }

    /// Sends a reply whose result is `text`, between the JSON texts `around`. It goes piece by piece,
    /// and other tasks run in between, so its length stalls no one.
    pub async fn send_text(&mut self, id: &Value, around: [&str; 2], text: &str) -> io::Result<()> {
        const PIECE: usize = 64 << 10;
        let ([before, after], mut rest) = (around, text);
        self.output.extend(format!(r#"{{"id":{id},"result":{before}""#).bytes());
        while !rest.is_empty() {
            let piece;
            (piece, rest) = rest.split_at(rest.floor_char_boundary(PIECE));
            let quoted = serde_json::to_vec(piece)?;
            self.output.extend(&quoted[1..quoted.len() - 1]);
            self.flush().await?;
            tokio::task::yield_now().await;
        }
        self.output.extend(format!(r#""{after},"error":null}}"#).bytes());
        self.flush().await
    }

    /// Queues a request and returns its id.
    pub fn request(&mut self, method: &str, params: Vec<Value>) -> u64 {
        self.last_id += 1;
        self.send(&Message::Request { method: method.to_owned(), params, id: self.last_id.into() });
        self.last_id
    }

    /// The bytes that are queued and not yet written.
    pub fn backlog(&self) -> usize {
        self.output.len()
    }

    /// Writes all that is queued. Cancel-safe.
    pub async fn flush(&mut self) -> io::Result<()> {
        poll_fn(|cx| self.poll_flush(cx)).await
    }

    /// The next message. The peer's hanging up is `UnexpectedEof`. Cancel-safe.
    pub async fn receive(&mut self) -> io::Result<Message> {
        poll_fn(|cx| {
            if let Poll::Ready(Err(error)) = self.poll_flush(cx) {
                return Poll::Ready(Err(error));
            }
            self.poll_receive(cx)
        })
        .await
    }

    /// Sends a request and waits for its result or error. Echo requests are answered meanwhile,
    /// and other messages dropped.
    pub async fn call(
        &mut self,
        method: &str,
        params: Vec<Value>,
    ) -> io::Result<Result<Value, Value>> {
        let sent = self.request(method, params);
        loop {
            let message = self.receive().await?;
            if let Some(Message::Reply { result, id }) = self.answer_probe(message)
                && id == sent
            {
                return Ok(result);
            }
        }
    }

    /// Answers an echo request, and hands any other message back.
    pub fn answer_probe(&mut self, message: Message) -> Option<Message> {
        match message {
            Message::Request { method, params, id } if method == "echo" => {
                self.send(&Message::Reply { result: Ok(params.into()), id });
                None
            }
            other => Some(other),
        }
    }

    pub fn poll_flush(&mut self, cx: &mut Context) -> Poll<io::Result<()>> {
        while !self.output.is_empty() {
            match ready!(Pin::new(&mut self.stream).poll_write(cx, self.output.as_slices().0))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written => self.output.drain(..written),
            };
        }
        self.output.shrink_to(framer::IDLE_CAPACITY);
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    /// Unlike [`Self::receive`], it writes nothing.
    pub fn poll_receive(&mut self, cx: &mut Context) -> Poll<io::Result<Message>> {
        loop {
            if let Some(text) = self.framer.take()? {
                tracing::debug!(target: "jsonrpc", "{}: received {}", self.stream.name(), String::from_utf8_lossy(text));
                return Poll::Ready(Message::decode(text));
            }
            let mut space = [std::mem::MaybeUninit::uninit(); 32 << 10];
            let mut buffer = ReadBuf::uninit(&mut space);
            ready!(Pin::new(&mut self.stream).poll_read(cx, &mut buffer))?;
            if buffer.filled().is_empty() {
                return Poll::Ready(Err(io::Error::new(
                    io::ErrorKind::UnexpectedEof,
                    "End of file",
                )));
            }
            self.framer.push(buffer.filled());
        }
    }
}

fn malformed(cause: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, cause)
}
