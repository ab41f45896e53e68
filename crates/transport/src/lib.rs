//! Streams, reconnection and JSON-RPC.
// This crate reads bytes from outside, so no cast may lose part of a value unnoticed.
#![cfg_attr(
    not(test),
    deny(clippy::cast_possible_truncation, clippy::cast_possible_wrap, clippy::cast_sign_loss)
)]
#![forbid(unsafe_code)]

mod admission;
mod certificate;
pub mod jsonrpc;
mod listener;
mod reconnect;
mod socket_file;
mod stream;
mod target;
mod tls;
mod unix;

pub use admission::AcceptPause;
pub use listener::{Incoming, Listener, Listeners};
pub use reconnect::{Action, Reconnect};
pub use socket_file::SocketFile;
pub use stream::Stream;
pub use target::{Endpoint, Target};
pub use tls::{Tls, TlsFiles, TlsPolicy};
pub use unix::connect as connect_unix;

/// Words an error as `strerror` does, without Rust's "(os error N)". A lack of descriptors, which
/// can strike anywhere, comes with its remedy.
pub fn describe(error: &std::io::Error) -> String {
    let text = error.to_string();
    let cause = text.split(" (os error ").next().unwrap_or(&text);
    match error.raw_os_error() {
        Some(libc::EMFILE | libc::ENFILE) => format!("{cause}; raise the limit on open files"),
        _ => cause.to_owned(),
    }
}

/// Waits for ever if there is no deadline.
pub async fn sleep_until(deadline: Option<std::time::Instant>) {
    match deadline {
        Some(deadline) => tokio::time::sleep_until(deadline.into()).await,
        None => std::future::pending().await,
    }
}
