//! The one declaration of every message: its contents, its layout and its forms.

use flow::PortNo;
use flow::Version::{self, V10, V11, V12, V13, V14, V15};

use super::coder::Coder;
use super::header::{Class, Form, Id};
use super::layout::{
    connection, extensions, flows, groups, meters, monitors, packets, ports, switch, tables,
};
use crate::model::*;
use crate::protocol::Protocol;
use crate::{Result, vendor};

const fn single(name: &'static str, number: u32) -> Form {
    let id = Id { class: Class::Single, vendor: 0, number };
    Form { name, id, first: V10, last: V15, is_used: |_| true, size: None }
}

const fn request(name: &'static str, number: u32) -> Form {
    let mut form = single(name, number);
    form.id.class = Class::MultipartRequest;
    form
}

const fn reply(name: &'static str, number: u32) -> Form {
    let mut form = single(name, number);
    form.id.class = Class::MultipartReply;
    form
}

impl Form {
    const fn nx(mut self) -> Self {
        self.id.vendor = vendor::NICIRA;
        self
    }

    /// The Open Networking Foundation's back-port of a message to OpenFlow 1.3.
    const fn onf(mut self) -> Self {
        self.id.vendor = vendor::ONF;
        self.since(V13).until(V13)
    }

    const fn since(self, first: Version) -> Self {
        Self { first, ..self }
    }

    const fn until(self, last: Version) -> Self {
        Self { last, ..self }
    }

    /// Says that the message has `fixed` bytes and then any number of entries of `entry` bytes.
    const fn sized(self, fixed: u16, entry: u16) -> Self {
        Self { size: Some((fixed, entry)), ..self }
    }

    const fn when(self, is_used: fn(&Protocol) -> bool) -> Self {
        Self { is_used, ..self }
    }

    /// What OpenFlow 1.0 uses once the Nicira extended match is chosen.
    const fn nxm(self) -> Self {
        self.nx().when(|protocol| protocol.nxm)
    }
}

/// A variant of [`Message`], as the decoder sees it.
pub(super) struct Kind {
    forms: &'static [Form],
    pub blank: fn() -> Message,
}

impl Kind {
    #[inline]
    pub fn find(id: Id, version: Version) -> Option<(&'static Self, &'static Form)> {
        KINDS.iter().find_map(|kind| {
            let form = kind.forms.iter().find(|form| form.id == id && form.exists_in(version))?;
            Some((kind, form))
        })
    }
}

