//! Which module logs what, and where.

use std::collections::BTreeMap;

/// Turnout's modules, then the rest of OVS's, which start-up scripts name in `-v` options.
const MODULES: &str = "agent classifier datapath flow netdev openflow ovsdb packet pipeline vswitchd \
    backtrace bfd bond bridge bundle bundles cfm collectors command_line connmgr conntrack \
    conntrack_tp coverage ct_dpif daemon daemon_unix db_ctl_base dns_resolve dpctl dpdk dpif \
    dpif_lookup_autovalidator dpif_lookup_generic dpif_mfex_extract_study dpif_netdev \
    dpif_netdev_extract dpif_netdev_impl dpif_netdev_lookup dpif_netlink dpif_netlink_rtnl entropy \
    fail_open fatal_signal hmap in_band ipf ipfix jsonrpc lacp lldp lldpd lldpd_structs lockfile \
    memory meta_flow native_tnl netdev_afxdp netdev_dpdk netdev_dummy netdev_linux netdev_offload \
    netdev_offload_tc netdev_vport netflow netlink netlink_conntrack netlink_notifier \
    netlink_socket nx_match odp_execute odp_execute_impl odp_util ofctl offload ofp_actions ofp_bundle \
    ofp_connection ofp_errors ofp_flow ofp_group ofp_match ofp_meter ofp_monitor ofp_msgs \
    ofp_packet ofp_port ofp_protocol ofp_queue ofp_table ofp_util ofproto ofproto_dpif \
    ofproto_dpif_mirror ofproto_dpif_monitor ofproto_dpif_rid ofproto_dpif_upcall \
    ofproto_dpif_xlate ofproto_xlate_cache ovs_lldp ovs_numa ovs_rcu ovs_replay ovs_router \
    ovs_thread ovsdb_cs ovsdb_error ovsdb_idl ox_stat pcap pmd_perf poll_loop process rconn \
    reconnect route_table rstp rstp_sm sflow sha1 signals socket_util socket_util_unix stp stream \
    stream_fd stream_replay stream_ssl stream_tcp stream_unix svec system_stats tc timeval tunnel \
    unixctl userspace_tso util uuid vconn vconn_stream vlog vsctl";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Level {
    Off,
    Emergency,
    Error,
    Warn,
    Info,
    Debug,
}

impl Level {
    const ALL: [Self; 6] =
        [Self::Off, Self::Emergency, Self::Error, Self::Warn, Self::Info, Self::Debug];

    pub fn name(self) -> &'static str {
        ["OFF", "EMER", "ERR", "WARN", "INFO", "DBG"][self as usize]
    }

    pub fn syslog_severity(self) -> usize {
        [1, 1, 3, 4, 5, 7][self as usize]
    }
}

impl From<tracing::Level> for Level {
    fn from(level: tracing::Level) -> Self {
        match level {
            tracing::Level::ERROR => Self::Error,
            tracing::Level::WARN => Self::Warn,
            tracing::Level::INFO => Self::Info,
            _ => Self::Debug,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Destination {
    Syslog,
    Console,
    File,
}

impl Destination {
    pub const ALL: [Self; 3] = [Self::Syslog, Self::Console, Self::File];

    pub fn name(self) -> &'static str {
        ["SYSLOG", "CONSOLE", "FILE"][self as usize]
    }

    pub fn parse(word: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|destination| destination.name().eq_ignore_ascii_case(word))
    }
}

#[derive(Clone, Copy)]
pub struct Module {
    levels: [Level; 3],
    pub limited: bool,
}

impl Module {
    pub fn allows(&self, destination: Destination, level: Level) -> bool {
        level <= self.levels[destination as usize]
    }
}

pub struct Levels {
    /// Applies to the modules that have not logged or been named yet.
    others: Module,
    modules: BTreeMap<&'static str, Module>,
}

impl Default for Levels {
    fn default() -> Self {
        Self {
            others: Module { levels: [Level::Info; 3], limited: true },
            modules: BTreeMap::new(),
        }
    }
}

impl Levels {
    pub fn module(&mut self, name: &'static str) -> &mut Module {
        self.modules.entry(name).or_insert(self.others)
    }

    fn find(&self, word: &str) -> Option<&'static str> {
        self.modules
            .keys()
            .copied()
            .chain(MODULES.split(' '))
            .find(|name| name.eq_ignore_ascii_case(word))
    }

    /// Changes one module, or all.
    fn update(&mut self, name: Option<&'static str>, change: impl Fn(&mut Module)) {
        match name {
            Some(name) => change(self.module(name)),
            None => self.modules.values_mut().chain([&mut self.others]).for_each(change),
        }
    }

    pub fn set(&mut self, spec: &str) -> Result<(), String> {
        fn once<T>(slot: &mut Option<T>, value: T, what: &str) -> Result<(), String> {
            slot.replace(value).map_or(Ok(()), |_| Err(format!("cannot specify multiple {what}")))
        }
        let (mut module, mut destination, mut level) = (None, None, None);
        for word in spec.split([' ', ',', ':', '\t']).filter(|word| !word.is_empty()) {
            if let Some(found) = Destination::parse(word) {
                once(&mut destination, found, "destinations")?;
            } else if let Some(found) =
                Level::ALL.into_iter().find(|level| level.name().eq_ignore_ascii_case(word))
            {
                once(&mut level, found, "levels")?;
            } else if let Some(found) = self.find(word) {
                once(&mut module, found, "modules")?;
            } else if !word.eq_ignore_ascii_case("any") {
                return Err(format!("no destination, level, or module \"{word}\""));
            }
        }
        let level = level.unwrap_or(Level::Debug);
        self.update(module, |module| match destination {
            Some(destination) => module.levels[destination as usize] = level,
            None => module.levels = [level; 3],
        });
        Ok(())
    }

    pub fn cap(&mut self, destination: Destination, most: Level) {
        let at = destination as usize;
        self.update(None, |module| module.levels[at] = module.levels[at].min(most));
    }

    pub fn set_limited(&mut self, words: &[String], limited: bool) -> Result<(), String> {
        if words.is_empty() {
            self.update(None, |module| module.limited = limited);
        }
        for word in words {
            let name = (!word.eq_ignore_ascii_case("any"))
                .then(|| self.find(word).ok_or("unknown module"))
                .transpose()?;
            self.update(name, |module| module.limited = limited);
        }
        Ok(())
    }

    pub fn list(&mut self) -> String {
        for name in MODULES.split(' ') {
            self.module(name);
        }
        let rows = self.modules.iter().map(|(name, module)| {
            let [syslog, console, file] = module.levels.map(Level::name);
            let note = if module.limited { "" } else { "    (rate limiting disabled)" };
            format!("{name:<16}  {console:>4}       {syslog:>4}       {file:>4}{note}\n")
        });
        let heading = ["console    syslog    file", "-------    ------    ------"];
        heading.iter().map(|line| format!("{:17}{line}\n", "")).chain(rows).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn later_specs_override_earlier_ones() {
        let mut levels = Levels::default();
        for spec in ["VConn", "console:off", "ANY:file,err bridge"] {
            levels.set(spec).unwrap();
        }
        assert_eq!(levels.module("vconn").levels, [Level::Debug, Level::Off, Level::Debug]);
        assert_eq!(levels.module("bridge").levels, [Level::Info, Level::Off, Level::Error]);
        assert_eq!(levels.module("unlisted").levels, [Level::Info, Level::Off, Level::Info]);
        assert_eq!(levels.set("file:console").unwrap_err(), "cannot specify multiple destinations");
        assert_eq!(levels.set("x").unwrap_err(), "no destination, level, or module \"x\"");
    }
}
