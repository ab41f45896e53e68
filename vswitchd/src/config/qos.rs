//! Rate limits: an interface's policing columns, and a port's QoS and Queue rows.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::sync::Arc;

use datapath::PortSettings;
use datapath::qos::{Discipline, Policing, Qos, QueueSettings, Rate, Shape};
use ovsdb::{Database, Row};
use switch::burst_for_tcp;

use super::reader::{Notes, Reader};

const HTB: &str = "linux-htb";
const HFSC: &str = "linux-hfsc";
const POLICER: &str = "egress-policer";
const TRTCM: &str = "trtcm-policer";
const NOOP: &str = "linux-noop";
pub const QOS_TYPES: [&str; 5] = [HTB, HFSC, NOOP, POLICER, TRTCM];
/// Far above any link, and low enough that no arithmetic overflows.
const MOST: u64 = 1 << 50;
/// The limit that OVS has for `linux-htb` and `linux-hfsc`.
const QUEUE_IDS: u32 = 61440;
/// OVS's default bursts, in bits and in packets.
const POLICING_BURSTS: [u64; 2] = [8_000_000, 16_000];
/// In bytes.
const POLICER_BURST: u64 = 1 << 20;

fn default_burst(per_second: u64, least: u64) -> u64 {
    least.max(burst_for_tcp(per_second))
}

/// Notes a burst that is too small for TCP to reach the rate. The setting counts in `unit`s.
fn check_burst(rate: Rate, unit: u64, setting: impl Display, notes: &mut Notes) {
    let enough = burst_for_tcp(rate.per_second);
    if rate.burst < enough {
        let enough = enough.div_ceil(unit);
        let why = format_args!(
            "so small a burst that TCP may fall far short of the rate; use {enough} or more"
        );
        notes.warn(setting, why);
    }
}

pub fn read_policing(interface: &Row, notes: &mut Notes) -> Policing {
    let mut read = |prefix: &str, least| {
        let [rate, burst] = ["rate", "burst"].map(|suffix| {
            let column = format!("ingress_policing_{prefix}{suffix}");
            let value = u64::try_from(interface.int(&column)).unwrap_or(0).saturating_mul(1000);
            if value > MOST {
                notes.invalid(column, format_args!("it is too large; {} is in force", MOST / 1000));
            }
            value.min(MOST / 1000 * 1000)
        });
        if rate == 0 && burst > 0 {
            notes.no_effect(format_args!("ingress_policing_{prefix}burst"), "there is no rate");
        }
        let burst = if burst > 0 { burst } else { default_burst(rate, least) };
        let limit = Rate { per_second: rate, burst };
        check_burst(limit, 1000, format_args!("ingress_policing_{prefix}burst"), notes);
        (rate > 0).then_some(limit)
    };
    Policing { bits: read("", POLICING_BURSTS[0]), packets: read("kpkts_", POLICING_BURSTS[1]) }
}

/// For a patch or tunnel port, whose packets pass through no queue of its own.
pub fn withdraw(settings: &mut PortSettings, notes: &mut Notes) {
    let Policing { bits, packets } = std::mem::take(&mut settings.policing);
    let limits = [
        ("ingress_policing_rate", bits.is_some()),
        ("ingress_policing_kpkts_rate", packets.is_some()),
        ("qos", settings.qos.take().is_some()),
    ];
    for (column, _) in limits.into_iter().filter(|(_, is_set)| *is_set) {
        notes.no_effect(column, "patch and tunnel ports have no queues; use an OpenFlow meter");
    }
}

