//! Printing messages.

mod connection;
mod extensions;
mod flows;
mod groups;
mod ports;
mod tables;
mod wire;

use std::fmt::{self, Display, Write};
use std::time::Duration;

use flow::text::Names;
use flow::{PacketType, Version};

use crate::UNKNOWN_COUNT;
use crate::codec::{Envelope, HEADER_LEN, Header, Message};
use crate::error::Error;
use crate::hex::hex_dump;
pub use flows::rule_summary;

/// How to print messages.
#[derive(Clone, Copy)]
pub struct Printer<'a> {
    pub names: &'a Names,
    /// From 1, packets are described; from 3, also dumped; from 5, so is the whole message.
    pub verbosity: u8,
    /// Describes the headers of a packet in one line.
    pub describe_packet: fn(&[u8], PacketType) -> String,
}

impl Printer<'_> {
    /// Prints any bytes, as a message if they are one. The text ends with a newline.
    pub fn message(&self, bytes: &[u8]) -> String {
        let mut text = String::new();
        // Writing to a string cannot fail.
        _ = self.write_bytes(&mut text, bytes);
        text
    }

    fn write_bytes(&self, out: &mut String, bytes: &[u8]) -> fmt::Result {
        let len = bytes.len();
        match Header::parse(bytes) {
            None if len == 0 => return writeln!(out, "OpenFlow message is empty"),
            None => writeln!(out, "OpenFlow packet too short (only {len} bytes):")?,
            Some(header) if header.len > len => {
                if let Ok(envelope) = Envelope::open(bytes) {
                    writeln!(out, "{}", title(&envelope))?;
                }
                writeln!(out, "(***truncated to {len} bytes from {}***)", header.len)?;
            }
            Some(header) if header.len < len || header.len < HEADER_LEN => {
                writeln!(out, "(***only uses {} bytes out of {len}***)", header.len)?;
            }
            Some(_) => match self.write_message(out, bytes)? {
                Ok(()) if self.verbosity < 5 => return Ok(()),
                Ok(()) => {}
                Err(error) => {
                    let space = if out.is_empty() || out.ends_with('\n') { "" } else { " " };
                    writeln!(out, "{space}***decode error: {error}***")?;
                }
            },
        }
        out.write_str(&hex_dump(bytes, true))
    }

    fn write_message(
        &self,
        out: &mut String,
        bytes: &[u8],
    ) -> Result<Result<(), Error>, fmt::Error> {
        let envelope = match Envelope::open(bytes) {
            Ok(envelope) => envelope,
            Err(error) => return Ok(Err(error)),
        };
        write!(out, "{}{}", title(&envelope), if envelope.more { " flags=[more]" } else { "" })?;
        let message = match envelope.decode(true) {
            Ok(message) => message,
            Err(error) => return Ok(Err(error)),
        };
        Page { out, printer: self, version: envelope.version, bytes }.contents(&message)?;
        out.truncate(out.trim_end_matches(' ').len());
        if !out.ends_with('\n') {
            out.push('\n');
        }
        Ok(Ok(()))
    }
}

fn title(envelope: &Envelope) -> impl Display {
    fmt::from_fn(|f| {
        envelope.form.fmt(f)?;
        match Version::from_wire(envelope.header.version) {
            Some(Version::V10) => Ok(()),
            Some(version) => write!(f, " (OF1.{})", version.minor()),
            None => write!(f, " (OF {:#04x})", envelope.header.version),
        }?;
        write!(f, " (xid={:#x}):", envelope.header.xid)
    })
}

/// One message being printed.
struct Page<'a> {
    out: &'a mut String,
    printer: &'a Printer<'a>,
    version: Version,
    bytes: &'a [u8],
}

impl<'a> Page<'a> {
    /// Makes `write!` work on a page.
    fn write_fmt(&mut self, text: fmt::Arguments) -> fmt::Result {
        self.out.write_fmt(text)
    }

    /// Prints `text` if `condition` holds.
    fn when(&mut self, condition: bool, text: impl Display) -> fmt::Result {
        if condition { write!(self, "{text}") } else { Ok(()) }
    }

