//! Printing flow monitors, the TLV table and IPFIX statistics.

use std::fmt;

use flow::PortNo;
use flow::text::{ActionsText, Hex, MatchText};

use super::flows::unless_zero;
use super::{Page, count, flag_names};
use crate::model::*;

impl Page<'_> {
    pub(super) fn monitor_request(&mut self, request: &MonitorRequest) -> fmt::Result {
        let (names, &Selector { table, out_port, out_group, .. }) =
            (self.names(), &request.selector);
        write!(self, "\n id={}", request.id)?;
        if request.command == MonitorCommand::Delete {
            return write!(self, " command=delete");
        }
        let flags = flag_names(request.flags).to_lowercase().replace(' ', ",").replace('_', "-");
        write!(self, " flags={flags}")?;
        self.when(out_port != PortNo::ANY, format_args!(" out_port={}", names.port(out_port)))?;
        self.when(out_group != ANY_GROUP, format_args!(" out_group={out_group}"))?;
        self.when(table != ALL_TABLES, format_args!(" table={}", names.table(table)))?;
        self.spaced_match(&request.selector.matching)
    }

    fn spaced_match(&mut self, matching: &flow::PackedMatch) -> fmt::Result {
        let text = MatchText(&matching.unpack(), self.names()).to_string();
        self.when(!text.is_empty(), format_args!(" {text}"))
    }

    pub(super) fn flow_update(&mut self, update: &FlowUpdate) -> fmt::Result {
        write!(self, "\n event=")?;
        let RuleUpdate { event, reason, rule } = match update {
            FlowUpdate::Rule(update) => update,
            FlowUpdate::Abbreviated(xid) => return write!(self, "ABBREV xid={xid:#x}"),
            FlowUpdate::Paused => return write!(self, "PAUSED"),
            FlowUpdate::Resumed => return write!(self, "RESUMED"),
        };
        let names = self.names();
        write!(self, "{}", event.name())?;
        self.when(*event == RuleEvent::Deleted, format_args!(" reason={}", reason.name()))?;
        write!(self, " table={}", names.table(rule.table))?;
        write!(self, "{}", unless_zero(" idle_timeout=", rule.idle_timeout, ""))?;
        write!(self, "{}", unless_zero(" hard_timeout=", rule.hard_timeout, ""))?;
        write!(self, " cookie={}", Hex(rule.cookie))?;
        self.spaced_match(&rule.matching)?;
        let actions = ActionsText(&rule.actions, names);
        self.when(!rule.actions.is_empty(), format_args!(" actions={actions}"))
    }

    pub(super) fn tlv_mod(&mut self, TlvMod { command, mappings }: &TlvMod) -> fmt::Result {
        write!(self, "\n {}", command.name())?;
        if *command == TlvCommand::Clear { Ok(()) } else { self.tlv_mappings(mappings) }
    }

    pub(super) fn tlv_table(&mut self, table: &TlvTable) -> fmt::Result {
        let used: u32 = table.mappings.iter().map(|mapping| u32::from(mapping.len)).sum();
        writeln!(self, "\n max option space={} max fields={}", table.max_space, table.max_fields)?;
        writeln!(self, " allocated option space={used}\n")?;
        self.tlv_mappings(&table.mappings)
    }

    fn tlv_mappings(&mut self, mappings: &[TlvMapping]) -> fmt::Result {
        writeln!(self, " mapping table:\n  class  type  length  match field")?;
        write!(self, " ------  ----  ------  --------------")?;
        mappings.iter().try_for_each(|&TlvMapping { class, kind, len, index }| {
            let (class, kind) = (Hex(class).to_string(), Hex(kind).to_string());
            write!(self, "\n {class:>6}  {kind:>4}  {len:6}  tun_metadata{index}")
        })
    }

    pub(super) fn ipfix_sets(&mut self, sets: &[IpfixStats]) -> fmt::Result {
        write!(self, " {} ids", sets.len())?;
        sets.iter().try_for_each(|set| self.ipfix(&format!("id {:3}", set.collector_set), set))
    }

    pub(super) fn ipfix(&mut self, label: &str, it: &IpfixStats) -> fmt::Result {
        let [flows, current, sampled, ipv4, ipv6, sent] = [
            it.total_flows,
            it.current_flows,
            it.sampled,
            it.ipv4_sampled,
            it.ipv6_sampled,
            it.sent,
        ]
        .map(count);
        write!(
            self,
            "\n  {label}: flows={flows}, current flows={current}, sampled pkts={sampled}"
        )?;
        writeln!(self, ", ipv4 ok={ipv4}, ipv6 ok={ipv6}, tx pkts={sent}")?;
        let [all, ipv4, ipv6, sent] =
            [it.errors, it.ipv4_errors, it.ipv6_errors, it.send_errors].map(count);
        let indent = " ".repeat(label.len() + 4);
        write!(self, "{indent}pkts errs={all}, ipv4 errs={ipv4}, ipv6 errs={ipv6}, tx errs={sent}")
    }
}
