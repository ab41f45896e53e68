//! The two schemas that Turnout serves.

use std::sync::{Arc, LazyLock};

use super::{AtomType, BaseType, Column, Reference, Schema, Table, Type, UNLIMITED};
use crate::atom::Atom;
use crate::datum::Datum;

/// The name of the configuration database, and of its table with a single row.
pub const ROOT: &str = "Open_vSwitch";

const BOOLEAN: BaseType = BaseType::new(AtomType::Boolean);
const INTEGER: BaseType = BaseType::new(AtomType::Integer);
const STRING: BaseType = BaseType::new(AtomType::String);
const UUID: BaseType = BaseType::new(AtomType::Uuid);
const U32: BaseType = range(0, 0xffff_ffff);
const VLAN: BaseType = range(0, 4095);

const fn integer(min: Option<Atom>, max: Option<Atom>) -> BaseType {
    BaseType { atom: AtomType::Integer, choices: None, min, max, reference: None }
}

const fn range(min: i64, max: i64) -> BaseType {
    integer(Some(Atom::Integer(min)), Some(Atom::Integer(max)))
}

fn at_least(min: i64) -> BaseType {
    integer(Some(min.into()), None)
}

fn word(choices: &str) -> BaseType {
    BaseType { choices: Some(Datum::set(choices.split(' '))), ..STRING }
}

fn strong(table: &str) -> BaseType {
    BaseType { reference: Some(Reference { table: table.into(), weak: false }), ..UUID }
}

fn weak(table: &str) -> BaseType {
    BaseType { reference: Some(Reference { table: table.into(), weak: true }), ..UUID }
}

fn one(key: BaseType) -> Type {
    Type::scalar(key)
}

fn optional(key: BaseType) -> Type {
    Type::set(key, 0..=1)
}

fn set(key: BaseType) -> Type {
    Type::set(key, 0..=UNLIMITED)
}

fn map(key: BaseType, value: BaseType) -> Type {
    Type { value: Some(value), ..set(key) }
}

fn strings() -> Type {
    map(STRING, STRING)
}

impl Column {
    fn ephemeral(self) -> Self {
        Self { ephemeral: true, ..self }
    }
}

impl Table {
    fn root(self) -> Self {
        Self { is_root: true, ..self }
    }

    fn single(self) -> Self {
        Self { max_rows: Some(1), ..self }
    }

    fn unique(mut self, names: &[&str]) -> Self {
        self.indexes.push(names.iter().filter_map(|name| Some(self.column(name)?.index)).collect());
        self
    }
}

/// Declares a table. Each group of columns has one type, and may be `ephemeral` or `immutable`.
macro_rules! table {
    ($name:expr; $($($column:literal)+ : $ty:expr $(, $flag:ident)?;)*) => {{
        let mut columns = Vec::new();
        $(columns.extend([$($column),+].map(|name| Column::new(name, $ty)$(.$flag())?));)*
        Table::new($name, columns)
    }};
}

/// `_Server`, which describes the databases of a server.
pub(crate) fn server() -> Arc<Schema> {
    let database = table! { "Database";
        "name": one(STRING);
        "model": one(word("standalone clustered relay"));
        "connected" "leader": one(BOOLEAN);
        "schema": optional(STRING);
        "cid" "sid": optional(UUID);
        "index": optional(INTEGER);
    };
    Arc::new(Schema::new("_Server", Some("1.2.0"), Some("3009684573 744"), vec![database]))
}

/// `Open_vSwitch`. OVS's tools compare the checksum too when they decide whether to convert a file.
pub fn vswitch() -> &'static Arc<Schema> {
    static SCHEMA: LazyLock<Arc<Schema>> = LazyLock::new(|| {
        let tables = [switch, ports, queues, monitoring, connections, conntrack]
            .into_iter()
            .flat_map(|part| part());
        Arc::new(Schema::new(ROOT, Some("8.8.0"), Some("2823623553 27869"), tables.collect()))
    });
    &SCHEMA
}

