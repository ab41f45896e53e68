//! Printing rules and packets.

use std::fmt::{self, Display};

use flow::text::{ActionsText, MatchText, Names};
use flow::{Key, Match, Narrow, PackedMatch, PacketType, PortNo, Tlvs, Version, slot};

use super::{Page, Printer, count, seconds};
use crate::hex::hex_dump;
use crate::model::*;
use crate::text::parse::flows::FLAGS;

impl Printer<'_> {
    /// A rule as a line of `dump-flows`, perhaps `with_stats`.
    pub fn rule(&self, rule: &FlowStats, with_stats: bool) -> impl Display {
        fmt::from_fn(move |f| {
            if with_stats || rule.cookie != 0 {
                write!(f, "cookie={:#x}, ", rule.cookie)?;
            }
            if with_stats {
                write!(f, "duration={}, ", seconds(rule.duration))?;
            }
            if with_stats || rule.table != 0 || self.names.tables.contains_key(&0) {
                write!(f, "table={}, ", self.names.table(rule.table))?;
            }
            if with_stats {
                let Counts { packets, bytes } = rule.counts;
                write!(f, "n_packets={}, n_bytes={}, ", count(packets), count(bytes))?;
            }
            write!(f, "{}", unless_zero("idle_timeout=", rule.idle_timeout, ", "))?;
            write!(f, "{}", unless_zero("hard_timeout=", rule.hard_timeout, ", "))?;
            write!(
                f,
                "{}{}",
                flags(rule.flags),
                unless_zero("importance=", rule.importance, ", ")
            )?;
            let hard_age = rule.hard_age.filter(|age| u64::from(*age) != rule.duration.as_secs());
            for (name, age) in [("idle_age", rule.idle_age), ("hard_age", hard_age)] {
                age.filter(|_| with_stats).map_or(Ok(()), |age| write!(f, "{name}={age}, "))?;
            }
            f.write_str(&rule_summary(rule, self.names))
        })
    }

    /// A match, after its priority unless that is the default.
    pub fn rule_match(&self, matching: &PackedMatch, priority: u16) -> String {
        rule_match(matching, priority, self.names)
    }
}

/// A rule's priority, match and actions.
pub fn rule_summary(rule: &FlowStats, names: &Names) -> String {
    let matching = rule_match(&rule.matching, rule.priority, names);
    let space = if matching.is_empty() { "" } else { " " };
    format!("{matching}{space}actions={}", ActionsText(&rule.actions, names))
}

fn rule_match(matching: &PackedMatch, priority: u16, names: &Names) -> String {
    let terms = MatchText(&matching.unpack(), names).to_string();
    match priority {
        DEFAULT_PRIORITY => terms,
        _ if terms.is_empty() => format!("priority={priority}"),
        _ => format!("priority={priority},{terms}"),
    }
}

pub(super) fn unless_zero(label: &str, value: u16, end: &str) -> impl Display {
    fmt::from_fn(move |f| if value == 0 { Ok(()) } else { write!(f, "{label}{value}{end}") })
}

fn flags(flags: FlowFlags) -> impl Display {
    let set = FLAGS.iter().filter(move |(_, flag, _)| flags.contains(*flag));
    fmt::from_fn(move |f| set.clone().try_for_each(|(name, ..)| write!(f, "{name} ")))
}

