//! The tests that need no kernel device. They share one binary, since linking is slow.

mod in_memory;
mod vhost;
