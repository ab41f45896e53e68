//! Dumps as JSON. Values that have a syntax of their own, such as addresses, are strings in it.

use std::time::Duration;

use bitflags::Flags;
use flow::action::Instruction;
use flow::text::{ActionsText, Mac, MatchText, Names, ValueText, pairs};
use flow::{Action, Field, PackedMatch, PortNo};
use openflow::*;
use serde_json::{Map, Value, json};

/// Prints `replies` as one value: their lists joined, or their objects merged.
pub fn print(replies: impl IntoIterator<Item = Message>, names: &Names) {
    let joined = replies.into_iter().map(|reply| Json(names).message(&reply)).reduce(merge);
    runtime::print(&format!("{:#}\n", joined.unwrap_or(json!([]))));
}

pub fn print_rules(rules: &[FlowStats], with_stats: bool, names: &Names) {
    runtime::print(&format!("{:#}\n", list(rules, |rule| Json(names).rule(rule, with_stats))));
}

fn merge(mut all: Value, more: Value) -> Value {
    match (&mut all, more) {
        (Value::Array(all), Value::Array(more)) => all.extend(more),
        (Value::Object(all), Value::Object(more)) => all.extend(more),
        _ => {}
    }
    all
}

fn list<T, V: Into<Value>>(
    items: impl IntoIterator<Item = T>,
    convert: impl FnMut(T) -> V,
) -> Value {
    items.into_iter().map(convert).collect()
}

fn flags(flags: impl Flags) -> Value {
    list(flags.iter_names(), |(name, _)| name.to_lowercase())
}

fn count(count: u64) -> Option<u64> {
    (count != UNKNOWN_COUNT).then_some(count)
}

fn counts(counts: &Counts) -> Value {
    json!({ "packets": count(counts.packets), "bytes": count(counts.bytes) })
}

fn seconds(duration: Option<Duration>) -> Option<f64> {
    duration.map(|duration| duration.as_millis() as f64 / 1000.0)
}

fn fields(fields: &[Field]) -> Value {
    list(fields, |field| field.name())
}

/// A cookie or an id that a reader with floating-point numbers would round.
fn wide(number: u64) -> String {
    format!("{number:#x}")
}

struct Json<'a>(&'a Names);

