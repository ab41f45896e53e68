//! Answers to the requests that only read.

use std::iter::Peekable;

use flow::PortNo;
use openflow::*;
use pipeline::{Bridge, MAX_BANDS, MAX_METERS, Switch, TABLES};

use super::Session;

/// Open vSwitch keeps the last table to itself, so controllers expect one fewer than there are.
const ADVERTISED_TABLES: u8 = (TABLES - 1) as u8;
/// As many of the largest port descriptions as fit in a features reply.
const MAX_FEATURES_PORTS: usize = (MAX_MESSAGE - 32) / 48;
/// How many rules are encoded before the connection must drain.
const RULES_PER_STEP: usize = 4096;

/// The part of a flow statistics reply that is still to be sent.
pub struct FlowDump {
    rules: Peekable<Box<dyn Iterator<Item = FlowStats>>>,
    reply: fn(Vec<FlowStats>) -> Message,
    protocol: Protocol,
    xid: u32,
}

impl Session {
    pub(super) fn start_dump(
        &mut self,
        request: &Envelope,
        selector: &Selector,
        reply: fn(Vec<FlowStats>) -> Message,
    ) -> Result<()> {
        let rules: Box<dyn Iterator<Item = _>> =
            Box::new(self.hub.change(|bridge| Ok(bridge.flow_stats(selector)))?);
        let (protocol, xid) = (request.reply_protocol(), request.header.xid);
        self.dump = Some(FlowDump { rules: rules.peekable(), reply, protocol, xid });
        Ok(())
    }

    /// Sends more of a long reply. Until this returns false, no other request may be executed.
    #[inline]
    pub fn resume(&mut self) -> bool {
        let Some(FlowDump { rules, reply, protocol, xid }) = &mut self.dump else { return false };
        let part = reply(rules.take(RULES_PER_STEP).collect());
        let more = rules.peek().is_some();
        if self.peer.write(|output| part.encode_part(*protocol, *xid, more, output)).is_err()
            || !more
        {
            self.dump = None;
        }
        true
    }

    pub(super) fn report(&self, request: Message) -> Result<Message> {
        use Message::*;
        let switch = self.hub.switch.borrow();
        let bridge = switch.bridge(self.hub.bridge).ok_or(openflow::Error::OFPBRC_EPERM)?;
        let version = self.peer.version();
        Ok(match request {
            FeaturesRequest => {
                FeaturesReply(features(bridge, self.hub.settings().datapath_id, version))
            }
            DescRequest => DescReply(Box::new(description(&self.hub.settings()))),
            AggregateRequest(selector) => AggregateReply(bridge.aggregate_stats(&selector)),
            TableStatsRequest => TableStatsReply(tables(bridge, version)),
            TableDescRequest => TableDescReply(
                (0..ADVERTISED_TABLES).map(|table| bridge.table_desc(table)).collect(),
            ),
            PortDescRequest(number) => PortDescReply(ports(bridge, number).cloned().collect()),
            PortStatsRequest(number) => PortStatsReply(
                ports(bridge, number)
                    .filter_map(|port| switch.port_stats(bridge.id(), port.number))
                    .collect(),
            ),
            QueueStatsRequest(selector) => QueueStatsReply(queues(&switch, bridge, selector)?),
            QueueConfigRequest(selector) => {
                let desc = |QueueStats { port, queue, .. }| QueueDesc {
                    port,
                    queue,
                    ..QueueDesc::default()
                };
                let queues = queues(&switch, bridge, selector)?.into_iter().map(desc).collect();
                QueueConfigReply(QueueConfig { port: selector.port, queues })
            }
            GroupDescRequest(id) => GroupDescReply(bridge.group_descs(id)),
            GroupStatsRequest(id) => GroupStatsReply(bridge.group_stats(id)),
            GroupFeaturesRequest => GroupFeaturesReply(group_features(version)),
            MeterConfigRequest(id) => MeterConfigReply(bridge.meter_configs(id)?),
            MeterStatsRequest(id) => MeterStatsReply(bridge.meter_stats(id)?),
            MeterFeaturesRequest => MeterFeaturesReply(METER_FEATURES),
            TlvRequest => TlvReply(TlvTable {
                max_space: MAX_TLV_SPACE,
                max_fields: flow::TLV_FIELDS.into(),
                mappings: bridge.tlv_mappings().into(),
            }),
            BundleFeaturesRequest(0) => BundleFeaturesReply(BundleFlags::all()),
            BundleFeaturesRequest(_) => return Err(openflow::Error::OFPBRC_MULTIPART_BAD_SCHED),
            ControllersRequest => ControllersReply(self.hub.controllers()),
            IpfixBridgeRequest => IpfixBridgeReply(bridge.ipfix_stats()?),
            IpfixFlowRequest => IpfixFlowReply(bridge.collector_set_stats()?),
            _ => return Err(openflow::Error::OFPBRC_BAD_TYPE),
        })
    }
}

