//! A message of every kind, with something in every list.

use std::time::Duration;

use flow::text::Names;
use flow::{Key, PortNo, slot};
use openflow::text::*;
use openflow::*;

pub const RULES: [&str; 5] = [
    "tcp6,ipv6_src=1::/64,tcp_flags=+syn,reg3=1/3,actions=set_field:::1->ipv6_dst,mod_tp_dst:9",
    "ip,dl_vlan=3,nw_dst=10.0.0.0/8,actions=meter:1,pop_vlan,dec_ttl(1,2),write_actions(group:1,3),\
     write_metadata:1/3,goto_table:9",
    "mpls,mpls_tc=1,actions=set_mpls_ttl:3,pop_mpls:0x806,move:arp_sha->eth_dst,enqueue:1:2",
    "actions=controller(id=1,userdata=01),controller(reason=no_match),note:01,resubmit(1,2),exit",
    "arp,arp_op=1,actions=load:1->xxreg0[60..70],output:reg0[0..3],set_tunnel:1,mod_vlan_vid:2",
];

pub const GROUP: &str =
    "group_id=1,type=select,bucket=weight:3,watch_port:2,output:1,bucket=group:2";
pub const METER: &str = "meter=1,pktps,burst,bands=type=drop,rate=1,burst_size=2";
pub const PACKET_OUT: &str = "in_port=3 packet=ffffffffffff0000000000011234 actions=output:2";

#[track_caller]
pub fn rule(text: &str) -> FlowMod {
    parse_flow_mod(text, Some(FlowCommand::Add), Names::NONE).unwrap().request
}

/// Every dialect.
pub fn protocols() -> impl Iterator<Item = Protocol> {
    let with_format = |protocol: Protocol| {
        PacketInFormat::ALL.iter().map(move |&packet_in| Protocol { packet_in, ..protocol })
    };
    Formats::all().iter().filter_map(Formats::protocol).flat_map(with_format)
}

pub fn flow_stats(text: &str) -> FlowStats {
    let FlowMod { selector, actions, .. } = rule(text);
    let (duration, counts) = (Duration::new(1, 2), Counts { packets: 3, bytes: 4 });
    FlowStats { matching: selector.matching, actions, duration, counts, ..FlowStats::default() }
}

pub fn messages(version: Version) -> Vec<Message> {
    let group = parse_group_mod(GROUP, None, Names::NONE).unwrap().request;
    let meter = parse_meter_mod(METER, MeterCommand::Add).unwrap();
    let packet_out = Box::new(parse_packet_out(PACKET_OUT, Names::NONE).unwrap().request);
    let port = PortDesc { number: PortNo(1), name: "p1".into(), ..PortDesc::default() };
    let table = TableReport {
        abilities: TableAbilities::supported(version).leading_to(vec![1]),
        ..TableReport::default()
    };
    let mut metadata = Key::ZERO;
    metadata.set(slot::IN_PORT, 1u16);
    let packet_in =
        PacketIn { packet: vec![7; 20], total_len: 20, metadata, ..PacketIn::default() };
    let queue = QueueDesc { min_rate: Some(1), ..QueueDesc::default() };
    let events = AsyncConfig { primary: [Some(0); 6], secondary: [Some(0); 6] };
    let mut messages = vec![
        Message::Hello(Hello { versions: Versions(0x12), ..Hello::default() }),
        Message::Error(ErrorMessage::new(Error::NXBRC_NXM_INVALID, version, b"request")),
        Message::EchoRequest(vec![1]),
        Message::BundleAdd(BundleAdd {
            change: Change::Flow(rule(RULES[0])),
            ..BundleAdd::default()
        }),
        Message::BundleControl(BundleControl::default()),
        Message::RoleRequest(RoleMessage { role: Role::Primary, generation: Some(1) }),
        Message::RoleStatus(RoleStatus::default()),
        Message::SetAsync(events),
        Message::SetConfig(SwitchConfig::default()),
        Message::FeaturesReply(Features { ports: vec![port.clone()], ..Features::default() }),
        Message::DescReply(Box::default()),
        Message::PacketIn(Box::new(packet_in)),
        Message::PacketOut(packet_out),
        Message::FlowStatsRequest(rule(RULES[1]).selector),
        Message::FlowStatsReply(RULES.map(flow_stats).into()),
        Message::AggregateReply(AggregateStats::default()),
        Message::FlowRemoved(Box::new(FlowRemoved {
            rule: flow_stats("ip,actions="),
            ..FlowRemoved::default()
        })),
        Message::TableMod(TableMod::default()),
        Message::TableDescReply(vec![TableMod::default()]),
        Message::TableStatsReply(vec![table.clone(), table.clone()]),
        Message::TableFeaturesReply(vec![table]),
        Message::PortMod(PortMod::default()),
        Message::PortStatus(PortStatus { port: port.clone(), ..PortStatus::default() }),
        Message::PortDescReply(vec![port]),
        Message::PortStatsReply(vec![PortStats::default()]),
        Message::QueueStatsRequest(QueueSelector { port: PortNo::ANY, queue: 1 }),
        Message::QueueStatsReply(vec![QueueStats::default()]),
        Message::QueueConfigReply(QueueConfig { queues: vec![queue], ..QueueConfig::default() }),
        Message::GroupDescReply(vec![group.group.clone()]),
        Message::GroupMod(group),
        Message::GroupStatsReply(vec![GroupStats {
            buckets: vec![Counts::default()],
            ..GroupStats::default()
        }]),
        Message::GroupFeaturesReply(GroupFeatures::default()),
        Message::MeterConfigReply(vec![meter.meter.clone()]),
        Message::MeterMod(meter),
        Message::MeterStatsReply(vec![MeterStats {
            bands: vec![Counts::default()],
            ..MeterStats::default()
        }]),
        Message::MeterFeaturesReply(MeterFeatures::default()),
    ];
    messages.extend(rarer_messages());
    messages.extend(RULES.map(|text| Message::FlowMod(rule(text))));
    messages
}

