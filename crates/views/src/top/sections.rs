//! What each part of the view says.

use super::activity::{Activity, OffloadRate, Rate, ThreadLoad};
use crate::text::{counted, grouped, printable, scaled};

const BAR: usize = 10;

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    /// Flush right, and never cut.
    Number,
    /// Gives way when room is short.
    Name,
    /// Takes the room that is left.
    Prose,
}

/// Columns go from the right when they do not fit, so the important ones come first.
pub struct Section {
    pub columns: &'static [(&'static str, Kind)],
    pub rows: Vec<Vec<String>>,
    /// What stands in for the rows when there are none.
    pub empty: &'static str,
}

pub fn summary(Activity { totals, .. }: &Activity) -> String {
    let counts = [
        counted(totals.bridges, "bridge"),
        counted(totals.ports, "port"),
        counted(totals.rules, "rule"),
        counted(totals.connections, "connection"),
    ];
    counts.join(", ")
}

pub fn offload(OffloadRate { flows, rate, share }: &OffloadRate) -> Section {
    let share = share.map_or("-".to_owned(), |share| format!("{:.1}%", 100.0 * share));
    let row =
        ["kernel".to_owned(), share, scaled(rate.packets), scaled(rate.bits), grouped(*flows)];
    Section {
        columns: &[
            ("OFFLOAD", Kind::Name),
            ("SHARE", Kind::Number),
            ("PKT/S", Kind::Number),
            ("BIT/S", Kind::Number),
            ("FLOWS", Kind::Number),
        ],
        rows: vec![row.into()],
        empty: "",
    }
}

pub fn threads(activity: &Activity) -> Section {
    let row = |thread: &ThreadLoad| {
        let lookups = [thread.connection, thread.emc, thread.smc, thread.megaflow, thread.miss];
        let share = |part: f64| match lookups.iter().sum() {
            0.0 => "-".to_owned(),
            all => format!("{:.1}%", 100.0 * part / all),
        };
        let load = format!("{:.0}%", 100.0 * thread.load);
        let bar = "|".repeat((thread.load * BAR as f64).round() as usize);
        let mut row = vec![format!("core {}", thread.core), load, scaled(thread.packets)];
        row.extend(lookups.map(share));
        row.extend([grouped(thread.megaflows), format!("[{bar:BAR$}]")]);
        row
    };
    // On a short screen, a saturated thread is the one to see.
    let mut threads = Vec::from_iter(&activity.threads);
    threads.sort_by_key(|thread| thread.load < 0.9);
    Section {
        columns: &[
            ("THREAD", Kind::Name),
            ("LOAD", Kind::Number),
            ("PKT/S", Kind::Number),
            ("CONN", Kind::Number),
            ("EMC", Kind::Number),
            ("SMC", Kind::Number),
            ("MEGA", Kind::Number),
            ("MISS", Kind::Number),
            ("FLOWS", Kind::Number),
            ("", Kind::Number),
        ],
        rows: threads.into_iter().map(row).collect(),
        empty: "no thread runs",
    }
}

pub fn ports(activity: &Activity) -> Section {
    let rows = activity.ports.iter().map(|port| {
        let rates = [port.rx.packets, port.tx.packets, port.drops, port.rx.bits, port.tx.bits];
        let mut row = vec![printable(&port.name)];
        row.extend(rates.map(scaled));
        row.extend([if port.up { "up" } else { "down" }.to_owned(), printable(&port.bridge)]);
        row
    });
    Section {
        columns: &[
            ("PORT", Kind::Name),
            ("RX PKT/S", Kind::Number),
            ("TX PKT/S", Kind::Number),
            ("DROP/S", Kind::Number),
            ("RX BIT/S", Kind::Number),
            ("TX BIT/S", Kind::Number),
            ("LINK", Kind::Number),
            ("BRIDGE", Kind::Name),
        ],
        rows: rows.collect(),
        empty: "there is no port",
    }
}

pub fn rules(activity: &Activity) -> Section {
    let rows = activity.rules.iter().map(|it| {
        let Rate { packets, bits } = it.rate;
        let table = format!("{}:{}", printable(&it.bridge), it.table);
        vec![table, scaled(packets), scaled(bits), printable(&it.rule)]
    });
    Section {
        columns: &[
            ("TABLE", Kind::Name),
            ("PKT/S", Kind::Number),
            ("BIT/S", Kind::Number),
            ("RULE", Kind::Prose),
        ],
        rows: rows.collect(),
        empty: "no rule has matched in this interval",
    }
}

pub fn drops(activity: &Activity) -> Section {
    let rows = activity.drops.iter().map(|it| {
        let total = scaled(it.total as f64);
        vec![printable(&it.reason), scaled(it.packets), total, printable(&it.meaning)]
    });
    Section {
        columns: &[
            ("DROPS", Kind::Name),
            ("PKT/S", Kind::Number),
            ("TOTAL", Kind::Number),
            ("MEANING", Kind::Prose),
        ],
        rows: rows.collect(),
        empty: "nothing has been dropped",
    }
}