macro_rules! messages {
    ($(
        $(#[$doc:meta])*
        $variant:ident $(($contents:ty) = $layout:path)? : $forms:expr;
    )*) => {
        #[derive(Clone, Debug, PartialEq, Eq)]
        pub enum Message {
            $($(#[$doc])* $variant $(($contents))?,)*
        }

        static KINDS: &[Kind] = &[$(Kind {
            forms: &$forms,
            blank: || Message::$variant $((<$contents>::default()))?,
        }),*];

        impl Message {
            /// The forms of the message, most preferred first.
            pub(super) fn forms(&self) -> &'static [Form] {
                enum Index { $($variant),* }
                KINDS[match self { $(Self::$variant { .. } => Index::$variant,)* } as usize].forms
            }

            #[inline]
            pub(super) fn layout(&mut self, coder: &mut Coder) -> Result<()> {
                match self {
                    $($(Self::$variant(contents) => $layout(coder, contents),)?)*
                    _ => Ok(()),
                }
            }
        }
    };
}

// The decoder searches from the top, so the messages that come in bulk are first.
messages! {
    BundleAdd(BundleAdd) = connection::bundle_add: [
        single("OFPT_BUNDLE_ADD_MESSAGE", 34).since(V14),
        single("ONFT_BUNDLE_ADD_MESSAGE", 2301).onf(),
    ];
    FlowMod(FlowMod) = flows::flow_mod:
        [single("NXT_FLOW_MOD", 13).nxm(), single("OFPT_FLOW_MOD", 14)];
    PacketOut(Box<PacketOut>) = packets::packet_out: [single("OFPT_PACKET_OUT", 13)];
    PacketIn(Box<PacketIn>) = packets::packet_in: [
        single("NXT_PACKET_IN2", 30).nx().when(|p| p.packet_in == PacketInFormat::Nxt2),
        single("NXT_PACKET_IN", 17).nx().when(|p| p.packet_in == PacketInFormat::Nxt),
        single("OFPT_PACKET_IN", 10),
    ];
    /// Takes up the pipeline where a packet-in paused it.
    Resume(Box<PacketIn>) = packets::packet_in: [single("NXT_RESUME", 28).nx()];
    BarrierRequest: [
        single("OFPT_BARRIER_REQUEST", 18).until(V10),
        single("OFPT_BARRIER_REQUEST", 20).since(V11),
    ];
    BarrierReply: [
        single("OFPT_BARRIER_REPLY", 19).until(V10),
        single("OFPT_BARRIER_REPLY", 21).since(V11),
    ];

    Hello(Hello) = connection::hello: [single("OFPT_HELLO", 0)];
    Error(ErrorMessage) = connection::error: [single("OFPT_ERROR", 1)];
    EchoRequest(Vec<u8>) = Coder::rest: [single("OFPT_ECHO_REQUEST", 2)];
    EchoReply(Vec<u8>) = Coder::rest: [single("OFPT_ECHO_REPLY", 3)];
    BundleControl(BundleControl) = connection::bundle_control: [
        single("OFPT_BUNDLE_CONTROL", 33).since(V14),
        single("ONFT_BUNDLE_CONTROL", 2300).onf(),
    ];
    BundleFeaturesRequest(u32) = connection::bundle_features_request:
        [request("OFPST_BUNDLE_FEATURES", 19).since(V15)];
    BundleFeaturesReply(BundleFlags) = connection::bundle_features:
        [reply("OFPST_BUNDLE_FEATURES", 19).since(V15)];
    RequestForward(Box<RequestForward>) = connection::request_forward: [
        single("OFPT_REQUESTFORWARD", 32).since(V14),
        single("ONFT_REQUESTFORWARD", 2350).onf(),
        single("NXT_REQUESTFORWARD", 132).nx().until(V12),
    ];
    ControllerStatus(ControllerStatus) = connection::controller_status:
        [single("OFPT_CONTROLLER_STATUS", 35).since(V15)];
    ControllersRequest: [request("OFPST_CONTROLLER_STATUS", 18).since(V15)];
    ControllersReply(Vec<ControllerStatus>) = connection::controller_statuses:
        [reply("OFPST_CONTROLLER_STATUS", 18).since(V15)];
    RoleRequest(RoleMessage) = connection::role_request:
        [single("OFPT_ROLE_REQUEST", 24).since(V12), single("NXT_ROLE_REQUEST", 10).nx()];
    RoleReply(RoleMessage) = connection::role:
        [single("OFPT_ROLE_REPLY", 25).since(V12).when(|p| !p.nxm), single("NXT_ROLE_REPLY", 11).nx()];
    RoleStatus(RoleStatus) = connection::role_status:
        [single("OFPT_ROLE_STATUS", 30).since(V14), single("ONFT_ROLE_STATUS", 1911).onf()];
    GetAsyncRequest: [single("OFPT_GET_ASYNC_REQUEST", 26).since(V13)];
    GetAsyncReply(AsyncConfig) = connection::async_config:
        [single("OFPT_GET_ASYNC_REPLY", 27).since(V13)];
    SetAsync(AsyncConfig) = connection::async_config: [
        single("OFPT_SET_ASYNC", 28).since(V13),
        single("NXT_SET_ASYNC_CONFIG", 19).nx(),
        single("NXT_SET_ASYNC_CONFIG2", 27).nx(),
    ];
    /// Chooses the Nicira extended match, or the standard one.
    SetFlowFormat(bool) = connection::flow_format:
        [single("NXT_SET_FLOW_FORMAT", 12).nx().until(V10)];
    SetTableIds(bool) = connection::table_ids: [single("NXT_FLOW_MOD_TABLE_ID", 15).nx()];
    SetPacketInFormat(PacketInFormat) = connection::packet_in_format:
        [single("NXT_SET_PACKET_IN_FORMAT", 16).nx()];
    SetControllerId(u16) = connection::controller_id: [single("NXT_SET_CONTROLLER_ID", 20).nx()];
    /// Asks whether flow statistics carry ages; no error means yes.
    FlowAge: [single("NXT_FLOW_AGE", 18).nx()];

    FeaturesRequest: [single("OFPT_FEATURES_REQUEST", 5)];
    FeaturesReply(Features) = switch::features: [
        single("OFPT_FEATURES_REPLY", 6).until(V10).sized(32, 48),
        single("OFPT_FEATURES_REPLY", 6).since(V11).until(V12).sized(32, 64),
        single("OFPT_FEATURES_REPLY", 6).since(V13),
    ];
    GetConfigRequest: [single("OFPT_GET_CONFIG_REQUEST", 7)];
    GetConfigReply(SwitchConfig) = switch::config: [single("OFPT_GET_CONFIG_REPLY", 8)];
    SetConfig(SwitchConfig) = switch::config: [single("OFPT_SET_CONFIG", 9)];
    DescRequest: [request("OFPST_DESC", 0)];
    DescReply(Box<Description>) = switch::description: [reply("OFPST_DESC", 0)];

    FlowRemoved(Box<FlowRemoved>) = flows::removed:
        [single("NXT_FLOW_REMOVED", 14).nxm(), single("OFPT_FLOW_REMOVED", 11)];
    FlowStatsRequest(Selector) = flows::selector:
        [request("NXST_FLOW", 0).nxm().until(V10), request("OFPST_FLOW", 1)];
    FlowStatsReply(Vec<FlowStats>) = flows::stats:
        [reply("NXST_FLOW", 0).nxm().until(V10), reply("OFPST_FLOW", 1)];
    AggregateRequest(Selector) = flows::selector:
        [request("NXST_AGGREGATE", 1).nxm().until(V10), request("OFPST_AGGREGATE", 2)];
    AggregateReply(AggregateStats) = flows::aggregate:
        [reply("NXST_AGGREGATE", 1).nxm().until(V10), reply("OFPST_AGGREGATE", 2)];
    FlowCountersRequest(Selector) = flows::selector: [request("OFPST_FLOW_STATS", 17).since(V15)];
    FlowCountersReply(Vec<FlowStats>) = flows::counters: [reply("OFPST_FLOW_STATS", 17).since(V15)];

    MonitorRequest(Vec<MonitorRequest>) = monitors::requests: [
        request("OFPST_FLOW_MONITOR", 16).since(V14),
        request("ONFST_FLOW_MONITOR", 1870).onf(),
        request("NXST_FLOW_MONITOR", 2).nx().until(V12),
    ];
    /// The answer to a request, or with xid 0, an unsolicited update.
    MonitorReply(Vec<FlowUpdate>) = monitors::updates: [
        reply("OFPST_FLOW_MONITOR", 16).since(V14),
        reply("ONFST_FLOW_MONITOR", 1870).onf(),
        reply("NXST_FLOW_MONITOR", 2).nx().until(V12),
    ];
    MonitorCancel(u32) = Coder::number: [
        single("ONFT_FLOW_MONITOR_CANCEL", 1870).onf(),
        single("NXT_FLOW_MONITOR_CANCEL", 21).nx().until(V12),
    ];
    MonitorPaused: [
        single("ONFT_FLOW_MONITOR_PAUSED", 1871).onf(),
        single("NXT_FLOW_MONITOR_PAUSED", 22).nx().until(V12),
    ];
    MonitorResumed: [
        single("ONFT_FLOW_MONITOR_RESUMED", 1872).onf(),
        single("NXT_FLOW_MONITOR_RESUMED", 23).nx().until(V12),
    ];

    TableStatus(TableStatus) = tables::status: [single("OFPT_TABLE_STATUS", 31).since(V14)];
    TableMod(TableMod) = tables::table_mod: [single("OFPT_TABLE_MOD", 17).since(V11)];
    TableStatsRequest: [request("OFPST_TABLE", 3)];
    TableStatsReply(Vec<TableReport>) = tables::stats: [reply("OFPST_TABLE", 3)];
    /// With entries, this asks to change the tables.
    TableFeaturesRequest(Vec<TableReport>) = tables::features:
        [request("OFPST_TABLE_FEATURES", 12).since(V13)];
    TableFeaturesReply(Vec<TableReport>) = tables::features:
        [reply("OFPST_TABLE_FEATURES", 12).since(V13)];
    TableDescRequest: [request("OFPST_TABLE_DESC", 14).since(V14)];
    TableDescReply(Vec<TableMod>) = tables::descriptions:
        [reply("OFPST_TABLE_DESC", 14).since(V14)];

    PortMod(PortMod) = ports::port_mod:
        [single("OFPT_PORT_MOD", 15).until(V10), single("OFPT_PORT_MOD", 16).since(V11)];
    PortStatus(PortStatus) = ports::status: [single("OFPT_PORT_STATUS", 12)];
    PortDescRequest(PortNo) = ports::desc_request: [request("OFPST_PORT_DESC", 13)];
    PortDescReply(Vec<PortDesc>) = ports::descriptions: [reply("OFPST_PORT_DESC", 13)];
    PortStatsRequest(PortNo) = ports::stats_request: [request("OFPST_PORT", 4)];
    PortStatsReply(Vec<PortStats>) = ports::stats: [reply("OFPST_PORT", 4)];
    QueueStatsRequest(QueueSelector) = ports::queue_selector: [request("OFPST_QUEUE", 5)];
    QueueStatsReply(Vec<QueueStats>) = ports::queue_stats: [reply("OFPST_QUEUE", 5)];
    QueueConfigRequest(QueueSelector) = ports::queue_config_request: [
        single("OFPT_QUEUE_GET_CONFIG_REQUEST", 20).until(V10),
        single("OFPT_QUEUE_GET_CONFIG_REQUEST", 22).since(V11).until(V13),
        request("OFPST_QUEUE_DESC", 15).since(V14),
    ];
    QueueConfigReply(QueueConfig) = ports::queue_config: [
        single("OFPT_QUEUE_GET_CONFIG_REPLY", 21).until(V10),
        single("OFPT_QUEUE_GET_CONFIG_REPLY", 23).since(V11).until(V13),
        reply("OFPST_QUEUE_DESC", 15).since(V14),
    ];

    GroupMod(GroupMod) = groups::group_mod:
        [single("OFPT_GROUP_MOD", 15).since(V11), single("NXT_GROUP_MOD", 31).nx().until(V10)];
    GroupStatsRequest(u32) = groups::padded_id:
        [request("OFPST_GROUP", 6).since(V11), request("NXST_GROUP", 7).nx().until(V10)];
    GroupStatsReply(Vec<GroupStats>) = groups::stats:
        [reply("OFPST_GROUP", 6).since(V11), reply("NXST_GROUP", 7).nx().until(V10)];
    GroupDescRequest(u32) = groups::desc_request:
        [request("OFPST_GROUP_DESC", 7).since(V11), request("NXST_GROUP_DESC", 8).nx().until(V10)];
    GroupDescReply(Vec<GroupDesc>) = groups::descriptions:
        [reply("OFPST_GROUP_DESC", 7).since(V11), reply("NXST_GROUP_DESC", 8).nx().until(V10)];
    GroupFeaturesRequest: [
        request("OFPST_GROUP_FEATURES", 8).since(V12),
        request("NXST_GROUP_FEATURES", 9).nx().until(V11),
    ];
    GroupFeaturesReply(GroupFeatures) = groups::features: [
        reply("OFPST_GROUP_FEATURES", 8).since(V12),
        reply("NXST_GROUP_FEATURES", 9).nx().until(V11),
    ];

    MeterMod(MeterMod) = meters::meter_mod: [single("OFPT_METER_MOD", 29).since(V13)];
    MeterStatsRequest(u32) = groups::padded_id: [request("OFPST_METER", 9).since(V13)];
    MeterStatsReply(Vec<MeterStats>) = meters::stats: [reply("OFPST_METER", 9).since(V13)];
    MeterConfigRequest(u32) = groups::padded_id: [request("OFPST_METER_CONFIG", 10).since(V13)];
    MeterConfigReply(Vec<MeterConfig>) = meters::configs:
        [reply("OFPST_METER_CONFIG", 10).since(V13)];
    MeterFeaturesRequest: [request("OFPST_METER_FEATURES", 11).since(V13)];
    MeterFeaturesReply(MeterFeatures) = meters::features:
        [reply("OFPST_METER_FEATURES", 11).since(V13)];

    TlvMod(TlvMod) = extensions::tlv_mod: [single("NXT_TLV_TABLE_MOD", 24).nx()];
    TlvRequest: [single("NXT_TLV_TABLE_REQUEST", 25).nx()];
    TlvReply(TlvTable) = extensions::tlv_table: [single("NXT_TLV_TABLE_REPLY", 26).nx()];
    CtFlushZone(u16) = extensions::ct_zone: [single("NXT_CT_FLUSH_ZONE", 29).nx()];
    CtFlush(Box<CtFlush>) = extensions::ct_flush: [single("NXT_CT_FLUSH", 32).nx()];
    IpfixBridgeRequest: [request("NXST_IPFIX_BRIDGE", 3).nx()];
    IpfixBridgeReply(IpfixStats) = extensions::ipfix: [reply("NXST_IPFIX_BRIDGE", 3).nx()];
    IpfixFlowRequest: [request("NXST_IPFIX_FLOW", 4).nx()];
    IpfixFlowReply(Vec<IpfixStats>) = extensions::ipfix_sets: [reply("NXST_IPFIX_FLOW", 4).nx()];
}

impl From<Change> for Message {
    fn from(change: Change) -> Self {
        match change {
            Change::Flow(flow_mod) => Self::FlowMod(flow_mod),
            Change::Group(group_mod) => Self::GroupMod(group_mod),
            Change::Port(port_mod) => Self::PortMod(port_mod),
            Change::PacketOut(packet_out) => Self::PacketOut(packet_out),
        }
    }
}

impl Message {
    /// The message as an entry of a bundle, if it can be one.
    #[inline]
    pub fn into_change(self) -> Option<Change> {
        match self {
            Self::FlowMod(flow_mod) => Some(Change::Flow(flow_mod)),
            Self::GroupMod(group_mod) => Some(Change::Group(group_mod)),
            Self::PortMod(port_mod) => Some(Change::Port(port_mod)),
            Self::PacketOut(packet_out) => Some(Change::PacketOut(packet_out)),
            _ => None,
        }
    }
}
