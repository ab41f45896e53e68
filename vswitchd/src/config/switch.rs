//! The settings of the whole switch.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use datapath::{Assignment, AutoBalance, MaxSleep, Settings};
use megaflow::Millis;
use ovsdb::Row;

use super::dpdk::PortDefaults;
use super::reader::{Notes, Reader};

pub const METRICS_SETTING: &str = "metrics-listen";
const STATISTICS_INTERVAL: Millis = 5000;
const MOST: u64 = i32::MAX as u64;
/// In microseconds.
const MAX_SLEEP: u64 = 10_000;

pub struct SwitchConfig {
    pub datapath: Settings,
    pub statistics_interval: Millis,
    pub bundle_timeout: Millis,
    pub awaits_flows: bool,
    pub reports_host: bool,
    pub is_journalled: bool,
    pub keeps_connections: bool,
    pub metrics_address: Option<SocketAddr>,
    pub notes: Notes,
}

impl SwitchConfig {
    /// Datapath settings that have no key in the database stay as in `running`. So do the cores, if
    /// `pmd-cpu-mask` is invalid.
    pub fn read(root: &Row, running: &Settings) -> Self {
        let mut reader = Reader::new(root);
        let (mut datapath, default) = (running.clone(), Settings::default());
        datapath.cores = match reader.text("pmd-cpu-mask") {
            None | Some("") => default.cores,
            Some(_) => (reader.parse("pmd-cpu-mask", "a hexadecimal mask of cores", parse_cores))
                .unwrap_or(datapath.cores),
        };
        let assignments = [
            ("cycles", Assignment::Cycles),
            ("roundrobin", Assignment::RoundRobin),
            ("group", Assignment::Group),
        ];
        datapath.assignment = reader.choice("pmd-rxq-assign", &assignments).unwrap_or_default();
        datapath.isolate = reader.flag("pmd-rxq-isolate").unwrap_or(default.isolate);
        if !datapath.isolate && datapath.assignment != Assignment::Group {
            datapath.isolate = true;
            reader.needless("pmd-rxq-isolate", "it needs pmd-rxq-assign=group");
        }
        datapath.auto_balance = auto_balance(&mut reader);
        let older = reader.number("pmd-maxsleep", 0..=MAX_SLEEP).map(Duration::from_micros);
        let expected =
            format_args!("a list of MICROSECONDS and CORE:MICROSECONDS, up to {MAX_SLEEP}");
        datapath.max_sleep = reader
            .parse("pmd-sleep-max", expected, parse_sleep)
            .unwrap_or(MaxSleep { default: older, ..MaxSleep::default() });
        datapath.caches.emc_insert_inv_prob = reader.number("emc-insert-inv-prob", 0..=u32::MAX);
        datapath.caches.smc = reader.flag("smc-enable");
        datapath.caches.connections = reader.flag("connection-cache");
        datapath.kernel_offload = reader.flag("kernel-offload").unwrap_or(default.kernel_offload);
        datapath.flow_limit =
            reader.number("flow-limit", 0..=MOST as usize).unwrap_or(default.flow_limit);
        datapath.max_idle =
            reader.number("max-idle", 0..=MOST).map_or(default.max_idle, |idle| idle.max(500));
        datapath.vlan_limit = match reader.number("vlan-limit", 0..=MOST) {
            None | Some(1) => 1,
            Some(_) => 2,
        };
        note_unused(&mut reader);
        // Each interface reads these for itself; here they are only checked.
        PortDefaults::read(&mut reader);
        // Likewise, these are read with the zones' policies.
        super::datapaths::default_timeouts(&mut reader);
        let idle = reader.number("bundle-idle-timeout", 0..=MOST).filter(|seconds| *seconds > 0);
        let interval = reader.number("stats-update-interval", STATISTICS_INTERVAL..=MOST);
        Self {
            datapath,
            statistics_interval: interval.unwrap_or(STATISTICS_INTERVAL),
            bundle_timeout: idle.map_or(switch::BUNDLE_TIMEOUT, |seconds| 1000 * seconds),
            awaits_flows: reader.flag("flow-restore-wait").unwrap_or(false),
            reports_host: reader.flag("enable-statistics").unwrap_or(false),
            is_journalled: reader.flag("journal").unwrap_or(true),
            keeps_connections: reader.flag("ct-persist").unwrap_or(true),
            metrics_address: reader.parse(METRICS_SETTING, "PORT or IP:PORT", parse_address),
            notes: reader.finish(),
        }
    }
}

fn note_unused(reader: &mut Reader) {
    reader.needless(
        "pmd-perf-metrics",
        "`dpif-netdev/pmd-perf-show` always works, and has no histograms",
    );
    reader.needless("n-handler-threads", "poll-mode threads handle their own misses");
    for key in ["n-revalidator-threads", "max-revalidator", "min-revalidate-pps"] {
        reader.needless(key, "a change retires its megaflows at once, without revalidators");
    }
    reader.needless("explicit-sampled-drops", "a packet that is only sampled counts as dropped");
    let offload = [
        "hw-offload",
        "hw-offload-priority",
        "offloaded-stats-delay",
        "n-offload-threads",
        "offload-rebalance",
        "tc-policy",
    ];
    reader.lacking(&offload, "megaflows are not offloaded to NICs");
    reader
        .lacking(&["ca_cert", "certificate", "private_key", "ipsec_skb_mark"], "there is no IPsec");
}

fn auto_balance(reader: &mut Reader) -> Option<AutoBalance> {
    let minutes = reader.number("pmd-auto-lb-rebal-interval", 0..=20_000).unwrap_or(1);
    let balance = AutoBalance {
        interval: Duration::from_secs(60 * minutes.max(1)),
        load_threshold: reader.number("pmd-auto-lb-load-threshold", 0..=100).unwrap_or(95),
        improvement_threshold: reader
            .number("pmd-auto-lb-improvement-threshold", 0..=100)
            .unwrap_or(25),
    };
    reader.flag("pmd-auto-lb")?.then_some(balance)
}

fn parse_sleep(list: &str) -> Option<MaxSleep> {
    let mut sleep = MaxSleep::default();
    let time =
        |text: &str| text.parse().ok().filter(|it| *it <= MAX_SLEEP).map(Duration::from_micros);
    for entry in list.split([',', ' ']).filter(|entry| !entry.is_empty()) {
        match entry.split_once(':') {
            Some((core, text)) => _ = sleep.by_core.insert(core.parse().ok()?, time(text)?),
            None => sleep.default = Some(time(entry)?),
        }
    }
    Some(sleep)
}

fn parse_address(text: &str) -> Option<SocketAddr> {
    text.parse().ok().or_else(|| Some((Ipv4Addr::LOCALHOST, text.parse().ok()?).into()))
}

pub fn parse_cores(mask: &str) -> Option<Vec<usize>> {
    let digits = mask.strip_prefix("0x").or(mask.strip_prefix("0X")).unwrap_or(mask);
    let digits: Vec<u32> =
        digits.chars().rev().map(|digit| digit.to_digit(16)).collect::<Option<_>>()?;
    let cores = (0..4 * digits.len()).filter(|core| digits[core / 4] >> (core % 4) & 1 != 0);
    Some(cores.collect()).filter(|_| !digits.is_empty())
}