impl Json<'_> {
    fn message(&self, message: &Message) -> Value {
        use Message::*;
        match message {
            FeaturesReply(it) => json!({
                "datapath_id": format!("{:016x}", it.datapath_id), "tables": it.tables, "buffers": it.buffers,
                "capabilities": flags(it.capabilities), "ports": list(&it.ports, port_desc),
            }),
            GetConfigReply(it) => {
                json!({ "frags": it.frags.name(), "miss_send_len": it.miss_send_len })
            }
            DescReply(it) => json!({
                "manufacturer": it.manufacturer, "hardware": it.hardware, "software": it.software,
                "serial": it.serial, "datapath": it.datapath,
            }),
            FlowStatsReply(rules) => list(rules, |rule| self.rule(rule, true)),
            AggregateReply(it) => merge(counts(&it.counts), json!({ "flows": it.flows })),
            TableStatsReply(tables) => list(tables, |table| table_stats(&table.stats)),
            TableFeaturesReply(tables) => list(tables, table_features),
            TableDescReply(tables) => list(tables, table_desc),
            PortDescReply(ports) => list(ports, port_desc),
            PortStatsReply(ports) => list(ports, |port| self.port_stats(port)),
            QueueStatsReply(queues) => list(queues, |it| {
                let rest = json!({
                    "port": self.port(it.port), "queue": it.queue,
                    "errors": count(it.tx_errors), "duration": seconds(it.duration),
                });
                merge(counts(&it.tx), rest)
            }),
            QueueConfigReply(config) => list(
                &config.queues,
                |it| json!({ "port": self.port(it.port), "queue": it.queue, "min_rate": it.min_rate, "max_rate": it.max_rate }),
            ),
            GroupDescReply(groups) => list(groups, |group| self.group(group)),
            GroupStatsReply(groups) => list(groups, |it| {
                let rest = json!({
                    "group_id": it.id, "references": it.references,
                    "duration": seconds(it.duration), "buckets": list(&it.buckets, counts),
                });
                merge(counts(&it.counts), rest)
            }),
            GroupFeaturesReply(it) => group_features(it),
            MeterConfigReply(meters) => list(meters, meter),
            MeterStatsReply(meters) => list(meters, |it| {
                let rest = json!({
                    "meter": it.id, "flows": it.flows,
                    "duration": seconds(Some(it.duration)), "bands": list(&it.bands, counts),
                });
                merge(counts(&it.counts), rest)
            }),
            MeterFeaturesReply(it) => meter_features(it),
            TlvReply(table) => tlv_table(table),
            IpfixBridgeReply(exporter) => ipfix(exporter),
            IpfixFlowReply(exporters) => list(exporters, ipfix),
            _ => Value::Null,
        }
    }

    /// Its name, if names are wanted or it is a reserved port, and otherwise its number.
    fn port(&self, port: PortNo) -> Value {
        let name = port.reserved_name().or(self.0.ports.get(&port).map(String::as_str));
        name.map_or(port.0.into(), Value::from)
    }

    fn matching(&self, matching: &PackedMatch) -> Value {
        let text = MatchText(&matching.unpack(), self.0).to_string();
        let term = |(key, value): (&str, &str)| {
            let value = match value.parse::<u32>() {
                Ok(number) => number.into(),
                Err(_) if value.is_empty() => true.into(),
                Err(_) => value.trim_matches('"').into(),
            };
            (key.to_owned(), value)
        };
        pairs(&text).map(term).collect::<Map<_, _>>().into()
    }

    fn actions(&self, actions: &[Action]) -> Value {
        list(actions.chunks(1), |action| ActionsText(action, self.0).to_string())
    }

    fn rule(&self, rule: &FlowStats, with_stats: bool) -> Value {
        let table = self.0.tables.get(&rule.table).map_or(json!(rule.table), |name| json!(name));
        let settings = json!({
            "table": table, "priority": rule.priority, "cookie": wide(rule.cookie),
            "idle_timeout": rule.idle_timeout, "hard_timeout": rule.hard_timeout,
            "importance": rule.importance, "flags": flags(rule.flags),
            "match": self.matching(&rule.matching), "actions": self.actions(&rule.actions),
        });
        let ages = json!({ "duration": seconds(Some(rule.duration)), "idle_age": rule.idle_age, "hard_age": rule.hard_age });
        if with_stats { merge(merge(settings, ages), counts(&rule.counts)) } else { settings }
    }

    fn port_stats(&self, it: &PortStats) -> Value {
        let rx = json!({
            "dropped": count(it.rx_dropped), "errors": count(it.rx_errors), "frame_errors": count(it.rx_frame_errors),
            "overruns": count(it.rx_overruns), "crc_errors": count(it.rx_crc_errors),
        });
        let tx = json!({ "dropped": count(it.tx_dropped), "errors": count(it.tx_errors), "collisions": count(it.collisions) });
        let standard = RFC2819_COUNTERS.iter().zip(it.rfc2819.iter().flat_map(|all| **all));
        let standard = standard.map(|((side, name), value)| {
            (format!("{side}_{}", name.trim_start_matches("rx_")), value)
        });
        let extended = standard
            .chain(it.custom.iter().cloned())
            .filter_map(|(name, value)| Some((name, count(value)?.into())));
        json!({
            "port": self.port(it.port), "duration": seconds(it.duration),
            "rx": merge(counts(&it.rx), rx), "tx": merge(counts(&it.tx), tx),
            "extended": extended.collect::<Map<_, _>>(),
        })
    }

    fn group(&self, GroupDesc { id, kind, selection, buckets }: &GroupDesc) -> Value {
        let buckets = list(buckets, |it| {
            json!({
                "bucket_id": it.id, "weight": it.weight, "actions": self.actions(&it.actions),
                "watch_port": (it.watch_port != PortNo::ANY).then(|| self.port(it.watch_port)),
                "watch_group": (it.watch_group != ANY_GROUP).then_some(it.watch_group),
            })
        });
        let hashed = selection.fields.iter().map(|&(field, value)| {
            let mask = ValueText { field, value, mask: field.exact_mask(), names: self.0 };
            (field.name().to_owned(), mask.to_string().into())
        });
        let selection = (selection.method != SelectionMethod::Default).then(|| {
            json!({ "method": selection.method.name(), "parameter": wide(selection.parameter), "fields": hashed.collect::<Map<_, _>>() })
        });
        json!({ "group_id": id, "type": kind.name(), "selection": selection, "buckets": buckets })
    }
}

