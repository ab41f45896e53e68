//! What the main loop knows of the switch's figures.

use std::collections::{BTreeMap, BTreeSet};

use datapath::{Counts, Stage, ThreadReport};
use openflow::PortState;
use packet::DropReason;
use switch::Switch;
use views::figures::{Bridge, Controller, Drops, Figures, Port, Traffic};

use super::{Vswitch, counters};
use crate::config::METRICS_SETTING;

impl Vswitch {
    /// All but those of the threads, which have been asked for theirs.
    pub fn figures(&mut self) -> (Figures, impl Future<Output = Vec<ThreadReport>> + use<>) {
        self.count_drops();
        let switch = &*self.switch.borrow();
        let bridges = self.bridges.iter().filter_map(|(name, bridge)| {
            let tables = switch.bridge(bridge.id)?;
            Some(Bridge {
                name: name.clone(),
                rules: tables.rule_count() as u64,
                ports: tables.ports().map(|it| port(switch, it)).collect(),
                controllers: controllers(bridge),
            })
        });
        let drops = DropReason::ALL.iter().map(|&reason| Drops {
            reason: reason.name(),
            meaning: reason.description(),
            packets: counters::dropped(reason),
        });
        let datapath = switch.datapath();
        let figures = Figures {
            bridges: bridges.collect(),
            threads: Vec::new(),
            drops: drops.collect(),
            connections: datapath.conntrack().limits.count().into(),
            connection_limit: datapath.conntrack().limits.max().into(),
            megaflow_limit: datapath.settings().flow_limit as u64,
        };
        (figures, datapath.reports())
    }

    /// What has become of the endpoint's setting, if there is one.
    pub(super) fn metrics_status(&self) -> Option<String> {
        let is_ours =
            |setting: &str| setting.strip_prefix("other_config:") == Some(METRICS_SETTING);
        let note = self.notes.pairs().find(|(setting, _)| is_ours(setting));
        note.map(|(_, text)| text.to_owned()).or_else(|| self.metrics.status())
    }
}

fn port(switch: &Switch, port: &switch::Port) -> Port {
    let stats = switch.datapath().port_stats(port.datapath_port);
    let traffic = |Counts { packets, bytes }| Traffic { packets, bytes };
    let mut drops = BTreeMap::new();
    for (reason, count) in Stage::ALL.into_iter().flat_map(|stage| stats.drops(stage)) {
        *drops.entry(reason.name()).or_default() += count;
    }
    Port {
        name: port.device.name().to_owned(),
        kind: port.device.kind(),
        number: port.desc.number.0,
        is_up: !port.desc.state.contains(PortState::LINK_DOWN),
        rx: traffic(stats.rx),
        tx: traffic(stats.tx),
        drops: drops.into_iter().collect(),
    }
}

fn controllers(bridge: &super::Bridge) -> Vec<Controller> {
    // Rows with the same target share a connection.
    let targets = BTreeSet::from_iter(bridge.config.controllers.iter().map(|it| &it.target));
    let describe = |target: &String| {
        let status = bridge.agent.status(target);
        let (is_connected, role) = status.map_or((false, "other"), |it| (it.connected, it.role));
        Controller { target: target.clone(), is_connected, role }
    };
    targets.into_iter().map(describe).collect()
}
