//! The metrics in Prometheus's text format.

use std::fmt::{Display, Write};

use runtime::log::steers_display;
use views::metrics::{LEVELS, Metrics, Port, Thread};

use crate::network::{self, Bond, Bridge, Daemon, Lacp, Member, Status};

pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

/// The name of a metric, its help, and where its value is.
type Metric<T, V> = (&'static str, &'static str, fn(&T) -> V);

#[rustfmt::skip]
const OF_SWITCH: &[Metric<Metrics, u64>] = &[
    ("cache_megaflows_limit", "The most megaflows that all threads together may hold", |it| it.megaflow_limit),
    ("conntrack_connections", "Tracked connections", |it| it.connections),
    ("conntrack_connections_limit", "The most connections that may be tracked", |it| it.connection_limit),
    ("offload_flows", "Flows that run in the kernel", |it| it.offload.unwrap_or_default().flows),
    ("offload_packets_total", "Packets that offloaded flows have forwarded or dropped", |it| it.offload.unwrap_or_default().traffic.packets),
    ("offload_bytes_total", "Bytes that offloaded flows have forwarded or dropped", |it| it.offload.unwrap_or_default().traffic.bytes),
];

#[rustfmt::skip]
const OF_PORTS: &[Metric<Port, u64>] = &[
    ("port_up", "Whether the port's link is up", |it| it.is_up.into()),
    ("port_receive_packets_total", "Packets that the port has received", |it| it.rx.packets),
    ("port_receive_bytes_total", "Bytes that the port has received", |it| it.rx.bytes),
    ("port_transmit_packets_total", "Packets that the port has sent", |it| it.tx.packets),
    ("port_transmit_bytes_total", "Bytes that the port has sent", |it| it.tx.bytes),
];

#[rustfmt::skip]
const OF_THREADS: &[Metric<Thread, f64>] = &[
    ("thread_packets_total", "Packets that the thread has received", |it| it.packets as f64),
    ("thread_recirculations_total", "Times that a packet went round again", |it| it.recirculations as f64),
    ("thread_busy_seconds_total", "Time that the thread has spent on packets", |it| it.busy_seconds),
    ("cache_megaflows", "Megaflows that the thread holds", |it| it.megaflows as f64),
    ("cache_masks", "Different masks among the thread's megaflows", |it| it.masks as f64),
];

#[rustfmt::skip]
const OF_DAEMON: &[Metric<Daemon, f64>] = &[
    ("start_time_seconds", "When the daemon started, in seconds since 1970", |it| it.started),
    ("resident_memory_bytes", "The daemon's resident memory", |it| it.resident_bytes as f64),
];

#[rustfmt::skip]
const OF_BRIDGES: &[Metric<Bridge, u64>] = &[
    ("bridge_rules", "Rules in all tables of the bridge", |it| it.rules),
    ("bridge_macs", "Entries in the bridge's MAC table", |it| it.macs),
    ("bridge_macs_limit", "The most entries that the bridge's MAC table may hold", |it| it.mac_limit),
];

// In the next three, there is no sample where the value is `None`.
#[rustfmt::skip]
const OF_INTERFACES: &[Metric<network::Port, Option<u64>>] = &[
    ("port_failed", "Whether the port has failed to open, or does not work in full", |it| Some(it.error.is_some().into())),
    ("bfd_forwarding", "Whether BFD lets the port carry traffic", |it| Some(it.bfd.as_ref()?.forwarding.into())),
    ("bfd_flaps_total", "Times that BFD has changed its verdict", |it| Some(it.bfd.as_ref()?.flaps)),
];

#[rustfmt::skip]
const OF_BONDS: &[Metric<Bond, Option<bool>>] = &[
    ("bond_up", "Whether the bond has a member that it may use", |it| Some(it.members.iter().any(|it| it.enabled))),
    ("lacp_negotiated", "Whether the bond has an LACP partner", |it| (it.lacp != Lacp::Off).then_some(it.lacp == Lacp::Negotiated)),
];

#[rustfmt::skip]
const OF_MEMBERS: &[Metric<Member, Option<bool>>] = &[
    ("bond_member_enabled", "Whether the bond may use the member", |it| Some(it.enabled)),
    ("bond_member_active", "Whether the member is the bond's active one", |it| Some(it.active)),
    ("lacp_member_current", "Whether the member has heard from its LACP partner in time", |it| it.lacp_current),
];

pub fn render(status: &Status) -> String {
    let (mut page, metrics) = (Page::default(), &status.metrics);
    page.family("build_info", "The version of the switch");
    page.sample(&[("version", env!("CARGO_PKG_VERSION"))], 1);
    for (name, help, value) in OF_DAEMON {
        page.family(name, help);
        page.sample(&[], value(&status.daemon));
    }
    for (name, help, value) in OF_SWITCH {
        page.family(name, help);
        page.sample(&[], value(metrics));
    }
    page.family("dropped_packets_total", "Packets dropped anywhere in the switch");
    metrics.drops.iter().for_each(|it| page.sample(&[("reason", &it.reason)], it.packets));
    page.threads(&metrics.threads);
    page.bridges(&status.bridges);
    page.bonds(status);
    page.interfaces(&status.ports);
    page.ports(metrics);
    page.text
}