impl Page<'_> {
    pub(super) fn flow_mod(&mut self, fm: &FlowMod) -> fmt::Result {
        let (names, Selector { table, cookie, cookie_mask, out_port, .. }) =
            (self.names(), &fm.selector);
        write!(self, " {} ", fm.command.name())?;
        self.when(*table != 0, format_args!("table:{} ", names.table(*table)))?;
        let sent = (self.printer.verbosity >= 3).then(|| self.sent_match()).flatten();
        let owes_priority = sent.is_some() && fm.priority != DEFAULT_PRIORITY;
        let matching =
            sent.unwrap_or_else(|| self.printer.rule_match(&fm.selector.matching, fm.priority));
        self.when(!matching.is_empty(), format_args!("{matching} "))?;
        let new_cookie = fm.new_cookie.unwrap_or(0);
        self.when(new_cookie != 0, format_args!("cookie:{new_cookie:#x} "))?;
        self.when(*cookie_mask != 0, format_args!("cookie:{cookie:#x}/{cookie_mask:#x} "))?;
        for (label, value) in
            [("idle:", fm.idle_timeout), ("hard:", fm.hard_timeout), ("importance:", fm.importance)]
        {
            write!(self, "{}", unless_zero(label, value, " "))?;
        }
        self.when(owes_priority, format_args!("pri:{} ", fm.priority))?;
        self.when(fm.buffer_id != NO_BUFFER, format_args!("buf:{:#x} ", fm.buffer_id))?;
        self.when(*out_port != PortNo::ANY, format_args!("out_port:{} ", names.port(*out_port)))?;
        let implied =
            if self.version < Version::V12 { FlowFlags::RESET_COUNTS } else { FlowFlags::empty() };
        write!(self, "{}actions={}", flags(fm.flags - implied), ActionsText(&fm.actions, names))
    }

    pub(super) fn flow_removed(
        &mut self,
        FlowRemoved { reason, rule }: &FlowRemoved,
    ) -> fmt::Result {
        let (names, matching) =
            (self.names(), self.printer.rule_match(&rule.matching, rule.priority));
        write!(self, " {matching} reason={}", reason.name())?;
        self.when(rule.table != ALL_TABLES, format_args!(" table_id={}", names.table(rule.table)))?;
        self.when(rule.cookie != 0, format_args!(" cookie:{:#x}", rule.cookie))?;
        write!(self, " duration{} idle{}", seconds(rule.duration), rule.idle_timeout)?;
        write!(self, "{}", unless_zero(" hard", rule.hard_timeout, ""))?;
        write!(self, " pkts{} bytes{}", rule.counts.packets, rule.counts.bytes)
    }

    pub(super) fn selector(&mut self, selector: &Selector) -> fmt::Result {
        let (names, &Selector { table, out_port, .. }) = (self.names(), selector);
        self.when(table != ALL_TABLES, format_args!(" table={}", names.table(table)))?;
        self.when(out_port != PortNo::ANY, format_args!(" out_port={}", names.port(out_port)))?;
        write!(self, " {}", MatchText(&selector.matching.unpack(), names))
    }

    pub(super) fn aggregate(
        &mut self,
        AggregateStats { counts, flows }: &AggregateStats,
    ) -> fmt::Result {
        write!(
            self,
            " packet_count={} byte_count={} flow_count={flows}",
            counts.packets, counts.bytes
        )
    }

    pub(super) fn flow_counters(&mut self, rule: &FlowStats) -> fmt::Result {
        let (names, Counts { packets, bytes }) = (self.names(), rule.counts);
        write!(
            self,
            "\n duration={}, table={}, ",
            seconds(rule.duration),
            names.table(rule.table)
        )?;
        let matching = self.printer.rule_match(&rule.matching, rule.priority);
        write!(self, "n_packets={}, n_bytes={}, {matching}", count(packets), count(bytes))
    }

    fn metadata(&mut self, key: &Key, tlvs: &Tlvs) -> fmt::Result {
        let (names, mut matching) =
            (self.names(), Match { tlvs: tlvs.clone(), ..Match::of_metadata(key) });
        // A message that names no port leaves this number, which no port has.
        if key.get(slot::IN_PORT) == 0 {
            matching.mask.set(slot::IN_PORT, 0u16);
        }
        let text = MatchText(&matching, names).to_string();
        self.when(!text.is_empty(), format_args!(" {text}"))
    }

    fn packet(&mut self, packet: &[u8], metadata: &Key) -> fmt::Result {
        let Printer { verbosity, describe_packet, .. } = *self.printer;
        if verbosity > 0 && !packet.is_empty() {
            let kind = PacketType(metadata.get(slot::PACKET_TYPE).narrow::<u32>());
            write!(self, "\n{}", describe_packet(packet, kind))?;
        }
        self.when(verbosity > 2, format_args!("\n{}", hex_dump(packet, false)))
    }

    pub(super) fn packet_in(&mut self, pin: &PacketIn) -> fmt::Result {
        let (names, len) = (self.names(), pin.packet.len());
        self.when(pin.table != 0, format_args!(" table_id={}", names.table(pin.table)))?;
        self.when(pin.cookie != u64::MAX, format_args!(" cookie={:#x}", pin.cookie))?;
        write!(self, " total_len={}", pin.total_len)?;
        self.metadata(&pin.metadata, &pin.tlvs)?;
        write!(self, " (via {}) data_len={len}", pin.reason.name())?;
        if pin.buffer_id == NO_BUFFER {
            write!(self, " (unbuffered)")?;
            self.when(pin.total_len as usize != len, " (***total_len != data_len***)")?;
        } else {
            write!(self, " buffer={:#010x}", pin.buffer_id)?;
        }
        let userdata: Vec<_> = pin.userdata.iter().map(|byte| format!("{byte:02x}")).collect();
        self.when(!userdata.is_empty(), format_args!("\n userdata={}", userdata.join(".")))?;
        self.continuation(&pin.continuation)?;
        self.packet(&pin.packet, &pin.metadata)
    }

    pub(super) fn packet_out(&mut self, out: &PacketOut) -> fmt::Result {
        let names = self.names();
        self.metadata(&out.metadata, &out.tlvs)?;
        write!(self, " actions={}", ActionsText(&out.actions, names))?;
        if out.buffer_id != NO_BUFFER {
            return write!(self, " buffer={:#010x}", out.buffer_id);
        }
        write!(self, " data_len={}", out.packet.len())?;
        self.packet(&out.packet, &out.metadata)
    }
}
