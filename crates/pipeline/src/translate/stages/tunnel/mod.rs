//! Tunnels: sending into one, ending one on the underlay, and receiving what comes out.

pub mod bypass;
mod header;
pub mod receive;
mod route;
pub mod send;
pub mod terminate;