fn rarer_messages() -> Vec<Message> {
    let hashing = "group_id=1,type=select,selection_method=hash,fields(ip_src=255.0.0.0,reg1)";
    let hashing = parse_group_mod(hashing, None, Names::NONE).unwrap().request;
    let watch = parse_monitor_request("!own,table=1,out_port=2,tcp", Names::NONE).unwrap().request;
    let update = RuleUpdate {
        event: RuleEvent::Deleted,
        reason: RemovalReason::HardTimeout,
        rule: flow_stats(RULES[0]),
    };
    let mappings = parse_tlv_mappings("{class=0x102,type=3,len=8}->tun_metadata5").unwrap();
    let flush = ["zone=1", "ct_nw_src=1.2.3.4,ct_nw_proto=6", "ct_tp_dst=80"].map(String::from);
    let (config, vacancy) = (Some(TableConfig::all()), Vacancy { down: 10, up: 20, now: 5 });
    let table = TableMod {
        config,
        vacancy,
        eviction_flags: Some(EvictionFlags::all()),
        ..TableMod::default()
    };
    let (rfc2819, custom) = (Some(Box::new([7; 21])), vec![("rx_q0_bytes".into(), 9)]);
    let paused = PacketIn {
        packet: vec![7; 20],
        total_len: 20,
        continuation: [1; 8].into(),
        ..PacketIn::default()
    };
    vec![
        Message::GroupMod(hashing.clone()),
        Message::RequestForward(Box::new(RequestForward {
            xid: 3,
            request: Forwarded::Group(hashing),
        })),
        Message::MonitorRequest(vec![watch.clone(), watch]),
        Message::MonitorReply(vec![FlowUpdate::Rule(update), FlowUpdate::Abbreviated(4)]),
        Message::MonitorCancel(1),
        Message::TlvMod(TlvMod { command: TlvCommand::Add, mappings: mappings.clone() }),
        Message::TlvReply(TlvTable { max_space: 256, max_fields: 64, mappings }),
        Message::CtFlush(Box::new(parse_ct_flush(&flush).unwrap())),
        Message::CtFlushZone(2),
        Message::IpfixFlowReply(vec![IpfixStats::default()]),
        Message::TableStatus(TableStatus { table, ..TableStatus::default() }),
        Message::PortStatsReply(vec![PortStats { rfc2819, custom, ..PortStats::default() }]),
        Message::Resume(Box::new(paused)),
        Message::FlowCountersReply(vec![flow_stats("ip,actions=")]),
        Message::ControllersReply(vec![ControllerStatus {
            uri: "tcp:[::1]".into(),
            ..ControllerStatus::default()
        }]),
        Message::BundleFeaturesReply(BundleFlags::all()),
    ]
}

/// Each sample in each dialect that has it.
pub fn encoded() -> Vec<(Protocol, Vec<u8>)> {
    let in_dialect = |protocol: Protocol| {
        let messages = messages(protocol.version).into_iter();
        messages.filter_map(move |message| Some((protocol, message.to_bytes(protocol, 7).ok()?)))
    };
    protocols().flat_map(in_dialect).collect()
}
