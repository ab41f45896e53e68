//! Checks the hand-offs between threads with loom, which tries every order of their steps.
//!
//! The switch's own source files are compiled here once more, under `cfg(loom)`, with the primitives
//! of `sync`. What they only carry around is replaced by the stand-ins below.
#![cfg(test)]
#![allow(dead_code, reason = "the models use a part of each file")]

#[path = "../../crates/datapath/src/change_log.rs"]
mod change_log;
#[path = "../../crates/conntrack/src/table/index.rs"]
mod index;
#[path = "../../crates/datapath/src/mailbox.rs"]
mod mailbox;
#[path = "../../crates/datapath/src/queue.rs"]
mod queue;
#[path = "../../crates/datapath/src/stream.rs"]
mod stream;

mod changes;
mod connections;
mod sync;
mod threads;

extern crate self as megaflow;
extern crate self as netdev;
extern crate self as nix;
extern crate self as packet;

type Result<T> = std::result::Result<T, ()>;

fn prefetch<T>(_: &T) {}

trait Receiver: Send {}

struct Port;
type Counter = ();

/// Runs `model` in every order in which threads are interrupted at most three times.
fn check(model: fn()) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound.get_or_insert(3);
    builder.max_branches = 100_000;
    builder.check(model);
}