#[derive(Default)]
struct Page {
    text: String,
    /// The family that samples belong to.
    name: &'static str,
}

impl Page {
    fn threads(&mut self, threads: &[Thread]) {
        for (name, help, value) in OF_THREADS {
            self.family(name, help);
            threads.iter().for_each(|it| self.sample(&[("core", &it.core.to_string())], value(it)));
        }
        self.family("cache_lookups_total", "Lookups, by the cache level at which they ended");
        for thread in threads {
            for (level, count) in LEVELS.into_iter().zip(thread.lookups) {
                self.sample(&[("core", &thread.core.to_string()), ("level", level)], count);
            }
        }
    }

    fn bridges(&mut self, bridges: &[Bridge]) {
        for (name, help, value) in OF_BRIDGES {
            self.family(name, help);
            bridges.iter().for_each(|it| self.sample(&[("bridge", &it.name)], value(it)));
        }
        let controllers = || {
            bridges.iter().flat_map(|bridge| bridge.controllers.iter().map(|it| (&bridge.name, it)))
        };
        self.family("controller_connected", "Whether the controller is connected");
        for (bridge, it) in controllers() {
            self.sample(&[("bridge", bridge), ("target", &it.target)], u8::from(it.connected));
        }
        self.family("controller_info", "The controller's role");
        for (bridge, it) in controllers() {
            self.sample(&[("bridge", bridge), ("target", &it.target), ("role", &it.role)], 1);
        }
    }

    fn bonds(&mut self, status: &Status) {
        let bonds = || {
            let all = status.bonds();
            all.map(|(bridge, bond)| (("bridge", &*bridge.name), ("bond", &*bond.name), bond))
        };
        for (name, help, value) in OF_BONDS {
            self.family(name, help);
            for (bridge, name, bond) in bonds() {
                value(bond).into_iter().for_each(|it| self.sample(&[bridge, name], u8::from(it)));
            }
        }
        for (name, help, value) in OF_MEMBERS {
            self.family(name, help);
            for (bridge, name, bond) in bonds() {
                for (member, value) in bond.members.iter().filter_map(|it| Some((it, value(it)?))) {
                    self.sample(&[bridge, name, ("port", &member.name)], u8::from(value));
                }
            }
        }
    }

    /// These include the ports that have failed to open, which have no counters.
    fn interfaces(&mut self, ports: &[network::Port]) {
        let ports = || ports.iter().map(|it| (("bridge", &*it.bridge), ("port", &*it.name), it));
        self.family("port_info", "The port's type, OpenFlow number and iface-id");
        for (bridge, name, port) in ports() {
            let number = port.number.map_or(-1, i32::from).to_string();
            let mut labels = vec![bridge, name, ("type", &port.kind), ("ofport", &number)];
            labels.extend(port.iface_id.as_deref().map(|id| ("iface_id", id)));
            self.sample(&labels, 1);
        }
        for (name, help, value) in OF_INTERFACES {
            self.family(name, help);
            for (bridge, name, port) in ports() {
                value(port).into_iter().for_each(|value| self.sample(&[bridge, name], value));
            }
        }
    }

    fn ports(&mut self, metrics: &Metrics) {
        let ports = || {
            let all = metrics.ports();
            all.map(|(bridge, port)| (("bridge", &*bridge.name), ("port", &*port.name), port))
        };
        for (name, help, value) in OF_PORTS {
            self.family(name, help);
            ports().for_each(|(bridge, name, port)| self.sample(&[bridge, name], value(port)));
        }
        self.family("port_dropped_packets_total", "Dropped packets that count against the port");
        for (bridge, name, port) in ports() {
            for (reason, count) in &port.drops {
                self.sample(&[bridge, name, ("reason", reason)], count);
            }
        }
    }

    fn family(&mut self, name: &'static str, help: &str) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        _ = writeln!(self.text, "# HELP turnout_{name} {help}.\n# TYPE turnout_{name} {kind}");
        self.name = name;
    }

    fn sample(&mut self, labels: &[(&str, &str)], value: impl Display) {
        self.text.extend(["turnout_", self.name]);
        for (index, (label, text)) in labels.iter().enumerate() {
            self.text.extend([if index == 0 { "{" } else { "," }, label, "=\""]);
            escape(text, &mut self.text);
            self.text.push('"');
        }
        _ = writeln!(self.text, "{} {value}", if labels.is_empty() { "" } else { "}" });
    }
}

/// The format has no escape for other control characters, so those become the text `\u{1b}`. So does
/// the backslash of a name that looks like that already, lest two ports share their labels.
fn escape(text: &str, out: &mut String) {
    for (at, c) in text.char_indices() {
        match c {
            '\\' if text[at..].starts_with(r"\u{") => *out += r"\\u{5c}",
            '\\' | '"' | '\n' => out.extend(c.escape_default()),
            _ if steers_display(c) => _ = write!(out, r"\{}", c.escape_unicode()),
            _ => out.push(c),
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn different_names_make_different_labels() {
        let escaped = ["é\"\n", r"\n", "\x1b\r", r"\u{1b}"].map(|name| {
            let mut label = String::new();
            super::escape(name, &mut label);
            label
        });
        assert_eq!(escaped, [r#"é\"\n"#, r"\\n", r"\\u{1b}\\u{d}", r"\\u{5c}u{1b}"]);
    }
}
