//! What the log says of a connection's messages.

use std::fmt::Write;
use std::time::{Duration, Instant};

use flow::text::Names;
use openflow::text::Printer;
use openflow::{Envelope, FlowCommand, first_message};
use tracing::Level;

/// How often a connection that keeps changing rules is summed up.
const SUMMARY_INTERVAL: Duration = Duration::from_secs(60);

/// To print longer messages would hold up every other connection.
const MAX_PRINTED: usize = 16 << 10;

pub const RECEIVED: &str = "received";
pub const SENT: &str = "sent (Success)";

/// Prints each of `messages`, if `vconn` logs at the debug level.
#[inline]
pub fn log(name: &str, direction: &str, mut messages: &[u8]) {
    if !tracing::event_enabled!(target: "vconn", Level::DEBUG) {
        return;
    }
    let printer = Printer { names: Names::NONE, verbosity: 1, describe_packet: packet::describe };
    while let Ok(Some(message)) = first_message(messages) {
        let text = match Envelope::open(message) {
            Ok(envelope) if message.len() > MAX_PRINTED => {
                format!("{} of {} bytes", envelope.form, message.len())
            }
            _ => printer.message(message),
        };
        tracing::debug!(target: "vconn", "{name}: {direction}: {}", text.trim_end());
        messages = &messages[message.len()..];
    }
}

/// Counts a connection's flow-mods for an occasional line in the log.
#[derive(Default)]
pub struct FlowModCounts {
    since: Option<Instant>,
    /// Additions, deletions and modifications.
    counts: [u64; 3],
}

impl FlowModCounts {
    #[inline]
    pub fn count(&mut self, command: FlowCommand) {
        let kind =
            if command == FlowCommand::Add { 0 } else { 2 - usize::from(command.is_delete()) };
        self.counts[kind] += 1;
        self.since.get_or_insert_with(Instant::now);
    }

    /// The summary, if there is something to tell and it is time, or the last chance, to do so.
    pub fn take_summary(&mut self, is_last: bool) -> Option<String> {
        let age = self
            .since
            .map(|since| since.elapsed())
            .filter(|age| is_last || *age >= SUMMARY_INTERVAL)?;
        let counts = std::mem::take(self).counts;
        let mut text =
            format!("{} flow_mods in the last {} s", counts.iter().sum::<u64>(), age.as_secs());
        let parts = counts
            .iter()
            .zip(["adds", "deletes", "modifications"])
            .filter(|(count, _)| **count > 0);
        for (index, (count, name)) in parts.enumerate() {
            _ = write!(text, "{}{count} {name}", if index == 0 { " (" } else { ", " });
        }
        Some(text + ")")
    }
}
