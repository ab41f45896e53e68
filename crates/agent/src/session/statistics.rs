//! Answers to the requests that only read.

use flow::PortNo;
use openflow::*;
use switch::{Bridge, MAX_BANDS, MAX_METERS, Switch, TABLES};

use super::Session;

/// Open vSwitch keeps the last table to itself, so controllers expect one fewer than there are.
#[expect(clippy::cast_possible_truncation, reason = "there are 255 tables")]
const ADVERTISED_TABLES: u8 = (TABLES - 1) as u8;
/// As many of the largest port descriptions as fit in a features reply.
const MAX_FEATURES_PORTS: usize = (MAX_MESSAGE - 32) / 48;

impl Session {
    /// Returns the reply, unless it is sent in parts.
    pub(super) async fn query(
        &mut self,
        envelope: &Envelope<'_>,
        request: Message,
    ) -> Result<Option<Message>> {
        use Message::*;
        let tables = self.tables.clone();
        match request {
            FlowStatsRequest(selector) => {
                self.start_dump(envelope, tables.flow_stats(selector).await?, |_| 1, FlowStatsReply)
            }
            FlowCountersRequest(selector) => self.start_dump(
                envelope,
                tables.flow_stats(selector).await?,
                |_| 1,
                FlowCountersReply,
            ),
            GroupDescRequest(id) => {
                let groups = tables.group_descs(id).await?;
                self.start_dump(envelope, groups, |it| 1 + it.buckets.len(), GroupDescReply)
            }
            GroupStatsRequest(id) => {
                let groups = tables.group_stats(id).await?;
                self.start_dump(envelope, groups, |it| 1 + it.buckets.len(), GroupStatsReply)
            }
            MeterConfigRequest(id) => {
                let meters = self.manager.change(|bridge| bridge.meter_configs(id))?;
                self.start_dump(envelope, meters.into_iter(), |_| 1, MeterConfigReply)
            }
            MeterStatsRequest(id) => {
                let meters = tables.exclusively(move |bridge| bridge.meter_stats(id)).await?;
                self.start_dump(envelope, meters.into_iter(), |_| 1, MeterStatsReply)
            }
            AggregateRequest(selector) => {
                return Ok(Some(AggregateReply(tables.aggregate_stats(selector).await?)));
            }
            _ => return self.report(request).map(Some),
        }?;
        Ok(None)
    }

    fn report(&self, request: Message) -> Result<Message> {
        use Message::*;
        let switch = self.manager.switch.borrow();
        let bridge = switch.bridge(self.manager.bridge).ok_or(openflow::Error::OFPBRC_EPERM)?;
        let version = self.peer.version();
        Ok(match request {
            FeaturesRequest => {
                FeaturesReply(features(bridge, self.manager.settings().datapath_id, version))
            }
            DescRequest => DescReply(Box::new(description(&self.manager.settings()))),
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
            GroupFeaturesRequest => GroupFeaturesReply(group_features(version)),
            MeterFeaturesRequest => MeterFeaturesReply(METER_FEATURES),
            TlvRequest => TlvReply(TlvTable {
                max_space: MAX_TLV_SPACE,
                max_fields: flow::TLV_FIELDS.into(),
                mappings: bridge.tlv_mappings().into(),
            }),
            BundleFeaturesRequest(0) => BundleFeaturesReply(BundleFlags::all()),
            BundleFeaturesRequest(_) => return Err(openflow::Error::OFPBRC_MULTIPART_BAD_SCHED),
            ControllersRequest => ControllersReply(self.manager.controllers()),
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
