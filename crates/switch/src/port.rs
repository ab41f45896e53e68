//! A port of a bridge, and how controllers see it.

use std::collections::BTreeMap;
use std::sync::Arc;

use flow::PortNo;
use megaflow::Millis;
use netdev::Netdev;
use openflow::{PortConfig, PortDesc, PortFeatures, PortState};
use pipeline::snapshot::StpState;
use protocols::Mac;
use protocols::tree::State;

pub struct Port {
    /// Not zero, and unique in the switch.
    pub datapath_port: megaflow::Port,
    pub device: Arc<dyn Netdev>,
    /// As controllers were last told.
    pub desc: PortDesc,
    pub(crate) created: Millis,
}

pub(crate) type Ports = BTreeMap<PortNo, Port>;

/// The address by which LACP and spanning trees know a bridge: that of its local port, if it has one.
pub(crate) fn bridge_address(ports: &Ports, datapath_id: u64) -> Mac {
    let [_, _, fallback @ ..] = datapath_id.to_be_bytes();
    ports.get(&PortNo::LOCAL).map_or(fallback, |local| local.desc.mac)
}

/// `is_healthy` says that no protocol keeps traffic off the link.
pub(crate) fn describe(
    number: PortNo,
    device: &dyn Netdev,
    mut config: PortConfig,
    is_healthy: bool,
    tree: Option<StpState>,
) -> PortDesc {
    let link = device.link();
    config.set(PortConfig::PORT_DOWN, !link.admin_up);
    let current = match (link.speed, link.full_duplex) {
        (None, _) => PortFeatures::empty(),
        (Some(speed), full_duplex) => link_mode(speed, full_duplex) | PortFeatures::COPPER,
    };
    let state = match (link.admin_up && link.carrier, is_healthy) {
        (false, _) => PortState::LINK_DOWN,
        (true, false) => PortState::empty(),
        (true, true) => PortState::LIVE,
    };
    let tree_state = match tree.map(|(_, state)| state) {
        Some(State::Blocking) => PortState::STP_LEARN | PortState::STP_FORWARD,
        Some(State::Learning) => PortState::STP_LEARN,
        Some(State::Forwarding) => PortState::STP_FORWARD,
        _ => PortState::empty(),
    };
    PortDesc {
        number,
        mac: link.mac,
        name: device.name().to_owned(),
        config,
        state: state | tree_state,
        current,
        current_speed: link.speed.unwrap_or(0).saturating_mul(1000),
        ..PortDesc::default()
    }
}

fn link_mode(megabits: u32, full_duplex: bool) -> PortFeatures {
    match (megabits, full_duplex) {
        (10, false) => PortFeatures::HD_10MB,
        (10, true) => PortFeatures::FD_10MB,
        (100, false) => PortFeatures::HD_100MB,
        (100, true) => PortFeatures::FD_100MB,
        (1000, false) => PortFeatures::HD_1GB,
        (1000, true) => PortFeatures::FD_1GB,
        (10_000, _) => PortFeatures::FD_10GB,
        (40_000, _) => PortFeatures::FD_40GB,
        (100_000, _) => PortFeatures::FD_100GB,
        (1_000_000, _) => PortFeatures::FD_1TB,
        _ => PortFeatures::OTHER,
    }
}