fn features(bridge: &Bridge, datapath_id: u64, version: Version) -> Features {
    let statistics = Capabilities::FLOW_STATS
        | Capabilities::TABLE_STATS
        | Capabilities::PORT_STATS
        | Capabilities::GROUP_STATS
        | Capabilities::QUEUE_STATS;
    let room = match version {
        Version::V10 => MAX_FEATURES_PORTS,
        Version::V11 | Version::V12 => MAX_FEATURES_PORTS * 48 / 64,
        _ => 0,
    };
    Features {
        datapath_id,
        tables: ADVERTISED_TABLES,
        capabilities: statistics | Capabilities::ARP_MATCH_IP | Capabilities::BUNDLES,
        actions: TableAbilities::supported(version).rule.apply.actions,
        ports: ports(bridge, PortNo::ANY).take(room).cloned().collect(),
        ..Features::default()
    }
}

fn description(settings: &crate::Settings) -> Description {
    let or_none = |text: &str| if text.is_empty() { "None" } else { text }.into();
    Description {
        manufacturer: "Turnout".into(),
        hardware: "Turnout".into(),
        software: env!("CARGO_PKG_VERSION").into(),
        serial: or_none(&settings.serial_number),
        datapath: or_none(&settings.description),
    }
}

fn ports(bridge: &Bridge, number: PortNo) -> impl Iterator<Item = &PortDesc> {
    let all = (number == PortNo::ANY).then(|| bridge.ports());
    all.into_iter().flatten().chain(bridge.port(number)).map(|port| &port.desc)
}

fn queues(switch: &Switch, bridge: &Bridge, wanted: QueueSelector) -> Result<Vec<QueueStats>> {
    let ports = match wanted.port {
        PortNo::ANY => bridge.ports().collect(),
        number => vec![bridge.port(number).ok_or(Error::OFPQOFC_BAD_PORT)?],
    };
    let mut queues: Vec<_> = ports.into_iter().flat_map(|port| switch.queue_stats(port)).collect();
    if wanted.queue == ALL_QUEUES {
        return Ok(queues);
    }
    queues.retain(|queue| queue.queue == wanted.queue);
    if queues.is_empty() { Err(Error::OFPQOFC_BAD_QUEUE) } else { Ok(queues) }
}

pub(super) fn tables(bridge: &Bridge, version: Version) -> Vec<TableReport> {
    let supported = TableAbilities::supported(version);
    let shown =
        bridge.table_stats().filter(|stats| stats.table < ADVERTISED_TABLES || stats.active > 0);
    let report = |stats: TableStats| {
        let abilities =
            supported.clone().leading_to((stats.table + 1..ADVERTISED_TABLES).collect());
        TableReport { stats, abilities, ..TableReport::default() }
    };
    shown.map(report).collect()
}

fn group_features(version: Version) -> GroupFeatures {
    const WEIGHT_LIVENESS_AND_CHAINING: u32 = 7;
    GroupFeatures {
        types: (1 << GroupType::ALL.len()) - 1,
        capabilities: WEIGHT_LIVENESS_AND_CHAINING,
        max_groups: [MAX_GROUP; 4],
        actions: [TableAbilities::supported(version).rule.apply.actions; 4],
    }
}

const METER_FEATURES: MeterFeatures = MeterFeatures {
    max_meters: MAX_METERS,
    band_types: 1 << BandType::Drop as u16 | 1 << BandType::DscpRemark as u16,
    capabilities: MeterFlags::all(),
    max_bands: MAX_BANDS,
    max_colors: 0,
};