/// What is wrong with the rows goes to the port's `notes`, since they have no `status` of their own.
pub fn read_qos(port: &Row, database: &Database, notes: &mut Notes) -> Option<Arc<Qos>> {
    let row = database.children(port, "qos").next()?;
    let Some(kind) = QOS_TYPES.into_iter().find(|kind| *kind == row.str("type")) else {
        let (kind, known) = (row.str("type"), QOS_TYPES.join(", "));
        notes.invalid(
            "qos:type",
            format_args!("'{kind}' is not one of {known}; no limit is in force"),
        );
        return None;
    };
    let mut reader = Reader::new(row);
    let discipline = match kind {
        HTB | HFSC => {
            let max_rate = number(&mut reader, "max-rate", 1, "the link's speed");
            Discipline::Shape(Shape { max_rate, ..Shape::default() })
        }
        NOOP => Discipline::Unlimited,
        _ => read_policer(&mut reader, kind == TRTCM),
    };
    reader.lacking(&["perturb", "quantum"], "there is no type linux-sfq");
    reader.lacking(&["latency", "limit", "loss"], "there is no type linux-netem");
    notes.adopt("qos", reader.finish());
    let mut queues = BTreeMap::new();
    let listed = row.get("queues").iter().filter_map(|entry| {
        Some((entry.key.as_int()? as u32, database.row("Queue", entry.value.as_ref()?.as_uuid()?)?))
    });
    for (id, queue) in listed {
        let setting = format!("qos:queues:{id}");
        if id >= QUEUE_IDS {
            notes.invalid(setting, format_args!("queues are numbered below {QUEUE_IDS}"));
            continue;
        }
        let mut reader = Reader::new(queue);
        let discipline = match discipline {
            Discipline::Shape(port) => read_shape(&mut reader, port, kind == HTB),
            _ if kind == TRTCM => read_policer(&mut reader, true),
            _ => Discipline::Unlimited,
        };
        notes.adopt(&setting, reader.finish());
        queues.insert(
            id,
            QueueSettings { discipline, dscp: queue.opt_int("dscp").map(|dscp| dscp as u8) },
        );
    }
    if kind == TRTCM {
        queues.entry(0).or_insert(QueueSettings { discipline, dscp: None });
    }
    Some(Arc::new(Qos { kind, port: discipline, queues }))
}

fn number(reader: &mut Reader, key: &'static str, least: u64, fallback: &str) -> Option<u64> {
    let expected = format_args!("a number from {least} to {MOST}; {fallback} is in force");
    reader.parse(key, expected, |text| {
        text.parse().ok().filter(|value| (least..=MOST).contains(value))
    })
}

/// HFSC with straight curves shares a link as HTB does, but has no bursts or priorities.
fn read_shape(reader: &mut Reader, port: Shape, is_htb: bool) -> Discipline {
    let (min_rate, max_rate) =
        (number(reader, "min-rate", 0, "0"), number(reader, "max-rate", 1, "the port's"));
    let ceiling = max_rate.into_iter().chain(port.max_rate).min();
    for (key, rate) in [("min-rate", min_rate), ("max-rate", max_rate)] {
        if let Some(ceiling) = ceiling.filter(|ceiling| rate > Some(*ceiling)) {
            let why = format_args!("it is above a max-rate; {ceiling} is in force");
            reader.notes.invalid(format_args!("other_config:{key}"), why);
        }
    }
    let mut shape = Shape { min_rate: min_rate.unwrap_or(0), max_rate, ..Shape::default() };
    if is_htb {
        shape.burst = number(reader, "burst", 1, "the default");
        shape.priority = number(reader, "priority", 0, "0")
            .map_or(0, |priority| priority.try_into().unwrap_or(u32::MAX));
    }
    Discipline::Shape(shape)
}

fn read_policer(reader: &mut Reader, has_excess: bool) -> Discipline {
    let mut read = |rate, key| {
        let per_second = number(reader, rate, 0, "0").unwrap_or(0);
        let burst = number(reader, key, 1, "the default")
            .unwrap_or(default_burst(per_second, POLICER_BURST));
        let rate = if per_second == 0 { Rate::default() } else { Rate { per_second, burst } };
        check_burst(rate, 1, format_args!("other_config:{key}"), &mut reader.notes);
        rate
    };
    let committed = read("cir", "cbs");
    let excess = if has_excess { read("eir", "ebs") } else { Rate::default() };
    if committed.per_second == 0 && excess.per_second == 0 {
        reader
            .notes
            .invalid("other_config:cir", "a policer needs a rate above 0; no limit is in force");
        return Discipline::Unlimited;
    }
    Discipline::Police { committed, excess }
}