fn switch() -> Vec<Table> {
    vec![
        table! { ROOT;
            "datapaths": map(STRING, strong("Datapath"));
            "bridges": set(strong("Bridge"));
            "manager_options": set(strong("Manager"));
            "ssl": optional(strong("SSL"));
            "other_config" "external_ids": strings();
            "next_cfg" "cur_cfg": one(INTEGER);
            "ovs_version" "db_version" "system_type" "system_version"
                "dpdk_version": optional(STRING);
            "datapath_types" "iface_types": set(STRING);
            "dpdk_initialized": one(BOOLEAN);
            "statistics": strings(), ephemeral;
        }
        .root()
        .single(),
        table! { "Bridge";
            "name": one(STRING), immutable;
            "datapath_type" "datapath_version": one(STRING);
            "stp_enable" "rstp_enable" "mcast_snooping_enable": one(BOOLEAN);
            "ports": set(strong("Port"));
            "mirrors": set(strong("Mirror"));
            "netflow": optional(strong("NetFlow"));
            "sflow": optional(strong("sFlow"));
            "ipfix": optional(strong("IPFIX"));
            "controller": set(strong("Controller"));
            "protocols": set(word("OpenFlow10 OpenFlow11 OpenFlow12 OpenFlow13 \
                OpenFlow14 OpenFlow15"));
            "fail_mode": optional(word("standalone secure"));
            "other_config" "external_ids": strings();
            "flood_vlans": Type::set(VLAN, 0..=4096);
            "flow_tables": map(range(0, 254), strong("Flow_Table"));
            "auto_attach": optional(strong("AutoAttach"));
            "datapath_id": optional(STRING), ephemeral;
            "status" "rstp_status": strings(), ephemeral;
        }
        .unique(&["name"]),
        table! { "Flow_Table";
            "name": optional(STRING);
            "flow_limit": optional(at_least(0));
            "overflow_policy": optional(word("refuse evict"));
            "groups": set(STRING);
            "prefixes": Type::set(STRING, 0..=4);
            "external_ids": strings();
        },
        table! { "AutoAttach";
            "system_name" "system_description": one(STRING);
            "mappings": map(range(0, 0xff_ffff), VLAN);
        },
    ]
}

fn ports() -> Vec<Table> {
    vec![
        table! { "Port";
            "name": one(STRING), immutable;
            "interfaces": Type::set(strong("Interface"), 1..=UNLIMITED);
            "trunks" "cvlans": Type::set(VLAN, 0..=4096);
            "tag": optional(VLAN);
            "vlan_mode": optional(word("trunk access native-tagged native-untagged dot1q-tunnel"));
            "qos": optional(strong("QoS"));
            "mac" "bond_active_slave": optional(STRING);
            "bond_mode": optional(word("balance-tcp balance-slb active-backup"));
            "lacp": optional(word("active passive off"));
            "bond_updelay" "bond_downdelay": one(INTEGER);
            "bond_fake_iface" "fake_bridge" "protected": one(BOOLEAN);
            "other_config" "external_ids": strings();
            "status" "rstp_status": strings(), ephemeral;
            "rstp_statistics" "statistics": map(STRING, INTEGER), ephemeral;
        }
        .unique(&["name"]),
        table! { "Interface";
            "name": one(STRING), immutable;
            "type": one(STRING);
            "options" "external_ids" "bfd" "lldp" "other_config": strings();
            "ingress_policing_rate" "ingress_policing_burst" "ingress_policing_kpkts_rate"
                "ingress_policing_kpkts_burst": one(at_least(0));
            "mac" "error": optional(STRING);
            "ofport" "cfm_mpid" "cfm_flap_count": optional(INTEGER);
            "ofport_request": optional(range(1, 65279));
            "mtu_request": optional(at_least(1));
            "mac_in_use": optional(STRING), ephemeral;
            "ifindex": optional(U32), ephemeral;
            "bfd_status" "status": strings(), ephemeral;
            "cfm_remote_mpids": set(INTEGER), ephemeral;
            "cfm_fault" "lacp_current": optional(BOOLEAN), ephemeral;
            "cfm_fault_status": set(STRING), ephemeral;
            "cfm_remote_opstate" "admin_state" "link_state": optional(word("up down")), ephemeral;
            "cfm_health": optional(range(0, 100)), ephemeral;
            "statistics": map(STRING, INTEGER), ephemeral;
            "link_resets" "link_speed" "mtu": optional(INTEGER), ephemeral;
            "duplex": optional(word("half full")), ephemeral;
        }
        .unique(&["name"]),
    ]
}

