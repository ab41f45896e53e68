//! Streams, reconnection and JSON-RPC.
