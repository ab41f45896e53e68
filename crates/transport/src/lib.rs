//! Streams, reconnection and JSON-RPC.

#![forbid(unsafe_code)]

mod certificate;
pub mod jsonrpc;
mod reconnect;
mod stream;
mod target;
mod tls;
mod unix;

pub use reconnect::{Action, Reconnect};
pub use stream::{Incoming, Listener, Stream};
pub use target::{Endpoint, Target};
pub use tls::{Tls, TlsFiles};

/// Words an error as `strerror` does, without Rust's "(os error N)".
pub fn describe(error: &std::io::Error) -> String {
    let text = error.to_string();
    text.split(" (os error ").next().unwrap_or(&text).to_owned()
}