fn queues() -> Vec<Table> {
    vec![
        table! { "QoS";
            "type": one(STRING);
            "queues": map(U32, strong("Queue"));
            "other_config" "external_ids": strings();
        }
        .root(),
        table! { "Queue";
            "dscp": optional(range(0, 63));
            "other_config" "external_ids": strings();
        }
        .root(),
    ]
}

fn monitoring() -> Vec<Table> {
    vec![
        table! { "Mirror";
            "name": one(STRING);
            "select_all": one(BOOLEAN);
            "select_src_port" "select_dst_port": set(weak("Port"));
            "select_vlan": Type::set(VLAN, 0..=4096);
            "output_port": optional(weak("Port"));
            "output_vlan": optional(range(1, 4095));
            "snaplen": optional(range(14, 65535));
            "filter": optional(STRING);
            "external_ids": strings();
            "statistics": map(STRING, INTEGER), ephemeral;
        },
        table! { "NetFlow";
            "targets": Type::set(STRING, 1..=UNLIMITED);
            "engine_type" "engine_id": optional(range(0, 255));
            "add_id_to_interface": one(BOOLEAN);
            "active_timeout": one(at_least(-1));
            "external_ids": strings();
        },
        table! { "sFlow";
            "targets": Type::set(STRING, 1..=UNLIMITED);
            "sampling" "polling" "header": optional(INTEGER);
            "agent": optional(STRING);
            "external_ids": strings();
        },
        table! { "IPFIX";
            "targets": set(STRING);
            "sampling": optional(range(1, 0xffff_ffff));
            "obs_domain_id" "obs_point_id" "cache_max_flows": optional(U32);
            "cache_active_timeout": optional(range(0, 4200));
            "stats_interval" "template_interval": optional(range(1, 3600));
            "other_config" "external_ids": strings();
        },
        table! { "Flow_Sample_Collector_Set";
            "id": one(U32);
            "bridge": one(strong("Bridge"));
            "local_group_id": optional(U32);
            "ipfix": optional(strong("IPFIX"));
            "external_ids": strings();
        }
        .root()
        .unique(&["id", "bridge"]),
    ]
}

fn connections() -> Vec<Table> {
    vec![
        table! { "Controller";
            "type": optional(word("primary service"));
            "target": one(STRING);
            "max_backoff": optional(at_least(1000));
            "inactivity_probe": optional(INTEGER);
            "connection_mode": optional(word("in-band out-of-band"));
            "local_ip" "local_netmask" "local_gateway": optional(STRING);
            "enable_async_messages": optional(BOOLEAN);
            "controller_queue_size": optional(range(1, 512));
            "controller_rate_limit": optional(at_least(100));
            "controller_burst_limit": optional(at_least(25));
            "other_config" "external_ids": strings();
            "is_connected": one(BOOLEAN), ephemeral;
            "role": optional(word("other master slave")), ephemeral;
            "status": strings(), ephemeral;
        },
        table! { "Manager";
            "target": one(STRING);
            "max_backoff": optional(at_least(1000));
            "inactivity_probe": optional(INTEGER);
            "connection_mode": optional(word("in-band out-of-band"));
            "other_config" "external_ids": strings();
            "is_connected": one(BOOLEAN), ephemeral;
            "status": strings(), ephemeral;
        }
        .unique(&["target"]),
        table! { "SSL";
            "private_key" "certificate" "ca_cert": one(STRING);
            "bootstrap_ca_cert": one(BOOLEAN);
            "external_ids": strings();
        }
        .single(),
    ]
}

fn conntrack() -> Vec<Table> {
    vec![
        table! { "Datapath";
            "datapath_version": one(STRING);
            "ct_zones": map(range(0, 65535), strong("CT_Zone"));
            "ct_zone_default_limit": optional(U32);
            "capabilities" "external_ids": strings();
        },
        table! { "CT_Zone";
            "timeout_policy": optional(strong("CT_Timeout_Policy"));
            "limit": optional(U32);
            "external_ids": strings();
        },
        table! { "CT_Timeout_Policy";
            "timeouts": map(word("tcp_syn_sent tcp_syn_recv tcp_established tcp_fin_wait \
                tcp_close_wait tcp_last_ack tcp_time_wait tcp_close tcp_syn_sent2 tcp_retransmit \
                tcp_unack udp_first udp_single udp_multiple icmp_first icmp_reply"), U32);
            "external_ids": strings();
        },
    ]
}