fn port_desc(it: &PortDesc) -> Value {
    json!({
        "port": it.number.reserved_name().map_or(json!(it.number.0), Value::from),
        "name": it.name, "mac": Mac(it.mac).to_string(), "config": flags(it.config), "state": flags(it.state),
        "current": flags(it.current), "advertised": flags(it.advertised), "supported": flags(it.supported),
        "peer": flags(it.peer), "current_kbps": it.current_speed, "max_kbps": it.max_speed,
    })
}

fn table_stats(it: &TableStats) -> Value {
    json!({
        "table": it.table, "name": it.name, "active": it.active, "lookups": it.lookups, "matches": it.matches,
        "max_entries": (it.max_entries != 0).then_some(it.max_entries), "miss": it.miss.map(TableMiss::name),
    })
}

fn table_desc(it: &TableMod) -> Value {
    let Vacancy { down, up, now } = it.vacancy;
    json!({
        "table": it.table, "eviction": it.has(TableConfig::EVICTION), "eviction_flags": it.eviction_flags.map(flags),
        "vacancy": it.has(TableConfig::VACANCY_EVENTS).then(|| json!({ "down": down, "up": up, "now": now })),
    })
}

fn table_features(TableReport { stats, abilities: it, .. }: &TableReport) -> Value {
    let actions = |it: &ActionAbilities| json!({ "actions": list(action_names(it.actions, Version::V15), Value::from), "set_field": fields(&it.settable) });
    let rule = |it: &RuleAbilities| {
        let instructions =
            Instruction::ALL.iter().filter(|one| it.instructions >> one.number() & 1 != 0);
        json!({
            "instructions": list(instructions, |one| one.name()), "next_tables": it.next_tables,
            "write": actions(&it.write), "apply": actions(&it.apply),
        })
    };
    json!({
        "table": stats.table, "name": stats.name, "max_entries": stats.max_entries,
        "metadata_match": wide(it.metadata_match), "metadata_write": wide(it.metadata_write),
        "supports": it.config.map(flags), "rule": rule(&it.rule), "table_miss": rule(&it.miss),
        "match": fields(&it.matchable), "wildcards": fields(&it.optional), "masks": fields(&it.maskable),
    })
}

fn group_features(it: &GroupFeatures) -> Value {
    let kinds = GroupType::ALL.iter().enumerate().filter(|(index, _)| it.types >> index & 1 != 0);
    let kinds = list(
        kinds,
        |(index, kind)| json!({ "type": kind.name(), "max_groups": it.max_groups[index], "actions": it.actions[index] }),
    );
    json!({ "capabilities": it.capabilities, "types": kinds })
}

fn meter(meter: &MeterConfig) -> Value {
    let bands = list(&meter.bands, |it| {
        json!({
            "type": it.kind.name(), "rate": it.rate,
            "burst_size": meter.flags.contains(MeterFlags::BURST).then_some(it.burst),
            "prec_level": (it.kind == BandType::DscpRemark).then_some(it.precedence),
        })
    });
    json!({ "meter": meter.id, "flags": flags(meter.flags), "bands": bands })
}

fn meter_features(it: &MeterFeatures) -> Value {
    let kinds = BandType::ALL.iter().filter(|kind| it.band_types >> u16::from(**kind) & 1 != 0);
    json!({
        "max_meters": it.max_meters, "max_bands": it.max_bands, "max_colors": it.max_colors,
        "band_types": list(kinds, |kind| kind.name()), "capabilities": flags(it.capabilities),
    })
}

fn tlv_table(table: &TlvTable) -> Value {
    let mappings = list(
        &table.mappings,
        |it| json!({ "class": it.class, "type": it.kind, "length": it.len, "field": Field::tlv(it.index).name() }),
    );
    json!({ "max_space": table.max_space, "max_fields": table.max_fields, "mappings": mappings })
}

fn ipfix(it: &IpfixStats) -> Value {
    json!({
        "collector_set": it.collector_set, "flows": count(it.total_flows), "current_flows": count(it.current_flows),
        "sampled": count(it.sampled), "ipv4_sampled": count(it.ipv4_sampled), "ipv6_sampled": count(it.ipv6_sampled),
        "errors": count(it.errors), "ipv4_errors": count(it.ipv4_errors), "ipv6_errors": count(it.ipv6_errors),
        "sent": count(it.sent), "send_errors": count(it.send_errors),
    })
}