    fn names(&self) -> &'a Names {
        self.printer.names
    }

    fn contents(&mut self, message: &Message) -> fmt::Result {
        use Message::*;
        let names = self.names();
        match message {
            Hello(hello) => self.hello(hello),
            Error(error) => self.error(error),
            EchoRequest(payload) | EchoReply(payload) => self.echo(payload),
            BundleAdd(add) => self.bundle_add(add),
            BundleControl(control) => self.bundle_control(control),
            BundleFeaturesRequest(flags) => write!(self, " flags={flags:#x}"),
            BundleFeaturesReply(flags) => {
                write!(self, " capabilities={}", flag_names(*flags).to_lowercase())
            }
            RequestForward(forward) => self.request_forward(&forward.request),
            ControllerStatus(status) => self.controller_status(status),
            ControllersReply(all) => {
                all.iter().try_for_each(|status| self.controller_status(status))
            }
            RoleRequest(role) | RoleReply(role) => self.role(role),
            RoleStatus(status) => {
                self.role(&status.role).and(write!(self, " reason={}", status.reason.name()))
            }
            GetAsyncReply(config) | SetAsync(config) => self.async_config(config),
            SetFlowFormat(nxm) => {
                write!(self, " format={}", if *nxm { "nxm" } else { "openflow10" })
            }
            SetTableIds(enable) => write!(self, " {}able", if *enable { "en" } else { "dis" }),
            SetPacketInFormat(format) => write!(self, " format={}", format.name()),
            SetControllerId(id) => write!(self, " id={id}"),
            FeaturesReply(features) => self.features(features),
            GetConfigReply(config) | SetConfig(config) => self.config(config),
            DescReply(description) => self.description(description),
            PacketIn(packet_in) | Resume(packet_in) => self.packet_in(packet_in),
            PacketOut(packet_out) => self.packet_out(packet_out),
            FlowMod(flow_mod) => self.flow_mod(flow_mod),
            FlowRemoved(removed) => self.flow_removed(removed),
            FlowStatsRequest(selector)
            | FlowCountersRequest(selector)
            | AggregateRequest(selector) => self.selector(selector),
            FlowStatsReply(rules) => {
                let printer = self.printer;
                rules.iter().try_for_each(|rule| write!(self, "\n {}", printer.rule(rule, true)))
            }
            FlowCountersReply(rules) => rules.iter().try_for_each(|rule| self.flow_counters(rule)),
            MonitorRequest(requests) => requests.iter().try_for_each(|it| self.monitor_request(it)),
            MonitorReply(updates) => updates.iter().try_for_each(|update| self.flow_update(update)),
            MonitorCancel(id) => write!(self, " id={id}"),
            TableStatus(status) => self.table_status(status),
            AggregateReply(stats) => self.aggregate(stats),
            TableMod(table_mod) => self.table_mod(table_mod),
            TableDescReply(tables) => tables.iter().try_for_each(|table| self.table_desc(table)),
            TableStatsReply(tables) => self.tables(tables, true),
            TableFeaturesRequest(tables) | TableFeaturesReply(tables) => self.tables(tables, false),
            PortMod(port_mod) => self.port_mod(port_mod),
            PortStatus(status) => self.port_status(status),
            PortDescRequest(port) => write!(self, " port={}", names.port(*port)),
            PortDescReply(ports) => writeln!(self).and(self.ports(ports)),
            PortStatsRequest(port) => write!(self, " port_no={}", names.port(*port)),
            PortStatsReply(ports) => self.port_stats(ports),
            QueueStatsRequest(selector) => self.queue_selector(selector, true),
            QueueStatsReply(queues) => self.queue_stats(queues),
            QueueConfigRequest(selector) => self.queue_selector(selector, false),
            QueueConfigReply(config) => self.queue_config(config),
            GroupMod(group_mod) => self.group_mod(group_mod),
            GroupStatsRequest(id) | GroupDescRequest(id) => self.group_request(*id),
            GroupStatsReply(groups) => groups.iter().try_for_each(|group| self.group_stats(group)),
            GroupDescReply(groups) => {
                groups.iter().try_for_each(|group| write!(self, "\n ").and(self.group(group, true)))
            }
            GroupFeaturesReply(features) => self.group_features(features),
            MeterMod(meter_mod) => self.meter_mod(meter_mod),
            MeterStatsRequest(id) | MeterConfigRequest(id) => {
                write!(self, " ").and(self.meter_id(*id))
            }
            MeterStatsReply(meters) => meters.iter().try_for_each(|meter| self.meter_stats(meter)),
            MeterConfigReply(meters) => {
                meters.iter().try_for_each(|meter| writeln!(self).and(self.meter(meter)))
            }
            MeterFeaturesReply(features) => self.meter_features(features),
            TlvMod(request) => self.tlv_mod(request),
            TlvReply(table) => self.tlv_table(table),
            CtFlushZone(zone) => write!(self, " zone_id={zone}"),
            CtFlush(flush) => write!(self, " {flush}"),
            IpfixBridgeReply(stats) => self.ipfix("bridge ipfix", stats),
            IpfixFlowReply(sets) => self.ipfix_sets(sets),
            ControllersRequest | MonitorPaused | MonitorResumed | TlvRequest
            | IpfixBridgeRequest | IpfixFlowRequest | BarrierRequest | BarrierReply
            | GetAsyncRequest | FlowAge | FeaturesRequest | GetConfigRequest | DescRequest
            | TableStatsRequest | TableDescRequest | GroupFeaturesRequest
            | MeterFeaturesRequest => Ok(()),
        }
    }
}

/// Seconds, with three decimals if they are enough.
fn seconds(duration: Duration) -> String {
    match (duration.as_secs(), duration.subsec_nanos()) {
        (whole, 0) => format!("{whole}s"),
        (whole, nanos) if nanos % 1_000_000 == 0 => format!("{whole}.{:03}s", nanos / 1_000_000),
        (whole, nanos) => format!("{whole}.{}s", format!("{nanos:09}").trim_end_matches('0')),
    }
}

fn count(value: u64) -> impl Display {
    fmt::from_fn(move |f| if value == UNKNOWN_COUNT { f.write_str("?") } else { value.fmt(f) })
}

/// The words with spaces between them, or `0` if there are none.
fn words(words: impl IntoIterator<Item = impl Display>) -> String {
    let words: Vec<String> = words.into_iter().map(|word| word.to_string()).collect();
    if words.is_empty() { "0".into() } else { words.join(" ") }
}

fn flag_names<T: bitflags::Flags>(flags: T) -> String {
    words(flags.iter_names().map(|(name, _)| name))
}
